import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { realDisk } from '../../lib/backend/file/disk.js';
import { PubSubService } from '../../lib/index.js';
import { guest, lockFiles, owner } from '../guest/support.js';
import { cleanUp, range, tempDir, until } from '../support/app.js';
import { DAY, openRig, quiet, type Rig } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

const FULL = { code: 'STORAGE', message: expect.stringMatching(/ENOSPC.*Free some disk space/) };
const UP = { status: 'up' };
const items = (count: number, data: unknown = 1) => range(count).map(() => ({ data }));

describe.each(['interval', 'always'] as const)('a full disk, with fsync %s', (fsync) => {
  async function open(disk: SimDisk, segmentBytes = 8000) {
    const retries = { attempts: 2, backoff: { delayMs: DAY, jitter: 0 } };
    const queues = { q: { ...retries, concurrency: 10 }, other: {} };
    const rig = await openRig({ disk, fsync, queues, segmentBytes });
    cleanUp(() => rig.engine.close());
    await rig.engine.booted();
    return rig;
  }

  /** Publishes to these queues in turn until the disk refuses, and then gives away what little is left. */
  async function filled({ names = ['q'], data = 1 as unknown, segmentBytes = 8000 } = {}) {
    const disk = Object.assign(new SimDisk(), { capacity: 60_000 });
    const rig = await open(disk, segmentBytes);
    // On its timer, compaction could end the shortage and begin a second.
    await rig.stopCompactionTimer();
    const publish = (i: number) => rig.mq.publishMany(names[i % names.length], items(5, data));
    for (let i = 0; await publish(i).catch((error) => void expect(error).toMatchObject(FULL));) i++;
    disk.capacity = disk.used;
    return { ...rig, disk, count: (await rig.mq.stats('q')).ready };
  }

  /** Does what the timers would, until `done`. */
  async function settle({ compact, commit, set, clock }: Rig, disk: SimDisk, done: () => Promise<boolean>) {
    for (let round = 0; !(await done()); round++) {
      expect(round).toBeLessThan(100);
      await quiet(disk);
      await compact();
      await set.flush().catch(() => {});
      await commit();
      clock.step(clock.now() + 1000);
    }
  }

  async function expectRecovered(rig: Rig, disk: SimDisk) {
    await rig.compact();
    expect(await rig.mq.health()).toEqual(UP);
    await rig.mq.publishMany('other', items(20));
    await rig.sync();
    expect(await (await open(disk.after('nothing'))).messages()).toEqual(await rig.messages());
  }

  it.each([
    ['the smallest messages', {}],
    ['large messages', { data: 'x'.repeat(500) }],
    ['messages between those of another queue', { names: ['other', 'q'], data: 'x'.repeat(200) }],
    ['a log of one segment', { names: ['other', 'q'], data: 'x'.repeat(200), segmentBytes: 60_000 }],
  ])('is emptied by a purge of %s', async (_, options) => {
    const { disk, count, ...rig } = await filled(options);
    const before = disk.used;
    expect(await rig.mq.purge('q')).toBe(count);
    await expectRecovered(rig, disk);
    expect(disk.sizes('/data/log').reduce((sum, size) => sum + size)).toBeLessThan(before / 2);
    expect(rig.logs).toEqual([expect.stringContaining('until the disk recovers')]);
  });

  it('is emptied by a purge after a kill, and after another program has filled it', async () => {
    const healthy = new SimDisk();
    await (await open(healthy)).mq.publishMany('q', items(500));
    const disk = Object.assign(healthy.after('kill'), { capacity: healthy.used });
    const rig = await open(disk);
    expect(await rig.mq.purge('q')).toBe(500);
    await expectRecovered(rig, disk);
  });

  it('is emptied by handlers, whose changes to a set are kept, while publishers keep trying', async () => {
    const { disk, count, ...rig } = await filled({ data: 'x'.repeat(50) });
    const handled: string[] = [];
    rig.mq.consume('q', ({ id }) => {
      rig.mq.publish('other', 'x'.repeat(70_000)).catch(() => {});
      rig.set.add(id);
      handled.push(id);
    });
    await settle(rig, disk, async () => handled.length >= count);
    await rig.mq.idle();
    expect(new Set(handled).size).toBe(handled.length);
    await settle(rig, disk, async () => (await rig.mq.health()).status === 'up');
    await expectRecovered(rig, disk);
    expect((await open(disk.after('nothing'))).set.size).toBe(count);
  });

  it('keeps the room for a purge from failing handlers and from a growing set', async () => {
    const { disk, count, ...rig } = await filled();
    let failures = 0;
    rig.mq.consume('q', () => Promise.reject({ message: `${failures++}` }));
    await quiet(disk);
    expect(failures).toBeGreaterThan(0);
    expect(failures).toBeLessThan(count);
    for (let i = 0; await rig.set.claim(`${i}`.padEnd(200)).catch(() => false);) i++;
    rig.set.add('x'.repeat(300));
    await expect(rig.set.flush()).rejects.toMatchObject(FULL);
    expect(await rig.mq.purge('q')).toBe(count);
    await rig.compact();
    await rig.set.flush();
    await expectRecovered(rig, disk);
  });

  it('costs no attempt to a handler whose publish it refuses', async () => {
    const { disk, count, ...rig } = await filled({ data: 'x'.repeat(500) });
    const attempts: number[] = [];
    rig.mq.consume('q', ({ attempt }) => attempts.push(attempt) && rig.mq.publish('other', 1));
    await quiet(disk);
    disk.capacity = Infinity;
    do await quiet(disk);
    while (rig.clock.step(Infinity));
    expect(attempts.length).toBeGreaterThan(count);
    expect(new Set(attempts)).toEqual(new Set([1]));
    expect(await rig.mq.stats('other')).toMatchObject({ ready: count });
  });

  it('refuses a publish without touching the log, and takes one as soon as there is room', async () => {
    const { disk, mq, storage } = await filled();
    await quiet(disk);
    const { commits } = storage.store.committer;
    await expect(mq.publish('q', 1)).rejects.toMatchObject(FULL);
    expect(await mq.health()).toMatchObject({ status: 'down' });
    expect(storage.store.committer.commits).toBe(commits);
    disk.capacity += 10_000;
    await mq.publish('q', 1);
  });

  it('without a reserve, stores a long purge in a fraction of the room that it takes', async () => {
    const disk = new SimDisk();
    const first = await open(disk, 100_000);
    for (let i = 0; i < 10; i++) await first.mq.publishMany('q', items(1000));
    await first.engine.close();
    await disk.remove('/data/reserve');
    disk.capacity = disk.used + 50_000;
    const rig = await open(disk, 100_000);
    await expect(rig.mq.purge('q')).rejects.toMatchObject(FULL);
    await settle(rig, disk, rig.commit);
    await expectRecovered(rig, disk);
  });
});

