import { expect, it } from '@jest/globals';
import { range } from '../support/app.js';
import { openQueue } from '../support/open-queue.js';
import { DAY, quiet } from '../support/rig.js';
import { seededRandom } from '../support/sim-disk.js';

it('a watcher hears neither of a start nor of data that a full disk refused', async () => {
  const { disk, mq, commit, advance } = await openQueue();
  const latest = { dedupeKey: 'k', dedupe: 'latest' as const };
  const seen: string[] = [];
  const { id } = await mq.publish('q', 'good', latest);
  mq.watch('q', id).subscribe(({ state, data }) => seen.push(`${state} ${data}`));
  disk.full = true;
  await expect(mq.publish('q', 'refused', latest)).rejects.toMatchObject({ code: 'STORAGE' });
  mq.consume('q', () => {});
  for (let i = 0; i < 3; i++) await commit();
  disk.full = false;
  await commit().then(() => advance(1000));
  expect(seen).toEqual(['ready good', 'running good', 'completed good']);
});

it('no power cut keeps a completion and loses the key that it holds', async () => {
  const { disk, mq, sync } = await openQueue();
  const held = { dedupeKey: 'k', dedupeMs: DAY };
  await mq.publish('q', 1, held);
  await sync();
  mq.consume('q', () => {});
  await quiet(disk);
  for (let seed = 0; seed < 40; seed++) {
    const next = await openQueue(disk.after('holes', seededRandom(seed)));
    expect(await next.mq.publish('q', 2, held)).toMatchObject({ duplicate: true });
  }
});

it('a long purge that a full disk rejects has taken effect for every message', async () => {
  const { mq, disk, commit } = await openQueue();
  await mq.publishMany(
    'q',
    range(5000).map((data) => ({ data })),
  );
  disk.full = true;
  await expect(mq.purge('q')).rejects.toMatchObject({ code: 'STORAGE' });
  disk.full = false;
  await commit();
  expect(await (await openQueue(disk.after('kill'))).messages()).toEqual([]);
});

it("a 'latest' publish that a full disk rejects leaves the message due at its old time", async () => {
  const { mq, disk, commit, advance } = await openQueue();
  await mq.publish('q', 'old', { dedupeKey: 'k', delayMs: 500 });
  disk.full = true;
  await expect(mq.publish('q', 'new', { dedupeKey: 'k', dedupe: 'latest', delayMs: DAY })).rejects.toThrow();
  disk.full = false;
  await commit().then(() => advance(500));
  expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'old' }]);
});
