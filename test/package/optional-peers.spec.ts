import { expect, it } from '@jest/globals';
import { build } from 'esbuild';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { tempDir } from '../support/app.js';
import { node } from './workshop.js';

it('gives npm no optional peer to refuse or to keep, and bundles one exact bullmq', () => {
  const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
  const installed = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
  const optional = [...Object.keys(manifest.peerDependenciesMeta), 'bullmq'];
  expect(optional.filter((name) => installed.includes(name))).toEqual([]);
  expect(manifest.devDependencies.bullmq).toMatch(/^\d+\.\d+\.\d+$/);
});

/** A project with the built package, a package `peer` if it has a version, and a script that loads both. */
function project(format: string, version?: string, code = "exports.text = 'loaded';") {
  const dir = tempDir();
  cpSync(`dist/${format}/chunks`, join(dir, 'chunks'), { recursive: true });
  mkdirSync(join(dir, 'node_modules'));
  for (const path of ['node_modules/rxjs', 'node_modules/cron-parser']) {
    symlinkSync(resolve(path), join(dir, path), 'junction');
  }
  const files = {
    'package.json': JSON.stringify({ type: format === 'esm' ? 'module' : 'commonjs' }),
    'main.js': `
      const peer = { name: 'peer', versions: ['5.2', '6.0'], install: 'peer@6' };
      import('./chunks/optional-peer.js')
        .then(({ loadPeer }) => loadPeer('It', peer, () => import('peer')))
        .then(({ text }) => text, ({ code, message, cause }) => [code, message, cause?.message].join(' '))
        .then(console.log);`,
    ...(version && {
      'node_modules/peer/package.json': JSON.stringify({ name: 'peer', version, exports: './lib/index.js' }),
      'node_modules/peer/lib/package.json': '{ "type": "commonjs" }',
      'node_modules/peer/lib/index.js': code,
    }),
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), text);
  }
  return dir;
}

it.each([
  ['esm', '5.2.0'],
  ['esm', '5.10.1'],
  ['cjs', '6.0.0-beta.1'],
])('as %s, loads a peer of version %s', async (format, version) => {
  expect(await node(project(format, version), 'main.js')).toBe('loaded\n');
});

it.each([
  ['esm', '4.31.0'],
  ['esm', '5.1.9'],
  ['cjs', '7.0.0'],
])('as %s, refuses a peer of version %s', async (format, version) => {
  expect(await node(project(format, version), 'main.js')).toContain(
    `CONFIGURATION It needs peer ^5.2 or ^6.0, but ${version} is installed. Run: npm install peer@6`,
  );
});

it('says what to install for a missing peer, and keeps the cause for a broken one', async () => {
  const refusal = 'CONFIGURATION It could not load the package peer. Run: npm install peer@6';
  expect(await node(project('esm'), 'main.js')).toContain(refusal);
  const broken = project('cjs', '6.0.0', "throw new Error('Broken')");
  expect(await node(broken, 'main.js')).toBe(`${refusal} Broken\n`);
});

it.each(['esm', 'cjs'] as const)(
  'loads a peer that is bundled as %s, without its package.json',
  async (format) => {
    const outfile = join(tempDir(), format === 'esm' ? 'bundle.mjs' : 'bundle.cjs');
    const entryPoints = [join(project('esm', '6.0.0'), 'main.js')];
    await build({ entryPoints, outfile, format, bundle: true, platform: 'node', logLevel: 'error' });
    expect(await node(dirname(outfile), outfile)).toBe('loaded\n');
  },
);
