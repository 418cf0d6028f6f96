import { expect, it, jest } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { aborted, cleanUp, gate, range, until } from '../support/app.js';
import { HOUR, items } from '../support/messages.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

describeWithRedis('what Redis keeps', (redis) => {
  const keys = (pattern: string) => clientOf(redis.server).keys(`{${redis.prefix}}:${pattern}`);

  it('let Redis expire the keys of dedupeMs, should no instance be left', async () => {
    const { mq } = await redis.boot();
    mq.consume('q', () => {});
    await mq.publish('q', 1, { dedupeKey: 'k', dedupeMs: HOUR }).then(() => mq.idle());
    const client = clientOf(redis.server);
    const leftMs = await Promise.all((await keys('queue:q:taken*')).map((key) => client.pttl(key)));
    expect(leftMs.map((ms) => Math.round(ms / HOUR))).toEqual([1, 1]);
  });

  it('free the expired keys of dedupeMs, though a later one lasts', async () => {
    const { mq } = await redis.boot({}, { leaseMs: 300 });
    mq.consume('q', () => {}, 50);
    const keyed = range(100).map((n) => ({ data: n, dedupeKey: `${n}`, dedupeMs: n === 0 ? HOUR : 500 }));
    await mq.publishMany('q', keyed).then(() => mq.idle());
    const client = clientOf(redis.server);
    await until(async () => (await client.hlen(`{${redis.prefix}}:queue:q:takenBy`)) === 1);
    expect(await mq.publish('q', 0, { dedupeKey: '0' })).toEqual({ id: '1', duplicate: true });
  });

  it('keep the newest of many that complete in one step, and trim to a lower limit', async () => {
    const { mq } = await redis.boot({}, { leaseMs: 300 });
    const kept = async () => (await mq.list('q', 'completed')).map(({ data }) => data);
    const first = mq.consume('q', () => {}, { concurrency: 12, maxCompleted: 4 });
    await mq.publishMany('q', items(12));
    await mq.idle().then(() => first.stop());
    expect(await kept()).toEqual([8, 9, 10, 11]);
    mq.consume('q', () => {}, { maxCompleted: 1 });
    await until(async () => (await kept()).length === 1);
    expect(await kept()).toEqual([11]);
  });

  it('show no instance what has expired, though no consumer is left to remove it', async () => {
    const [worker, { mq }] = [await redis.boot(), await redis.boot({ queues: { q: {} } })];
    const options = { keepDeadMs: HOUR, keepCompletedMs: HOUR };
    worker.mq.consume('q', ({ data }) => data === 0 && Promise.reject(new PermanentError()), options);
    const [dead, completed] = await mq.publishMany('q', items(2));
    await worker.mq.idle().then(() => worker.app.close());
    const seen = async () => [
      (await mq.stats('q')).dead,
      (await mq.list('q', 'completed')).length,
      (await mq.get('q', dead.id))?.state,
      (await mq.get('q', completed.id))?.state,
    ];
    expect(await seen()).toEqual([1, 1, 'dead', 'completed']);
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + HOUR);
    cleanUp(() => now.mockRestore());
    expect([...(await seen()), await mq.retryDead('q')]).toEqual([0, 0, undefined, undefined, 0]);
  });

  it('go by the consumers that remain, though one that has left started last', async () => {
    const [fresh, old] = [await redis.boot(), await redis.boot()];
    fresh.mq.consume('q', () => {}, { keepCompletedMs: 3 * HOUR });
    await fresh.mq.request('q', 1);
    old.mq.consume('q', () => {}, { keepCompletedMs: HOUR });
    await old.mq.idle().then(() => old.app.close());
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 2 * HOUR);
    cleanUp(() => now.mockRestore());
    await until(async () => (await fresh.mq.list('q', 'completed')).length === 1);
    expect(await fresh.mq.get('q', '1')).toMatchObject({ state: 'completed' });
  });

  it('let a queue be removed that nothing declares, and that holds only what has expired', async () => {
    const [worker, { mq }] = [await redis.boot(), await redis.boot()];
    worker.mq.consume('q', () => {}, { keepCompletedMs: HOUR });
    await worker.mq.request('q', 1).then(() => worker.app.close());
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 2 * HOUR);
    cleanUp(() => now.mockRestore());
    expect(await mq.queues()).toMatchObject([{ name: 'q', declared: false }]);
    await mq.removeQueue('q');
    expect(await keys('queue:*')).toEqual([]);
  });

  it('remove a queue with all that it can hold, abort its handlers elsewhere, and leave no key', async () => {
    const [owner, worker] = [await redis.boot({ queues: { q: { maxSize: 2502 } } }), await redis.boot()];
    const { mq } = owner;
    const [started, reason] = [gate(), gate<unknown>()];
    const handle = ({ data, signal }: { data: unknown; signal: AbortSignal }) => {
      if (data === 'dies') throw new PermanentError();
      return data === 'runs' && (started.open(), aborted(signal).then(reason.open));
    };
    const rateLimit = { max: 3, perMs: HOUR };
    worker.topics.subscribe('t', handle, { durable: 'q', keepCompletedMs: HOUR, rateLimit });
    for (const data of ['dies', 'completes', 'runs']) {
      await mq.publish('q', data, { dedupeKey: data, dedupeMs: HOUR, group: 'g' });
    }
    await started.opened;
    await mq.publishMany('q', [
      ...items(1200, { group: 'g' }),
      ...items(1300),
      ...items(1, { delayMs: HOUR }),
    ]);
    await mq.schedule('q', 's', { cron: '@every 1h' });
    await mq.pause('q');
    const waiting = mq.request('q', 'waits for room').catch((error) => error.code);

    await mq.removeQueue('q');
    expect([await waiting, await reason.opened]).toMatchObject(['CANCELLED', { code: 'CANCELLED' }]);
    await owner.topics.publish('t', 1);
    await worker.app.close();
    expect([await mq.queues(), await keys('*:q*'), await keys('queue:*')]).toEqual([[], [], []]);
  });
});
