import { expect, it } from '@jest/globals';
import { cpSync } from 'node:fs';
import { realDisk } from '../../lib/backend/file/disk.js';
import { PermanentError } from '../../lib/index.js';
import { cleanUp, range, tempDir, until } from '../support/app.js';
import { framesIn, RecordType } from '../support/log-files.js';
import { openRig, quiet, type Rig } from '../support/rig.js';
import { type Crash, seededRandom, SimDisk } from '../support/sim-disk.js';

const kept = { keepCompletedMs: Infinity };
const queues = { whole: kept, part: {} };
const parts = [1, 2, 'bad', 3, 4].map((data) => ({ queue: 'part', data }));
const COUNTS = { total: 5, completed: 4, dead: 1, removed: 0 };

async function open(disk: SimDisk, fsync: 'interval' | 'always' = 'interval') {
  const rig = await openRig({ disk, fsync, queues });
  await rig.engine.booted();
  return rig;
}

/** Gives what the parent's handler saw at each call. */
function consume({ mq }: Rig) {
  const runs: unknown[] = [];
  mq.consume('part', ({ data }) => data === 'bad' && Promise.reject(new PermanentError()));
  mq.consume('whole', (message) => void runs.push(message.parts));
  return runs;
}

/** Publishes, handles and compacts, whatever the disk does. Tells of the parent's runs, unless it was refused. */
async function work(rig: Rig, disk: SimDisk) {
  const stored = await rig.mq.publish('whole', 'doc', { parts, partsMayFail: true }).catch(() => false);
  await rig.sync();
  const runs = consume(rig);
  await rig.compact();
  for (let i = 0; i < 3; i++) {
    await rig.commit().then(() => quiet(disk));
    // A failed read is tried again later.
    rig.clock.step(rig.clock.now() + 5000);
  }
  await rig.compact();
  return stored && runs;
}

/** All of the family is there or none of it, and it ends with true counts. */
async function recover(disk: SimDisk, mustExist: boolean) {
  const rig = await open(disk);
  const before = await rig.messages();
  const parent = before.find(({ queue }) => queue === 'whole');
  if (!parent) return expect([before, mustExist]).toEqual([[], false]);
  const runs = consume(rig);
  await rig.mq.idle();
  expect(runs).toEqual(parent.state === 'completed' ? [] : [COUNTS]);
  expect(await rig.mq.get('whole', parent.id)).toMatchObject({ state: 'completed', attempt: 1 });
}

it.each(['interval', 'always'] as const)(
  'a crash at any call keeps the counts true, with fsync %s',
  async (fsync) => {
    const disk = new SimDisk();
    const rig = await open(disk, fsync);
    const images: SimDisk[] = [];
    disk.onCall = (call) => {
      if (call === 'read') return;
      for (const crash of ['kill', 'nothing', 'prefix', 'holes', 'holes'] as Crash[])
        images.push(disk.after(crash, seededRandom(images.length)));
    };
    expect(await work(rig, disk)).toEqual([COUNTS]);
    disk.onCall = () => {};
    expect(images.length).toBeGreaterThan(50);
    for (const image of images) await recover(image, false);
    await recover(disk.after('kill'), true);
  },
  60_000,
);

it.each([
  { partsMayFail: false, retried: false },
  { partsMayFail: true, retried: false },
  { partsMayFail: true, retried: true },
])("a parent waits again if damage takes one part's end, with %j", async ({ partsMayFail, retried }) => {
  const disk = new SimDisk();
  const { mq, engine } = await openRig({ disk, queues, segmentBytes: 1e6 });
  await engine.booted();
  const two = [0, 1000].map((delayMs) => ({ queue: 'part', data: 0, delayMs }));
  const { id } = await mq.publish('whole', 'doc', { parts: two, partsMayFail });
  let deaths = Number(retried);
  mq.consume('part', () => deaths-- > 0 && Promise.reject(new PermanentError()));
  for (const act of [() => mq.retryDead('part'), () => mq.promote('part'), () => engine.close()])
    await mq.idle().then<unknown>(act);

  const fd = disk.open('/data/log/000000000001.log', 'r+');
  const { start } = framesIn(disk.descriptors.get(fd)!.cached).find(
    ({ type }) => type === RecordType.Remove,
  )!;
  disk.write(fd, Buffer.of(1), 0, 1, start);
  const next = await open(disk);
  expect(await next.mq.get('whole', id)).toMatchObject({ state: 'delayed', parts: { completed: 1 } });
});

