import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { buildSync } from 'esbuild';
import { type ChildProcess, fork, type ForkOptions, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type FolderLock, lockFolder } from '../../lib/backend/file/lock.js';
import { answerProbe } from '../../lib/backend/file/lock/holder.js';
import { within } from '../../lib/common/runtime/time.js';
import { needing, onLinux } from '../support/programs.js';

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

afterAll(() => fs.rmSync(root, { recursive: true, force: true, maxRetries: 5 }));

function folder(prefix = 'data-') {
  return fs.mkdtempSync(join(root, prefix));
}

async function lock(dir: string, timeoutMs = 0) {
  locks.push(await lockFolder(dir, timeoutMs));
  return locks.at(-1)!;
}

async function contender(options: ForkOptions = {}) {
  const child = fork(script, { execArgv: [], ...options });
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
        /this very process.*within 60 ms[^-]*\n- [^\n]*TINYMQ_GUEST=1.*createTestKit.*cluster mode.*redisBackend.*rolling deploy/s,
      ),
    });
  });

  it('names the process that holds it', async () => {
    const dir = folder();
    const { pid } = (await owner(dir)).child;
    await expect(lock(dir)).rejects.toThrow(
      new RegExp(`another process \\(pid ${pid}, ".*contender.cjs", since \\d{4}-[\\d-]+T`),
    );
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
    const rivals = await Promise.all(Array.from({ length: 6 }, () => contender()));
    while (rivals.length > 1) {
      const answers = await Promise.all(rivals.map((rival) => rival.ask('lock', dir)));
      expect(answers.filter((answer) => answer !== LOCKED.code)).toEqual(['owner']);
      await rivals.splice(answers.indexOf('owner'), 1)[0].kill();
    }
    const attempts = await Promise.allSettled(Array.from({ length: 20 }, () => lock(dir)));
    expect(attempts.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    expect(fs.readdirSync(dir)).toEqual(['lock', 'lock.owner']);
  });

  it('belongs to one cluster worker, and ends with it', async () => {
    const primary = await contender();
    expect(await primary.ask('cluster', folder('long-'.repeat(30)))).toEqual(['owner', LOCKED.code, 'owner']);
  });

  it('is never shared by processes that take and free it as fast as they can', async () => {
    const dir = folder();
    const rivals = await Promise.all([contender(), contender(), contender()]);
    expect(await Promise.all(rivals.map(({ ask }) => ask('take-turns', dir)))).toEqual([
      'done',
      'done',
      'done',
    ]);
  });

  it.each(['runs out of work', 'calls exit'])('is removed by a process that %s', async (how) => {
    const dir = folder();
    const { child, ask } = await owner(dir);
    await ask('announce');
    if (how === 'calls exit') child.send(['exit']);
    else child.disconnect();
    expect(await once(child, 'exit')).toEqual([0, null]);
    expect(fs.readdirSync(dir)).toEqual([]);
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

onLinux().describe('the folder lock on Linux', () => {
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

  it("leaves the next owner's lock alone once its own was deleted", async () => {
    const dir = folder();
    const first = await lock(dir);
    fs.rmSync(join(dir, 'lock'), { recursive: true });
    const second = await lock(dir);
    first.announceClosing();
    expect([first.isHeld(), fs.readdirSync(dir)]).toEqual([false, ['lock', 'lock.owner']]);
    await first.release();
    expect(second.isHeld()).toBe(true);
  });

  it.each([
    ['this', '1\n'],
    ['an earlier', ''],
  ])('replaces the file that %s release left on macOS or Windows', async (_, content) => {
    const dir = folder();
    fs.writeFileSync(join(dir, 'lock'), content);
    await (await lock(dir)).release();
    expect(fs.readdirSync(dir)).toEqual([]);
  });

  it('respects the file of an owner on macOS or Windows that answers', async () => {
    const dir = folder();
    fs.writeFileSync(join(dir, 'lock'), '1\n');
    const watcher = fs.watch(dir, () => answerProbe(dir));
    await expect(lock(dir).finally(() => watcher.close())).rejects.toMatchObject(LOCKED);
  });

  it('removes nothing from a folder that a link named lock leads to', async () => {
    const [dir, other] = [folder(), folder()];
    fs.writeFileSync(join(other, 'precious'), '');
    fs.symlinkSync(other, join(dir, 'lock'));
    await expect(lock(dir)).rejects.toThrow('is not a lock');
    expect(fs.readdirSync(other)).toEqual(['precious']);
  });
});

onLinux().describe('the lock of a folder that refuses sockets', () => {
  async function socketless(options?: ForkOptions) {
    const process = await contender(options);
    await process.ask('refuse-sockets');
    return process;
  }

  it('has one owner at a time, paused or not, and is free at once after a kill', async () => {
    const dir = folder();
    const rivals = await Promise.all([socketless(), socketless(), socketless()]);
    while (rivals.length > 0) {
      const answers = await Promise.all(rivals.map((rival) => rival.ask('lock', dir)));
      expect(answers.filter((answer) => answer !== LOCKED.code)).toEqual(['owner']);
      const [winner] = rivals.splice(answers.indexOf('owner'), 1);
      winner.child.kill('SIGSTOP');
      await expect(lock(dir)).rejects.toMatchObject(LOCKED);
      await winner.kill();
    }
    await lock(dir);
    expect(await (await socketless()).ask('lock', dir)).toBe(LOCKED.code);
  });

  it('does not lock a copy of the folder, and is removed at exit', async () => {
    const [dir, copy] = [folder(), folder()];
    const { ask, child } = await socketless();
    expect(await ask('lock', dir)).toBe('owner');
    fs.cpSync(dir, copy, { recursive: true });
    await lock(copy);
    child.disconnect();
    await once(child, 'exit');
    expect(fs.readdirSync(dir)).toEqual([]);
  });

  const canUnshare = spawnSync('unshare', ['--net', 'true']).status === 0;

  needing('unshare --net', canUnshare).it('keeps another container out while its owner answers', async () => {
    const dir = folder();
    const inside = await socketless({ execPath: 'unshare', execArgv: ['--net', process.execPath] });
    expect(await inside.ask('lock', dir)).toBe('owner');
    await expect(lock(dir)).rejects.toMatchObject(LOCKED);
    inside.child.kill('SIGSTOP');
    await lock(dir);
    inside.child.kill('SIGCONT');
    expect(await inside.ask('held')).toBe(false);
  });
});
