import { expect, it, jest } from '@jest/globals';
import * as fs from 'node:fs';
import { Server } from 'node:net';
import { join } from 'node:path';
import { nextTurn } from '../../lib/common/runtime/time.js';
import { fileBackend, type FileBackendOptions } from '../../lib/index.js';
import { type App, boot, cleanUp, tempDir } from '../support/app.js';
import { onLinux, onUnix } from '../support/programs.js';

const LOST = { code: 'STORAGE', message: expect.stringMatching(/deleted, moved or replaced.*restart/) };
const segment = (number: number) => `log/${`${number}`.padStart(12, '0')}.log`;
const waiting = async ({ mq }: App) => (await mq.list('q', 'ready', { limit: 1e6 })).map(({ data }) => data);
const open = (dir: string, options: FileBackendOptions = {}) =>
  boot({ backend: fileBackend({ dir, ...options }), queues: { q: {} } });

const remove = (path: string) => fs.rmSync(path, { recursive: true });
const move = (path: string) => fs.renameSync(path, `${path}.old`);
function replace(path: string) {
  move(path);
  fs.cpSync(`${path}.old`, path, { recursive: true, filter: (from) => !from.endsWith('/lock') });
}

/** A folder that has been used so many times, each of which leaves a segment. */
async function used(times: number) {
  const dir = join(tempDir(), 'data');
  for (let i = 1; i <= times; i++) {
    const { app, mq, set } = await open(dir);
    await mq.publish('q', i);
    set.add(`${i}`);
    await app.close();
  }
  return dir;
}

const unix = onUnix().describe;

unix.each(['interval', 'always'] as const)('an application with fsync %s', (fsync) => {
  it.each([
    ['folder is deleted', remove, '.'],
    ['folder is moved', move, '.'],
    ['folder is replaced', replace, '.'],
    ['lock is deleted', remove, 'lock'],
    ['log is deleted', remove, 'log'],
    ['older segment is deleted', remove, segment(1)],
    ['newest segment is moved', move, segment(2)],
    ['newest segment is replaced', replace, segment(2)],
  ])('reports that its %s while it is idle, and stores nothing more', async (_, harm, name) => {
    const dir = await used(1);
    const { app, mq, set, seen, eventsOf } = await open(dir, { fsync });
    await mq.publish('q', 2);
    harm(join(dir, name));
    const everything = () => fs.readdirSync(join(dir, '..'), { recursive: true }) as string[];
    // Only Linux can follow a folder that has moved, to remove the lock from it.
    const stays = (path: string) => process.platform !== 'linux' && path.startsWith('data.old/');
    const left = everything().filter((path) => !/lock/.test(path) || stays(path));
    await seen('error');
    expect(eventsOf('error')).toMatchObject([{ error: LOST }]);
    await expect(mq.publish('q', 3)).rejects.toMatchObject(LOST);
    await expect(set.claim('3')).rejects.toMatchObject(LOST);
    await app.close();
    expect(everything()).toEqual(left);
  });

  it('notices before its next write, when its event loop was blocked', async () => {
    const dir = await used(0);
    const { mq } = await open(dir, { fsync });
    await mq.publish('q', 1);
    remove(dir);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 350);
    await expect(mq.publish('q', 2)).rejects.toMatchObject(LOST);
  });

  it('hands all that it acknowledged to an application that takes its deleted lock', async () => {
    const dir = await used(0);
    const first = await open(dir, { fsync });
    const acknowledged = [(await first.mq.publish('q', '1')).id];
    remove(join(dir, 'lock'));
    const publishing = (async () => {
      for (; ; await nextTurn())
        acknowledged.push((await first.mq.publish('q', `${acknowledged.length + 1}`)).id);
    })().catch((error) => error);
    const second = await open(dir, { fsync });
    expect(await publishing).toMatchObject(LOST);
    expect((await waiting(second)).slice(0, acknowledged.length)).toEqual(acknowledged);
    await first.app.close();
    await second.mq.publish('q', 'still the owner');
  });
});

unix('a set whose files are lost', () => {
  it.each([
    ['folder is deleted', remove, 'sets'],
    ['text file is deleted', remove, 'sets/default.txt'],
    [
      'text file is replaced',
      (path: string) => (move(path), fs.writeFileSync(path, 'x\ny\n')),
      'sets/default.txt',
    ],
    ['journal is deleted', remove, 'sets/default.1.journal'],
  ])('reports that its %s, and is stored whole by its next change', async (_, harm, name) => {
    const dir = await used(1);
    const { app, mq, set, seen, eventsOf } = await open(dir);
    await set.claim('2');
    harm(join(dir, name));
    await seen('error');
    expect(await set.claim('3')).toBe(true);
    await mq.publish('q', 'queues go on');
    await app.close();
    expect(eventsOf('error')).toMatchObject([{ set: 'default', error: { code: 'STORAGE' } }]);
    expect([...(await open(dir)).set]).toEqual(['1', '2', '3']);
  });

  it.each([
    ['folder is deleted', remove, 'sets', ['1']],
    ['text file is deleted', remove, 'sets/default.txt', ['1']],
    [
      'text file is edited',
      (path: string) => fs.writeFileSync(path, 'x\ny\n'),
      'sets/default.txt',
      ['x', 'y'],
    ],
  ])('loses nothing at a shutdown without a change, if its %s', async (_, harm, name, kept) => {
    for (const noticed of [true, false]) {
      const dir = await used(1);
      const { app, seen } = await open(dir);
      harm(join(dir, name));
      if (noticed) await seen('error');
      await app.close();
      expect([...(await open(dir)).set]).toEqual(kept);
    }
  });
});

describe('a boot', () => {
  it.each([
    ['the log', ['log'], []],
    ['every segment', [segment(1), segment(2)], []],
    ['the newest segment', [segment(2)], [1]],
  ])('reports once that %s is missing from a used folder', async (_, names, kept) => {
    const dir = await used(2);
    for (const name of names) remove(join(dir, name));
    const first = await open(dir);
    expect(first.logs).toEqual([expect.stringMatching(/^error: .*log is missing.*000000000002\.log/)]);
    expect(await waiting(first)).toEqual(kept);
    await first.app.close();
    expect((await open(dir)).logs).toEqual([]);
  });

  onLinux().it('warns of a fallback lock', async () => {
    const listen = jest.spyOn(Server.prototype, 'listen').mockImplementationOnce(() => {
      throw Object.assign(new Error('not supported'), { code: 'ENOTSUP' });
    });
    cleanUp(() => listen.mockRestore());
    const { logs, mq } = await open(await used(0));
    await mq.publish('q', 1);
    expect(logs).toEqual([expect.stringMatching(/^warn: .*not supported.*fallback lock.*another container/)]);
  });
});
