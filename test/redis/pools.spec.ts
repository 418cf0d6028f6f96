import { expect, it } from '@jest/globals';
import { cleanUp, gate } from '../support/app.js';
import { HOUR, items } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';

describeWithRedis('pools and slots on Redis', (redis) => {
  it('take no message for a queue whose pool is full, so another instance gets it', async () => {
    const [busy, free] = [await redis.boot({ pools: { p: 1 } }), await redis.boot()];
    const [started, release] = [gate(), gate()];
    busy.mq.consume('slow', () => (started.open(), release.opened), { pool: 'p' });
    busy.mq.consume('q', () => {}, { pool: 'p' });
    await busy.mq.publish('slow', 1).then(() => started.opened);
    await busy.mq.publishMany('q', items(3));
    free.mq.consume('q', () => {});
    await free.seen('completed', 3);
    release.open();
    await busy.mq.idle();
    expect(busy.eventsOf('completed')).toMatchObject([{ queue: 'slow' }]);
  });

  it('fill the batches of a pool, and leave its slot free while one collects', async () => {
    const { mq, seen } = await redis.boot({ pools: { p: 1 } });
    const sizes: number[] = [];
    mq.consume('b', (batch) => void sizes.push(batch.length), {
      pool: 'p',
      batch: { size: 150, waitMs: HOUR },
    });
    mq.consume('q', () => {}, { pool: 'p' });
    await mq.publishMany('b', items(310));
    await seen('completed', 300);
    await mq.request('q', 1);
    await mq.publishMany('b', items(140));
    await seen('completed', 451);
    expect(sizes).toEqual([150, 150, 150]);
  });

  it.each([
    ['a queue', {}],
    ['batches', { batch: { size: 1, waitMs: 0 } }],
    ['a pool', { pool: 'p' }],
  ])('keep the other slot of %s in use while a retry waits for its stuck handler', async (_, options) => {
    const { mq, seen } = await redis.boot({ pools: { p: 2 } });
    const release = gate();
    cleanUp(release.open);
    let calls = 0;
    const settings = { concurrency: 2, timeoutMs: 20, backoff: () => 0, ...options };
    mq.consume('q', () => (calls++ === 0 ? release.opened : undefined), settings);
    await mq.publish('q', 'sticks');
    await seen('retrying');
    expect(await mq.stats('q')).toMatchObject({ ready: 1, running: 0 });
    await mq.request('q', 'other');
    expect(calls).toBe(2);
    release.open();
    await seen('completed', 2);
  });
});
