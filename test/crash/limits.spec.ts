import { expect, it } from '@jest/globals';
import type { QueueOptions } from '../../lib/index.js';
import { aborted, cleanUp } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { openRig, quiet, START } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

const inGroup = (names: string) => names.split(' ').map((data) => ({ data, group: data[0] }));

/** Its handlers run until they are aborted. */
async function open(options: QueueOptions, disk = new SimDisk(), now = START) {
  const rig = await openRig({ disk, now, queues: { q: { concurrency: 9, ...options } } });
  const started: unknown[] = [];
  rig.mq.consume('q', (given) => {
    const messages = [given].flat();
    started.push(messages.map(({ data }) => data).join('+'));
    return aborted(messages[0].signal);
  });
  cleanUp(async () => {
    await rig.mq.pause('q');
    for (const { id } of await rig.messages()) await rig.mq.cancel('q', id);
    await rig.engine.close();
  });
  await rig.engine.booted();
  const after = async (action?: unknown) => {
    await action;
    await quiet(disk);
    return started.splice(0).join(' ');
  };
  return { ...rig, disk, after };
}

it("starts all of a group's interrupted messages again, as far as its limit allows", async () => {
  const options = { perGroup: { concurrency: 3 }, maxCrashes: 9 };
  const first = await open(options);
  expect(await first.after(first.mq.publishMany('q', inGroup('a1 a2 a3 a4')))).toBe('a1 a2 a3');
  const next = await open(options, first.disk.after('kill'));
  expect(await next.after()).toBe('a1 a2 a3');
});

it("puts a group's interrupted messages in one batch again", async () => {
  const options = { perGroup: { concurrency: 3 }, maxCrashes: 9, batch: { size: 3, waitMs: HOUR } };
  const first = await open(options);
  expect(await first.after(first.mq.publishMany('q', inGroup('a1 a2 a3')))).toBe('a1+a2+a3');
  const next = await open(options, first.disk.after('kill'));
  expect(await next.after()).toBe('a1+a2+a3');
});

it.each([0, -9 * HOUR])('counts the starts from before a kill, with the clock set by %i ms', async (ms) => {
  const options = { perGroup: { concurrency: 9, rateLimit: { max: 2, perMs: HOUR } }, maxCrashes: 9 };
  const first = await open(options);
  expect(await first.after(first.mq.publishMany('q', inGroup('a1 a2 a3')))).toBe('a1 a2');
  await first.compact();
  const { after, clock } = await open(options, first.disk.after('kill'), START + ms);
  const advance = async (time: number) => {
    while (clock.step(time)) await new Promise(setImmediate);
  };
  expect([await after(), await after(advance(START + ms + HOUR - 1))]).toEqual(['', '']);
  expect(await after(advance(START + ms + HOUR))).toBe('a1 a2');
});

it('counts no start whose write failed, and starts it once the disk has room', async () => {
  const rateLimit = { max: 2, perMs: HOUR };
  const { mq, disk, clock, commit, after } = await open({
    rateLimit,
    perGroup: { concurrency: 9, rateLimit },
  });
  await mq.publishMany(
    'q',
    inGroup('a1 a2 a3').map((item) => ({ ...item, delayMs: 1000 })),
  );
  disk.onCall = (call) => (call === 'write' ? 'EIO' : undefined);
  while (clock.step(START + 1000));
  expect([await after(), await after(commit())]).toEqual(['', '']);
  disk.onCall = () => {};
  await commit();
  while (clock.step(START + 5000)) await quiet(disk);
  expect(await after()).toBe('a1 a2');
});

it('stores a change to a group that is made while the one before it is being synced', async () => {
  const disk = new SimDisk();
  const { mq, engine } = await openRig({ disk, fsync: 'always', queues: { q: {} } });
  cleanUp(() => engine.close());
  await mq.pause('q', { group: 'a' });
  const changes = [mq.setGroupLimits('q', 'a', { concurrency: 2 })];
  const write = disk.write.bind(disk);
  disk.write = (...args) => {
    disk.write = write;
    queueMicrotask(() => changes.push(mq.resume('q', { group: 'a' })));
    return write(...args);
  };
  await changes[0];
  await changes[1];
  const next = await open({}, disk.after('kill'));
  expect([changes.length, (await next.mq.stats('q', { group: 'a' })).paused]).toEqual([2, false]);
});
