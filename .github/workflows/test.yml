name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  linux:
    name: Node ${{ matrix.node }} on Linux
    # This image has Chromium. Ubuntu's own package of it would install a snap.
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: ${{ matrix.node }}
      # The tests start, freeze and kill servers of their own, so a service container would not do.
      - name: Install Redis
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq redis-server
      - run: npm ci --ignore-scripts
      # The runner is not root, so the tests that need root are skipped aloud. .ci/run has them.
      - run: npm test
      - if: ${{ matrix.node == 24 && !cancelled() }}
        run: npm run lint && npm run typecheck

  files:
    name: The file backend on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 22
      - run: npm ci --ignore-scripts
      - run: npm run test:files
      - if: ${{ runner.os == 'Windows' && !cancelled() }}
        run: npm run test:windows
