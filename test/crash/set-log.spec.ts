// What a handler changes in a set goes to the message log first, and to the set's own files later.
import { describe, expect, it } from '@jest/globals';
import assert from 'node:assert/strict';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { realDisk } from '../../lib/backend/file/disk.js';
import { cleanUp, gate, range, tempDir } from '../support/app.js';
import { contentsOf, framesIn } from '../support/log-files.js';
import { openRig, quiet, type Rig, type RigOptions } from '../support/rig.js';
import { type Crash, seededRandom, SimDisk } from '../support/sim-disk.js';
import { sweep } from './sweep.js';

const CRASHES = ['kill', 'nothing', 'prefix', 'holes', 'holes', 'holes'] as const;
const SET_TYPES = [8, 9, 10];
const queues = { q: { keepCompletedMs: Infinity, maxCrashes: 100 }, brief: {}, idle: {} };

async function open(options: Omit<RigOptions, 'queues'>) {
  const rig = await openRig({ ...options, queues });
  cleanUp(() => rig.engine.close());
  await rig.engine.booted();
  return rig;
}

/** Runs `work` as the handler of one message. */
async function handle({ mq }: Rig, work: () => unknown) {
  const consumer = mq.consume('brief', () => void work());
  await mq.request('brief', 0);
  await consumer.stop();
}

function killed(dir: string) {
  const copy = tempDir();
  cpSync(dir, copy, { recursive: true });
  return copy;
}

function typesIn(dir: string) {
  return new Set([...contentsOf(join(dir, 'log')).values()].flatMap(framesIn).map(({ type }) => type));
}

/** Handlers add, delete, clear and flush in two sets, while the disk crashes at each call and fails some. */
async function randomHistory(seed: number) {
  const random = seededRandom(seed);
  const pick = <T>(from: readonly T[]) => from[Math.floor(random() * from.length)];
  const disk = new SimDisk();
  const fsync = seed % 4 ? 'interval' : 'always';
  const rig = await open({ disk, fsync, segmentBytes: pick([300, 1000, 100_000]) });
  const sets = { default: rig.set, other: await rig.engine.sets.open('other') };
  const names = ['default', 'other'] as const;
  /** The members after each change, and how much of that history each flush and each message vouches for. */
  const history: string[][] = [[]];
  const flushed = { default: 0, other: 0 };
  const endedAt = new Map<string, number>();
  const crashes: { how: Crash; disk: SimDisk; flushed: typeof flushed; length: number }[] = [];

  rig.mq.consume(
    'q',
    async ({ id }) => {
      for (let steps = pick([0, 1, 1, 2, 3]); steps > 0; steps--) {
        const [name, value] = [pick(names), pick([...'abc'])];
        if (random() < 0.05) sets[name].clear();
        else if (!sets[name].delete(value)) sets[name].add(value);
        const at = history.push(names.flatMap((name) => [...sets[name]].map((v) => `${name} ${v}`))) - 1;
        if (random() > 0.2) continue;
        const flush = sets[name].flush().then(
          () => (flushed[name] = Math.max(flushed[name], at)),
          () => {},
        );
        if (random() < 0.5) await flush;
      }
      endedAt.set(id, history.length - 1);
    },
    { concurrency: pick([1, 3]) },
  );
  const crashNow = (how: Crash) =>
    crashes.push({ how, disk: disk.after(how, random), flushed: { ...flushed }, length: history.length });
  disk.onCall = (call) => {
    if ((call === 'sync' || call === 'write' || call === 'remove') && random() < 0.3) crashNow(pick(CRASHES));
    if (seed % 3 === 0 && call !== 'close' && random() < 0.03) return 'EIO';
  };
  for (let round = 0; round < 6; round++) {
    await Promise.allSettled(range(3).map((i) => rig.mq.publish('q', i)));
    await quiet(disk);
    for (const how of CRASHES) crashNow(how);
    await pick([rig.compact, rig.sync, rig.commit, () => rig.engine.sets.flush()])();
  }
  await rig.engine.close();

  for (const [i, crash] of crashes.entries()) {
    // This boot opens only the default set, and on a full disk it cannot even take the changes out of the log.
    crash.disk.full = i % 4 === 2;
    const first = await openRig({ disk: crash.disk, queues, segmentBytes: 100 });
    crash.disk.full = false;
    const completed = await first.mq.list('q', 'completed', { limit: 100 });
    const owed = Math.max(0, ...completed.map(({ id }) => endedAt.get(id)!));
    for (let n = 0; n < i % 3; n++) await first.mq.publish('idle', 'x'.repeat(100));
    await first.compact();
    if (i % 2) await first.engine.close();
    const second = await openRig({ disk: crash.disk.after(pick(CRASHES), random), queues });
    for (const name of names) {
      const set = await second.engine.sets.open(name);
      const allowed = history.slice(Math.max(owed, crash.flushed[name]), crash.length);
      for (const value of 'abc') {
        const once = allowed.some((members) => members.includes(`${name} ${value}`) === set.has(value));
        assert.ok(once, `Seed ${seed}, crash ${i} (${crash.how}): ${value} in ${name} is out of date`);
      }
    }
    await Promise.all([first.engine.close(), second.engine.close()]);
  }
  return crashes.length;
}

