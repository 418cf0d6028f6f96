// Part of `npm run soak install`, which CI runs too.
import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import { build } from 'esbuild';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../support/app.js';
import { freePort } from '../support/redis-server.js';
import {
  documentedInstall,
  install,
  node,
  packedWorkshop,
  pinned,
  run,
  TIMEOUT_MS,
  tool,
} from './workshop.js';

jest.setTimeout(TIMEOUT_MS);

const NEST = ['@nestjs/common', '@nestjs/core'];
const OPTIONAL_PEERS = ['bullmq', 'ioredis', '@bull-board/api', '@bull-board/nestjs', '@opentelemetry/api'];

const workshop = packedWorkshop();
const { tarball } = workshop;

describe('the tarball', () => {
  it('holds the built library and its manual, and nothing else', async () => {
    const files = (await run(workshop.dir, 'tar', '-tzf', tarball)).trim().split('\n');
    expect(files).toContain('package/docs/dashboard.md');
    const expected =
      /^package\/(dist\/(esm|cjs)\/.*|dist\/LICENSE\.bullmq|docs\/.*\.md|[A-Z]+(\.md)?|package\.json)$/;
    expect(files.filter((file) => !expected.test(file))).toEqual([]);
  });

  it("holds BullMQ's license beside its scripts", async () => {
    const license = readFileSync('node_modules/bullmq/LICENSE', 'utf8');
    await run(workshop.dir, 'tar', '-xzf', tarball);
    const dist = join(workshop.dir, 'package/dist');
    const texts = readdirSync(dist, { recursive: true, encoding: 'utf8' })
      .filter((name) => name.endsWith('.js'))
      .map((name) => readFileSync(join(dist, name), 'utf8'));
    const scripts = texts.filter((text) => text.includes('function bull.'));
    expect(scripts.map((text) => text.includes(license))).toEqual([true, true]);
    expect(readFileSync(join(dist, 'LICENSE.bullmq'), 'utf8')).toContain(license);
  });

  it('passes publint', async () => {
    expect(await tool(workshop.dir, 'publint', 'run', tarball, '--strict')).toContain('All good');
  });

  it('has the right types for each entry point, however it is resolved', async () => {
    const report = await tool(workshop.dir, 'attw', tarball, '--no-definitely-typed', '--format', 'ascii');
    expect(report).toContain('No problems found');
    for (const path of ['', '/testing', '/redis', '/bull-board', '/otel']) {
      expect(report).toContain(`"nestjs-tiny-mq${path}"`);
    }
  });
});

describe.each([
  { title: 'an ESM application on Nest 12', type: 'module', nest: pinned('.', ...NEST) },
  {
    title: 'a CommonJS application on Nest 11',
    type: 'commonjs',
    nest: pinned('test/nest11', ...NEST, '@nestjs/testing'),
  },
] as const)('$title, without the optional peers', ({ type, nest }) => {
  let app: string;
  let compiledFiles: string[];
  beforeAll(async () => {
    app = await workshop.application(type, type, [tarball, ...nest]);
    compiledFiles = (await tool(app, 'tsc', '--listFiles')).split('\n');
  });

  it('handles a message, and remembers it at the next start', async () => {
    expect(OPTIONAL_PEERS.filter((name) => existsSync(join(app, 'node_modules', name)))).toEqual([]);
    const cwd = tempDir();
    expect(await node(cwd, join(app, 'dist/main.js'))).toBe('Hello, world\n');
    expect(await node(cwd, join(app, 'dist/main.js'))).toBe('Hello again, world\n');
  });

  it('compiles against declarations of its own format that hold no any', () => {
    const ours = compiledFiles.filter((file) => file.includes('/node_modules/nestjs-tiny-mq/'));
    const formats = new Set(ours.map((file) => /dist\/(\w+)/.exec(file)![1]));
    expect(formats).toEqual(new Set([type === 'module' ? 'esm' : 'cjs']));
    const code = (file: string) => readFileSync(file, 'utf8').replace(/\/\*.*?\*\//gs, '');
    expect(ours.filter((file) => /\bany\b/.test(code(file)))).toEqual([]);
  });

  it('is told what to install for Redis', async () => {
    const url = `redis://127.0.0.1:${await freePort()}`;
    await expect(node(app, 'dist/on-redis.js', url)).rejects.toThrow(
      'package ioredis. Run: npm install ioredis',
    );
  });

  it('is told what to install for the dashboard', async () => {
    await expect(node(app, 'dist/with-board.js')).rejects.toThrow(
      `package @bull-board/api. Run: npm install ${documentedInstall('dashboard').join(' ')}\n`,
    );
  });

  it('is told what to install for OpenTelemetry', async () => {
    await expect(node(app, 'dist/with-otel.js')).rejects.toThrow(
      'openTelemetry() could not load the package @opentelemetry/api. Run: npm install @opentelemetry/api@1',
    );
  });

  it('runs when bundled into one file', async () => {
    const cwd = tempDir();
    const outfile = join(cwd, type === 'module' ? 'bundle.mjs' : 'bundle.cjs');
    await build({
      entryPoints: [join(app, 'dist/main.js')],
      outfile,
      bundle: true,
      platform: 'node',
      format: type === 'module' ? 'esm' : 'cjs',
      // What Nest itself loads only if it is installed.
      external: ['class-*', '@nestjs/microservices', '@nestjs/websockets', '@nestjs/platform-express'],
    });
    expect(await node(cwd, outfile)).toBe('Hello, world\n');
  });

  if (type !== 'commonjs') return;
  const runJest = (file: string) =>
    tool(app, 'jest', '--config', '{"transform":{},"testTimeout":60000}', file);

  it('passes its tests under Jest, which exits by itself', async () => {
    const output = await runJest('app.test');
    expect(output).toContain('2 passed, 2 total');
    expect(output).not.toContain('did not exit');
  });

  it('shows the board once bull-board is installed', async () => {
    await install(
      app,
      ...pinned('.', '@bull-board/api', '@bull-board/nestjs', '@bull-board/express'),
      ...pinned('test/nest11', '@nestjs/platform-express'),
      '@nestjs/bull-shared@11',
    );
    expect(await runJest('board.test')).toContain('1 passed, 1 total');
  });
});
