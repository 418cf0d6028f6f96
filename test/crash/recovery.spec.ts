import { describe, expect, it } from '@jest/globals';
import { fileBackend, TinyMqModule } from '../../lib/index.js';
import { cleanUp, compile, range, tempDir, until } from '../support/app.js';
import { openRig } from '../support/rig.js';
import { type Call, seededRandom, SimDisk } from '../support/sim-disk.js';

async function open(disk: SimDisk, fsync?: 'always') {
  const rig = await openRig({ disk, fsync, queues: { a: {}, b: {} }, segmentBytes: 10_000 });
  cleanUp(() => rig.engine.close());
  return rig;
}

async function afterPowerCut(disk: SimDisk) {
  return (await (await open(disk.after('nothing'))).messages()).map(({ data }) => data);
}

describe('left to its own timers, the log', () => {
  it('syncs what was published, and tries again if that fails', async () => {
    const disk = new SimDisk();
    const { mq, logs } = await open(disk);
    await mq.publish('a', 'word');
    const calls: Call[] = [];
    disk.onCall = (call) => (call === 'sync' && calls.push(call) === 1 ? 'EIO' : undefined);
    await until(() => calls.length === 2);
    expect(await afterPowerCut(disk)).toEqual(['word']);
    expect(logs).toEqual([expect.stringContaining('may not survive a power cut')]);
  });

  it('starts nothing while the disk takes no writes, and goes on when it clears', async () => {
    const disk = new SimDisk();
    const { mq, engine, logs } = await open(disk);
    const handled: unknown[] = [];
    mq.consume('a', ({ data, attempt }) => void handled.push([data, attempt]));
    await mq.publish('a', 'word');
    disk.full = true;
    await engine.booted();
    await expect(mq.publish('a', 'refused')).rejects.toMatchObject({ code: 'STORAGE' });
    expect(handled).toEqual([]);
    disk.full = false;
    await until(() => handled.length > 0);
    await mq.idle();
    expect(handled).toEqual([['word', 1]]);
    expect(logs).toEqual([expect.stringContaining('until the disk recovers')]);
  });
});

it('takes the padding that a power cut leaves behind the records for no damage', async () => {
  const disk = new SimDisk();
  await (await open(disk, 'always')).mq.publish('a', 'stored');
  const after = disk.after('nothing');
  const fd = after.open('/data/log/000000000001.log', 'r');
  expect(after.size(fd)).toBeGreaterThan(600);
  const { messages, logs } = await open(after);
  expect([await messages(), logs]).toMatchObject([[{ data: 'stored' }], []]);
});

it('a publish that was rejected for a failed sync does not return after a kill', async () => {
  const disk = new SimDisk();
  const { mq } = await open(disk, 'always');
  await mq.publish('a', 'stored');
  disk.onCall = (call) => (call === 'sync' ? 'EIO' : undefined);
  await expect(mq.publish('a', 'rejected')).rejects.toMatchObject({ code: 'STORAGE' });
  expect(await (await open(disk.after('kill'))).messages()).toMatchObject([{ data: 'stored' }]);
});

it('ids go on after a kill while a segment is made, and a power cut while the one before is deleted', async () => {
  const disk = new SimDisk();
  const first = await open(disk);
  await first.mq.cancel('a', (await first.mq.publish('a', 'word')).id);
  await first.engine.close();
  const second = await open(disk);
  let killed!: SimDisk;
  disk.onCall = (call) => void (call === 'syncDir' && (killed ??= disk.after('kill')));
  await second.mq.publish('a', 'never stored');

  const third = await open(killed);
  const cuts: SimDisk[] = [];
  killed.onCall = (call) => {
    if (call === 'syncDir') cuts.push(...range(20).map((seed) => killed.after('holes', seededRandom(seed))));
  };
  await third.compact();
  expect(cuts).toHaveLength(20);
  for (const cut of cuts) expect((await (await open(cut)).mq.publish('a', 'new')).id).not.toBe('1');
});

it('an application boots on a full disk, though it cannot set a torn tail aside', async () => {
  const disk = new SimDisk();
  const { mq } = await open(disk);
  await mq.publish('a', 'word');
  let left!: SimDisk;
  disk.onCall = (call) => {
    if (call === 'write') return 'half';
    if (call === 'truncate') left ??= disk.after('kill');
  };
  await expect(mq.publish('a', 'torn'.repeat(20))).rejects.toMatchObject({ code: 'STORAGE' });
  disk.onCall = () => {};

  left.full = true;
  const next = await open(left);
  expect(next.logs).toEqual([
    expect.stringContaining('could not set them aside'),
    expect.stringContaining('until the disk recovers'),
  ]);
  left.full = false;
  await next.mq.publish('a', 'more');
  await next.engine.close();
  expect(await afterPowerCut(left)).toEqual(['word', 'more']);
});

it('a kept result survives a boot in which its queue is declared before consume gives the options', async () => {
  const backend = fileBackend({ dir: tempDir() });
  for (const round of ['publish', 'restart']) {
    const { app, mq } = await compile({ backend }, { imports: [TinyMqModule.forFeature({ queues: ['q'] })] });
    await mq.publish('q', round);
    mq.consume('q', () => 'result', { keepCompletedMs: 3_600_000 });
    await app.init();
    await mq.idle();
    expect(await mq.get('q', '1')).toMatchObject({ result: 'result' });
    await app.close();
  }
});
