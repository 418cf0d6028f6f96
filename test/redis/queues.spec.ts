import { expect, it, jest } from '@jest/globals';
import { Queue } from 'bullmq';
import { cleanUp, gate, range, until } from '../support/app.js';
import { RetryLater } from '../../lib/index.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const HOUR = 3_600_000;
const queues = { q: {} };

describeWithRedis('queues on Redis', (redis) => {
  it('refuse a payload that cannot be stored, also for live subscriptions', async () => {
    const { topics } = await redis.boot();
    await expect(topics.publish('t', { f() {} })).rejects.toMatchObject({ code: 'INVALID_PAYLOAD' });
  });

  it('leave no key behind for finished messages', async () => {
    const { mq, topics, app } = await redis.boot();
    const started = gate();
    mq.consume<string>(
      'q',
      ({ data, attempt, progress, signal }) => {
        progress(1);
        if (data === 'dies' || (data === 'retries' && attempt === 1)) throw new Error(data);
        if (data === 'later') throw new RetryLater(HOUR);
        if (data === 'hangs')
          return new Promise((end) => (signal.addEventListener('abort', end), started.open()));
      },
      { backoff: { delayMs: 0 } },
    );
    topics.subscribe('t', () => {}, { durable: 'd' });
    for (const data of ['dies', 'retries', 'later']) await mq.publish('q', data, { dedupeKey: data });
    await Promise.all([mq.request('q', 'asked', { priority: 3 }), topics.publish('t', 1)]);
    await mq.idle();
    const { id } = await mq.publish('q', 'hangs', { dedupeKey: 'k' });
    await started.opened;
    await mq.publish('q', 'newer', { dedupeKey: 'k', dedupe: 'latest' });
    await mq.cancel('q', id);
    await mq.schedule('q', 's', { cron: '0 0 1 1 *' });
    expect([await mq.unschedule('q', 's'), await mq.purge('q'), await mq.removeDead('q')]).toEqual([
      true,
      1,
      1,
    ]);
    await app.close();

    const keys = await clientOf(redis.server).keys(`{${redis.prefix}}*`);
    const perQueue = /:queue:[qd]:(id|meta|pc|stalled-check)$/;
    expect(keys.filter((key) => !perQueue.test(key)).sort()).toEqual(
      ['bindings', 'format', 'has-bindings', 'queues'].map((name) => `{${redis.prefix}}:${name}`),
    );
  });

  it('are queues that BullMQ can read', async () => {
    const { mq } = await redis.boot({ queues: { q: { attempts: 1, keepCompletedMs: HOUR } } });
    const [started, release] = [gate(), gate()];
    cleanUp(release.open);
    const ids = {} as Record<string, string>;
    for (const state of ['completed', 'failed', 'active', 'waiting-children', 'prioritized', 'delayed']) {
      const group = state === 'active' || state === 'waiting-children' ? 'g' : undefined;
      const delayMs = state === 'delayed' ? HOUR : undefined;
      ids[state] = (await mq.publish('q', { state }, { group, delayMs })).id;
    }
    mq.consume<{ state: string }>('q', async ({ data }) => {
      if (data.state === 'failed') throw new Error('no');
      if (data.state === 'active') await (started.open(), release.opened);
      return 'done';
    });
    await started.opened;
    const queue = new Queue('q', { connection: clientOf(redis.server), prefix: `{${redis.prefix}}:queue` });
    cleanUp(() => queue.close());
    for (const [state, id] of Object.entries(ids)) {
      const jobs = await queue.getJobs([state as 'active']);
      const delay = state === 'delayed' ? expect.closeTo(HOUR, -4) : 0;
      expect(jobs).toMatchObject([{ id, name: 'message', data: { state }, priority: 1001, delay }]);
      expect(await jobs[0].getState()).toBe(state);
    }
    expect(await queue.getJob(ids.completed)).toMatchObject({ returnvalue: 'done', attemptsMade: 1 });
    expect(await queue.getJob(ids.failed)).toMatchObject({ failedReason: '"no"', attemptsStarted: 1 });
    expect(await queue.getCountsPerPriority([1001])).toEqual({ 1001: 1 });
  });

  it('keep their order where the ids pass what BullMQ has room for', async () => {
    const { mq } = await redis.boot({ queues });
    const client = clientOf(redis.server);
    for (const [i, id] of [2 ** 31 - 2, 2 ** 32 - 2, 2 ** 40].entries()) {
      await client.set(`{${redis.prefix}}:queue:q:id`, id);
      await mq.publishMany(
        'q',
        [0, 1, 2].map((n) => ({ data: 3 * i + n })),
      );
    }
    await mq.publish('q', 'last', { priority: -1 });
    expect((await mq.list('q', 'ready')).map(({ data }) => data)).toEqual([...range(9), 'last']);
  });

  it("take no id that names another of the queue's keys", async () => {
    const { mq } = await redis.boot({ queues });
    await mq.publish('q', 1, { dedupeKey: '1' });
    await mq.schedule('q', 's', { cron: '0 0 1 1 *' });
    for (const id of ['meta', 'id', 'prioritized', 'de:1', 'repeat:s', '', '\ud800']) {
      expect([await mq.get('q', id), await mq.cancel('q', id), await mq.retryDead('q', id)]).toEqual([
        undefined,
        false,
        0,
      ]);
    }
  });

  it('send concurrent publishes in few round trips', async () => {
    const { mq } = await redis.boot({ queues });
    const client = clientOf(redis.server);
    await client.config('RESETSTAT');
    await Promise.all(range(64).map((i) => mq.publish('q', i)));
    expect(Number(/cmdstat_evalsha:calls=(\d+)/.exec(await client.info('commandstats'))![1])).toBeLessThan(8);
  });

  it('retry, remove and purge more messages than one operation takes', async () => {
    const { mq } = await redis.boot({ queues: { q: { concurrency: 500, attempts: 1 } } });
    const consumer = mq.consume('q', () => Promise.reject(1));
    await mq.publishMany(
      'q',
      range(1200).map((data) => ({ data })),
    );
    await mq.idle();
    await consumer.stop();
    expect([await mq.retryDead('q'), await mq.purge('q'), await mq.removeDead('q')]).toEqual([1200, 1200, 0]);
  });

  it('carry the largest payload, and the furthest delay', async () => {
    const { mq } = await redis.boot();
    const text = 'x'.repeat(16 * 1024 * 1024 - 2);
    mq.consume('q', ({ data }) => data === text);
    expect(await mq.request('q', text)).toBe(true);
    const { id } = await mq.publish('q', 1, { at: new Date(8.64e15) });
    await mq.idle();
    expect(await mq.get('q', id)).toMatchObject({ state: 'delayed', dueAt: 8.64e15 });
  });

  it('fire a run that was missed once, with the newest data, and plan the next', async () => {
    const schedule = { cron: '0 0 * * *', timezone: 'UTC' };
    const first = await redis.boot({ queues });
    await first.mq.schedule('q', 'daily', { ...schedule, data: 'old' });
    const [{ nextAt }] = await first.mq.schedules('q');
    await first.app.close();

    const now = jest.spyOn(Date, 'now').mockReturnValue(nextAt + 50 * HOUR);
    cleanUp(() => now.mockRestore());
    const { mq } = await redis.boot({ queues });
    await mq.schedule('q', 'daily', { ...schedule, data: 'old' });
    await mq.schedule('q', 'daily', { ...schedule, data: {} });
    expect(await mq.purge('q')).toBe(0);
    const seen: unknown[] = [];
    mq.consume('q', ({ data, publishedAt }) => void seen.push([data, publishedAt]));
    await mq.idle();
    expect(seen).toEqual([[{}, nextAt]]);
    expect(await mq.schedules('q')).toMatchObject([{ data: {}, nextAt: nextAt + 72 * HOUR }]);
  });

  it('skip the runs of a schedule while its last one waits for an attempt that counts', async () => {
    const { mq, eventsOf } = await redis.boot();
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now());
    cleanUp(() => now.mockRestore());
    let error: Error = new RetryLater(100 * HOUR);
    const options = {
      backoff: () => 100 * HOUR,
      rateLimit: { max: 3, perMs: HOUR },
      keepCompletedMs: Infinity,
    };
    mq.consume('q', () => Promise.reject(error), options);
    await mq.schedule('q', 's', { cron: '@every 1h' });
    async function passHours(count: number) {
      for (let i = 0; i < count; i++) {
        await mq.idle();
        now.mockReturnValue(Date.now() + HOUR);
        await mq.resume('q').then(() => mq.idle());
      }
    }
    await passHours(3);
    await mq.schedule('q', 's', { cron: '@every 59m' });
    await passHours(1);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 1, running: 0 });
    expect(await mq.list('q', 'completed')).toEqual([]);
    expect(eventsOf('retrying')).toHaveLength(1);

    error = new Error('counts');
    await mq.promote('q');
    await passHours(1);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 2 });
  });

  it('are counted without a look at each schedule, which would hold Redis up', async () => {
    const { mq } = await redis.boot({ queues: { q: { maxSize: 2 } } });
    await Promise.all(range(200).map((n) => mq.schedule('q', `s${n}`, { cron: '@every 1h' })));
    const client = clientOf(redis.server);
    await client.config('RESETSTAT');
    await mq.publishMany('q', [{ data: 1 }, { data: 2, delayMs: 2 * HOUR }]);
    expect(await mq.queues()).toMatchObject([{ ready: 1, delayed: 1 }]);
    expect(Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))![1])).toBeLessThan(200);
  });

  it('count a delayed message as ready once it is due, with no consumer to promote it', async () => {
    const { mq } = await redis.boot({ queues });
    const { id } = await mq.publish('q', 1, { delayMs: 20 });
    await until(async () => (await mq.stats('q')).ready === 1);
    expect(await mq.list('q', 'ready')).toMatchObject([{ id }]);
    expect([await mq.list('q', 'delayed'), await mq.purge('q')]).toEqual([[], 1]);
  });

  it('publish, go idle and close under fake timers', async () => {
    const { mq, app, set, eventsOf } = await redis.boot();
    jest.useFakeTimers();
    cleanUp(() => jest.useRealTimers());
    mq.consume('q', () => set.add('a'));
    await mq.publishMany('q', [{ data: 1 }, { data: 2, delayMs: HOUR }]);
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(1);
    jest.advanceTimersByTime(HOUR);
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(2);
    await app.close();
  });
});
