import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { buildSync } from 'esbuild';
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type FolderLock, lockFolder } from '../../lib/backend/file/lock.js';
import { within } from '../../lib/common/time.js';

const LOCKED = { code: 'DATA_DIR_LOCKED' };
const root = fs.mkdtempSync(join(tmpdir(), 'tinymq-lock-'));
const script = join(root, 'contender.cjs');
const children: ChildProcess[] = [];
const locks: FolderLock[] = [];

beforeAll(() => {
  fs.chmodSync(root, 0o755);
  buildSync({
    entryPoints: ['test/support/lock-contender.ts'],
    bundle: true,
    platform: 'node',
    outfile: script,
  });
});

afterEach(async () => {
  jest.useRealTimers();
  for (const child of children.splice(0)) child.kill('SIGKILL');
  for (const lock of locks.splice(0)) await lock.release();
});

afterAll(() => fs.rmSync(root, { recursive: true, force: true }));

function folder(prefix = 'data-') {
  return fs.mkdtempSync(join(root, prefix));
}

async function lock(dir: string, timeoutMs = 0) {
  locks.push(await lockFolder(dir, timeoutMs));
  return locks.at(-1)!;
}

async function contender() {
  const child = fork(script, { execArgv: [] });
  children.push(child);
  await once(child, 'message');
  return {
    child,
    ask: async (...command: string[]) => child.send(command) && (await once(child, 'message'))[0],
    kill: () => child.kill('SIGKILL') && once(child, 'exit'),
  };
}

async function owner(dir: string) {
  const process = await contender();
  expect(await process.ask('lock', dir)).toBe('owner');
  return process;
}

describe('the folder lock', () => {
  it('refuses a second owner in the same process, and explains the choices', async () => {
    jest.useFakeTimers();
    const dir = folder();
    await lock(dir);
    await lock(folder());
    await expect(lock(dir, 60)).rejects.toMatchObject({
      ...LOCKED,
      message: expect.stringMatching(
        /within 60 ms.*createTestKit.*cluster mode.*redisBackend.*rolling deploy/s,
      ),
    });
  });

  it('passes to one who is waiting', async () => {
    const dir = folder();
    const first = await lock(dir);
    const second = lock(dir, 20_000);
    expect(await within(100, second)).toBe(false);
    await first.release();
    await second;
    first.announceClosing();
    await first.release();
    await expect(lock(dir)).rejects.toMatchObject(LOCKED);
  });

  it('is waited for past the timeout while its owner is closing', async () => {
    const dir = folder();
    const closing = await owner(dir);
    await closing.ask('announce');
    const next = lock(dir, 0);
    expect(await within(200, next)).toBe(false);
    await closing.ask('release');
    await next;
  });

  it('is free at once when its owner is killed, even while closing', async () => {
    const dir = folder();
    const killed = await owner(dir);
    await killed.ask('announce');
    await killed.kill();
    await lock(dir);
    await expect(lock(dir)).rejects.toMatchObject(LOCKED);
  });

  it('has one owner when several take over from a killed one at once', async () => {
    const dir = folder();
    await (await owner(dir)).kill();
    const rivals = await Promise.all(Array.from({ length: 6 }, contender));
    while (rivals.length > 1) {
      const answers = await Promise.all(rivals.map((rival) => rival.ask('lock', dir)));
      expect(answers.filter((answer) => answer !== LOCKED.code)).toEqual(['owner']);
      await rivals.splice(answers.indexOf('owner'), 1)[0].kill();
    }
    const attempts = await Promise.allSettled(Array.from({ length: 20 }, () => lock(dir)));
    expect(attempts.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    expect(fs.readdirSync(dir)).toEqual(['lock']);
  });

  it('belongs to one cluster worker, and ends with it', async () => {
    const primary = await contender();
    expect(await primary.ask('cluster', folder('long-'.repeat(30)))).toEqual(['owner', LOCKED.code, 'owner']);
  });

  it('does not keep its process alive', async () => {
    const { child } = await owner(folder());
    child.disconnect();
    expect(await once(child, 'exit')).toEqual([0, null]);
  });

  it('tells apart long paths that differ only at the end', async () => {
    const [a, b] = [folder('词'.repeat(70)), folder('词'.repeat(70))];
    const killed = await owner(a);
    await lock(b);
    await expect(lock(a)).rejects.toMatchObject(LOCKED);
    await killed.kill();
    await lock(a);
  });
});

(process.platform === 'linux' ? describe : describe.skip)('the folder lock on Linux', () => {
  it('stays with a paused owner, however often it is asked for', async () => {
    const dir = folder();
    (await owner(dir)).child.kill('SIGSTOP');
    // More than the 511 connections that may wait for a listener.
    for (let i = 0; i < 600; i++) await expect(lock(dir)).rejects.toMatchObject(LOCKED);
  });

  it('holds when the folder is reached by another path', async () => {
    const dir = folder();
    fs.symlinkSync(dir, `${dir}-link`);
    await lock(dir);
    await expect(lock(`${dir}-link`)).rejects.toMatchObject(LOCKED);
  });

  it('leaves nothing behind, and can be released after the folder is deleted', async () => {
    const dir = folder();
    const first = await lock(dir);
    first.announceClosing();
    await first.release();
    expect(fs.readdirSync(dir)).toEqual([]);
    const second = await lock(dir);
    fs.rmSync(dir, { recursive: true });
    second.announceClosing();
    await expect(second.release()).resolves.toBeUndefined();
  });

  it('refuses a read-only folder', async () => {
    const dir = folder();
    fs.chmodSync(dir, 0o555);
    const user = await contender();
    await user.ask('drop-root');
    expect(await user.ask('lock', dir)).toBe('STORAGE');
  });

  it('refuses a folder that another operating system has locked', async () => {
    const dir = folder();
    fs.writeFileSync(join(dir, 'lock'), '');
    await expect(lock(dir)).rejects.toMatchObject({
      code: 'STORAGE',
      message: expect.stringContaining('another operating system'),
    });
  });
});