describe("a handler's changes to sets", () => {
  it('outlive every crash that a later completion or flush does', async () => {
    let crashes = 0;
    for (const seed of sweep(150)) crashes += await randomHistory(seed);
    expect(crashes).toBeGreaterThan(200);
  }, 600_000);

  it('cost no sync, and one write with the completion', async () => {
    const disk = new SimDisk();
    const rig = await open({ disk, segmentBytes: 100_000 });
    await rig.stopCompactionTimer();
    await rig.mq.publishMany(
      'brief',
      range(20).map((data) => ({ data })),
    );
    const calls: string[] = [];
    disk.onCall = (call) => void (call !== 'read' && call !== 'open' && calls.push(call));
    rig.mq.consume('brief', ({ id }) => rig.set.add(id));
    await rig.mq.idle();
    expect([rig.set.size, calls]).toEqual([20, Array(21).fill('write')]);
  });

  it('reach the journal by themselves, whatever the flush interval', async () => {
    const disk = new SimDisk();
    const rig = await open({ disk, flushIntervalMs: 3_600_000 });
    await handle(rig, () => rig.set.add('a'));
    const created = gate();
    disk.onCall = (call) => void (call === 'create' && created.open());
    await created.opened;
    await quiet(disk);
    expect(disk.sizes('/data/sets/default.1.journal')).toHaveLength(1);
  });

  it('go straight to the journal if they are large', async () => {
    const dir = tempDir();
    const rig = await open({ disk: realDisk, dir });
    await handle(rig, () => rig.set.addMany(range(10_000).map(String)));
    expect(SET_TYPES.filter((type) => typesIn(dir).has(type))).toEqual([]);
    expect((await open({ disk: realDisk, dir: killed(dir) })).set.size).toBe(10_000);
  });

  it('do not keep the log from shrinking', async () => {
    const disk = new SimDisk();
    const rig = await open({ disk, segmentBytes: 2000 });
    rig.mq.consume('brief', ({ id }) => rig.set.add(id.padEnd(200)));
    for (let i = 0; i < 200; i++) {
      await rig.mq.request('brief', 0);
      expect(disk.sizes('/data/log').reduce((sum, size) => sum + size)).toBeLessThan(4 * 2000);
    }
    expect((await open({ disk: disk.after('kill') })).set.size).toBe(200);
  });

  it('are there after a boot on a full disk, and are saved once it has room', async () => {
    const healthy = new SimDisk();
    const before = await open({ disk: healthy, segmentBytes: 100_000 });
    await handle(before, () => before.set.add('a'));
    const disk = Object.assign(healthy.after('kill'), { full: true });
    const rig = await open({ disk });
    expect([[...rig.set], rig.logs[0]]).toEqual([['a'], expect.stringContaining('kept in the log')]);
    disk.full = false;
    await rig.engine.close();
    expect(disk.sizes('/data/sets')).toEqual(['a\n'.length]);
  });

  it('leave no record after a shutdown that the first release would refuse', async () => {
    const dir = tempDir();
    const rig = await open({ disk: realDisk, dir });
    await rig.mq.publish('idle', 'waits');
    await handle(rig, () => rig.set.add('a'));
    expect(typesIn(dir)).toContain(8);
    await rig.engine.close();
    expect(Math.max(...typesIn(dir))).toBe(6);
    const next = await open({ disk: realDisk, dir });
    expect([[...next.set], await next.messages()]).toMatchObject([['a'], [{ data: 'waits' }]]);
  });
});

describe("an edit of a set's text file", () => {
  const text = (dir: string) => join(dir, 'sets', 'default.txt');

  it('stands after a shutdown, though the log is too large to be rid of the changes', async () => {
    const dir = tempDir();
    const rig = await open({ disk: realDisk, dir, segmentBytes: 1 << 24 });
    for (let i = 0; i < 10; i++) await rig.mq.publish('idle', 'x'.repeat(1_000_000));
    await handle(rig, () => rig.set.addMany(['a', 'b']));
    await rig.engine.close();
    expect([typesIn(dir).has(8), readFileSync(text(dir), 'utf8')]).toEqual([true, 'a\nb\n']);
    writeFileSync(text(dir), 'b\nc\n');
    expect([...(await open({ disk: realDisk, dir })).set]).toEqual(['b', 'c']);
  });

  it('gets the latest changes on top after a crash, but only once', async () => {
    const first = tempDir();
    const rig = await open({ disk: realDisk, dir: first, segmentBytes: 100_000 });
    await rig.set.claim('early');
    await handle(rig, () => rig.set.add('late'));
    const second = killed(first);
    writeFileSync(text(second), 'typed\n');
    const folded = gate();
    const remove = (path: string) =>
      realDisk.remove(path).then(() => void (path.endsWith('2.journal') && folded.open()));
    const next = await open({ disk: { ...realDisk, remove }, dir: second, segmentBytes: 100_000 });
    expect([...next.set]).toEqual(['typed', 'early', 'late']);
    await folded.opened;
    const third = killed(second);
    writeFileSync(text(third), 'only\n');
    expect([...(await open({ disk: realDisk, dir: third })).set]).toEqual(['only']);
  });
});

// Every release must open this folder, which a killed process left. Never write it again.
it('opens a folder of format version 2 with changes to sets in its log', async () => {
  const dir = killed('test/fixtures/format-2-sets');
  expect([...typesIn(dir)]).toEqual(expect.arrayContaining(SET_TYPES));
  for (let boot = 0; boot < 2; boot++) {
    const { engine, set, logs, messages } = await open({ disk: realDisk, dir });
    expect(new Set(set)).toEqual(new Set(['journaled', 'logged', '', 'two\nlines', '词\ud800']));
    expect([...(await engine.sets.open('Odd/Name'))]).toEqual(['kept']);
    expect(await messages()).toMatchObject([{ queue: 'idle', data: 'waits' }]);
    await engine.close();
    expect(logs).toEqual([]);
  }
});