it('a restart does not make a ready parent wait for a part that was retried', async () => {
  const disk = new SimDisk();
  const { mq } = await open(disk);
  const { id } = await mq.publish('whole', 'doc', { parts: parts.slice(0, 1), partsMayFail: true });
  mq.consume('part', () => Promise.reject(new PermanentError()));
  await mq.idle();
  await mq.pause('part');
  expect(await mq.retryDead('part')).toBe(1);
  const next = await open(disk.after('kill'));
  for (const service of [mq, next.mq])
    expect(await service.get('whole', id)).toMatchObject({ state: 'ready', parts: { dead: 0 } });
});

it.each(['EIO', 'ENOSPC', 'half'] as const)(
  'a parent runs once, whichever call fails with %s',
  async (fault) => {
    for (let at = 0, reached = true; reached; at++) {
      const disk = new SimDisk();
      const rig = await open(disk, 'always');
      let calls = 0;
      disk.onCall = (call) => (call !== 'read' && calls++ === at ? fault : undefined);
      const runs = await work(rig, disk);
      reached = calls > at;
      disk.onCall = () => {};
      if (runs) await until(() => runs.length > 0).then(() => quiet(disk));
      if (runs) expect(runs).toEqual([COUNTS]);
      else expect(await rig.messages()).toEqual([]);
      await recover(disk.after('kill'), runs !== false);
    }
  },
  60_000,
);

it('a parent that cannot be read when its parts have failed dies once it can', async () => {
  const disk = new SimDisk();
  const { mq, logs } = await open(disk);
  const { id } = await mq.publish('whole', 'doc', { parts: parts.slice(0, 1) });
  disk.onCall = (call) => (call === 'read' ? 'EIO' : undefined);
  expect(await mq.purge('part')).toBe(1);
  expect(logs.join()).toContain('will keep trying');
  disk.onCall = () => {};
  await until(async () => (await mq.get('whole', id))!.state === 'dead');
});

it("a part's end does not write its parent's payload again, and the counts survive compaction", async () => {
  const disk = new SimDisk();
  const rig = await openRig({ disk, queues, segmentBytes: 1e6 });
  await rig.engine.booted();
  const many = range(50).map((data) => ({ queue: 'part', data, delayMs: data === 0 ? 1000 : 0 }));
  const { id } = await rig.mq.publish('whole', 'x'.repeat(100_000), { parts: many });
  const before = disk.logBytes;
  consume(rig);
  await rig.mq.idle();
  expect(disk.logBytes - before).toBeLessThan(50_000);

  const left = disk.after('kill');
  const next = await open(left);
  next.mq.consume('part', () => {});
  await next.mq.publishMany(
    'part',
    range(300).map(() => ({ data: 'x'.repeat(2000) })),
  );
  await next.mq.idle();
  await next.compact();
  expect(next.storage.log.segments[0].number).toBeGreaterThan(1);
  await next.engine.close();
  const last = await open(left);
  expect((await last.mq.get('whole', id))!.parts).toEqual({ total: 50, completed: 49, dead: 0, removed: 0 });
});

// Never write this folder again.
it('opens a folder of format version 3 with parts', async () => {
  const dir = tempDir();
  cpSync('test/fixtures/format-3-parts', dir, { recursive: true });
  const rig = await openRig({ disk: realDisk, dir, queues });
  cleanUp(() => rig.engine.close());
  await rig.engine.booted();
  expect(await rig.messages()).toMatchObject([
    { id: '1', state: 'delayed', parts: { total: 4, completed: 1, dead: 1, removed: 1 } },
    { data: 'bad', state: 'dead', parent: { queue: 'whole', id: '1' } },
    { data: 'late', state: 'delayed' },
  ]);
  const runs = consume(rig);
  await rig.mq.promote('part');
  await rig.mq.idle();
  expect(runs).toEqual([{ total: 4, completed: 2, dead: 1, removed: 1 }]);
});
