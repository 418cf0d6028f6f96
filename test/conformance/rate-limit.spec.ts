import { expect, it } from '@jest/globals';
import { RetryLater } from '../../lib/index.js';
import { gate } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('rate limit', ({ boot, persistent }) => {
  it('starts no more than the rate limit allows', async () => {
    const { mq, seen } = await boot();
    const starts: number[] = [];
    const before = Date.now();
    mq.consume('q', () => void starts.push(Date.now()), {
      concurrency: 10,
      rateLimit: { max: 3, perMs: 60 },
    });
    await mq.publishMany('q', items(7));
    await seen('completed', 7);
    expect(starts[3] - before).toBeGreaterThanOrEqual(59);
    expect(starts[6] - before).toBeGreaterThanOrEqual(118);
  });

  it('does not hold idle() or close() for a long rate limit', async () => {
    const { mq, app, eventsOf } = await boot({ shutdown: { drainMs: 60_000 } });
    mq.consume('q', () => {}, { rateLimit: { max: 2, perMs: HOUR } });
    await mq.publishMany('q', items(5));
    await mq.idle();
    expect((await mq.stats('q')).ready).toBe(3);
    await app.close();
    expect(eventsOf('completed')).toHaveLength(2);
  });

  it('keeps to a rate limit whose window never ends', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume('q', () => {}, { rateLimit: { max: 2, perMs: Number.MAX_VALUE } });
    await mq.publishMany('q', items(3));
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(2);
  });

  it('counts each message of a batch against the rate limit', async () => {
    const { mq, seen } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', items(9));
    const sizes: number[] = [];
    const options = { batch: { size: 3, waitMs: 100 }, rateLimit: { max: 4, perMs: HOUR } };
    mq.consume('q', (messages) => void sizes.push(messages.length), options);
    await seen('completed', 4);
    await mq.idle();
    expect(sizes).toEqual([3, 1]);
  });

  it('starts nothing from the queue until a RetryLater with wholeQueue is over', async () => {
    const { mq, seen } = await boot();
    const starts: number[] = [];
    mq.consume('q', () => {
      if (starts.push(Date.now()) === 1) throw new RetryLater(80, { wholeQueue: true });
    });
    await mq.publishMany('q', items(3));
    await seen('completed', 3);
    expect(starts[1] - starts[0]).toBeGreaterThanOrEqual(80);
  });

  it('keeps such a hold through a cancel and a restart, until all is promoted', async () => {
    let { app, mq, seen } = await boot();
    const hold = () => Promise.reject(new RetryLater(HOUR, { wholeQueue: true }));
    const consumer = mq.consume('q', hold, { batch: { size: 1, waitMs: 0 } });
    const [{ id }] = await mq.publishMany('q', items(3));
    await seen('retrying').then(() => consumer.stop());
    await mq.cancel('q', id);
    if (persistent) ({ app, mq, seen } = await app.close().then(() => boot()));
    mq.consume('q', () => {});
    await mq.idle();
    expect(await mq.stats('q')).toMatchObject({ ready: 2, paused: false });
    await mq.promote('q');
    await seen('completed', 2);
    await app.close();
  });

  it('logs one line for such a hold, however many running handlers ask for it', async () => {
    const { mq, seen, infos } = await boot();
    const all = gate();
    let started = 0;
    const handle = async () => {
      if (++started === 4) all.open();
      await all.opened;
      throw new RetryLater(HOUR, { wholeQueue: true });
    };
    const holds = () => infos.filter((line) => line.includes('holds queue'));
    mq.consume('q', handle, 4);
    await mq.publishMany('q', items(4));
    await seen('retrying', 4);
    expect(holds()).toHaveLength(1);
    await mq.purge('q');
    await mq.promote('q');
    await mq.publish('q', 'next');
    await seen('retrying', 5);
    expect(holds()).toHaveLength(2);
  });

  it('never shortens such a hold', async () => {
    const { mq, seen, eventsOf } = await boot();
    const both = gate();
    const handle = async ({ data }) => {
      if (data === 1) both.open();
      await (data === 0 ? both.opened : seen('retrying'));
      throw new RetryLater(data === 0 ? HOUR : 0, { wholeQueue: true });
    };
    mq.consume('q', handle, 2);
    await mq.publishMany('q', items(2));
    await seen('retrying', 2);
    await mq.idle();
    expect(eventsOf('retrying')).toHaveLength(2);
  });
});