it('a guest that purges a stopped application frees the space before it ends', async () => {
  const dir = tempDir();
  const first = await owner(dir);
  await first.mq.publishMany('q', items(2, 'x'.repeat(9e6)));
  await first.app.close();
  const { app, mq } = await guest(dir);
  await mq.purge('q');
  await app.close();
  const files = ['reserve', ...readdirSync(join(dir, 'log')).map((name) => `log/${name}`)];
  expect(files.reduce((sum, file) => sum + statSync(join(dir, file)).size, 0)).toBeLessThan(1e6);
});

describe('on a real folder that takes no bytes', () => {
  const refuseWrites = () =>
    jest.spyOn(realDisk, 'write').mockImplementation(() => {
      throw Object.assign(new Error('ENOSPC: simulated'), { code: 'ENOSPC' });
    });
  afterEach(() => void jest.restoreAllMocks());

  it('a guest answers, names the cause of a refusal, and leaves no lock', async () => {
    const dir = tempDir();
    const first = await owner(dir);
    await first.mq.publish('q', 1);
    await first.app.close();
    rmSync(join(dir, 'reserve'));
    refuseWrites();
    const { app, mq } = await guest(dir);
    expect(await mq.stats('q')).toMatchObject({ ready: 1 });
    await expect(mq.publish('q', 2)).rejects.toMatchObject(FULL);
    await app.close();
    expect(lockFiles(dir)).toEqual([]);
  });

  it('an application boots, and writes its records once there is room', async () => {
    const dir = join(tempDir(), 'new');
    const refusal = refuseWrites();
    const { app } = await owner(dir);
    app.get(PubSubService).subscribe('t', () => {}, { durable: 'audit' });
    await until(() => refusal.mock.calls.some(([, bytes]) => bytes.includes('"subscriptions"')));
    refusal.mockRestore();
    const records = {
      '.gitignore': '*',
      'queues.json': '"q"',
      'subscriptions.json': 'audit',
      'lock.owner': 'pid',
    };
    for (const [file, text] of Object.entries(records)) {
      await until(() => readFileSync(join(dir, file), { encoding: 'utf8', flag: 'a+' }).includes(text));
    }
  });
});
