import { expect, it } from '@jest/globals';
import { gate, range, until } from '../support/app.js';
import { startInstance } from '../support/redis-instances.js';
import { describeWithRedis, ownServer } from '../support/redis.js';

const HOUR = 3_600_000;
const items = (count: number) => range(count).map((data) => ({ data }));
const sorted = (values: unknown[]) => (values as number[]).toSorted((a, b) => a - b);

describeWithRedis('processes that share Redis', (redis) => {
  const start = (leaseMs?: number) => startInstance({ url: redis.server.url, prefix: redis.prefix, leaseMs });

  it('share work, topics, claims and schedules among three', async () => {
    const three = await Promise.all(range(3).map(() => start()));
    const each = (target: string, ...args: unknown[]) =>
      Promise.all(three.map(({ call }) => call(target, ...args)));
    const all = (source: string) => three.flatMap(({ dataOf }) => dataOf(source));
    const { mq, topics } = await redis.boot({ queues: { work: {}, held: {} } });

    await each('app.consume', 'work', 'finish', 4);
    await mq.publishMany('work', items(600));
    await until(() => all('work').length >= 600);
    await mq.idle();
    expect(sorted(all('work'))).toEqual(range(600));

    await each('app.subscribe', 'live', 'order.*');
    await each('app.subscribe', 'durable', 'order.**', { durable: 'billing' });
    await Promise.all(range(100).map((i) => topics.publish('order.paid', i)));
    await until(() => all('live').length >= 300 && all('durable').length >= 100);
    await mq.idle();
    for (const { dataOf } of three) expect(dataOf('live')).toEqual(range(100));
    expect(sorted(all('durable'))).toEqual(range(100));

    const claims = (await each('app.claimAll', range(200).map(String))) as boolean[][];
    expect(range(200).map((i) => claims.filter((won) => won[i]).length)).toEqual(range(200).map(() => 1));

    await each('app.consume', 'cron', 'finish', 1);
    await each('mq.schedule', 'cron', 'tick', { cron: '* * * * * *' });
    await until(() => all('cron').length >= 2);
    await three[0].call('mq.unschedule', 'cron', 'tick');
    await mq.idle();
    const runs = three.flatMap(({ notes }) => notes.filter(({ source }) => source === 'cron'));
    expect(new Set(runs.map(({ id }) => id.split(':').at(-1))).size).toBe(runs.length);

    await each('app.consume', 'held', 'hang', 2);
    await mq.publishMany('held', items(10));
    await until(() => all('held').length >= 6);
    expect(three.map(({ dataOf }) => dataOf('held').length)).toEqual([2, 2, 2]);
    expect(await mq.stats('held')).toMatchObject({ running: 6, ready: 4 });
  });

  it("finish a killed instance's messages, and bury one that used up maxCrashes", async () => {
    const doomed = await start(500);
    const { mq, seen, eventsOf } = await redis.boot({ queues: { q: {}, fatal: {} } }, { leaseMs: 3000 });
    await mq.publishMany('q', items(5));
    const request = mq.request('fatal', 'x').catch((error) => error);
    await doomed.call('app.consume', 'q', 'hang', 3);
    await doomed.call('app.consume', 'fatal', 'hang', 1);
    await until(() => doomed.notes.length === 4);
    await doomed.kill();

    const handled: unknown[] = [];
    mq.consume('q', ({ data, attempt }) => void handled.push([data, attempt]));
    mq.consume('fatal', () => void handled.push('fatal'), { maxCrashes: 1 });
    await seen('dead');
    await mq.idle();
    expect(handled.sort()).toEqual(range(5).map((data) => [data, 1]));
    expect(eventsOf('dead')).toMatchObject([{ queue: 'fatal', reason: 'crashed' }]);
    expect(await mq.list('fatal', 'dead')).toMatchObject([{ reason: 'crashed', data: 'x' }]);
    expect(await request).toMatchObject({ code: 'HANDLER_CRASHED' });
    await mq.retryDead('fatal');
    await mq.idle();
    expect(handled.at(-1)).toBe('fatal');
  });

  it('keep a long handler its message, and take it from one that blocks past the lease', async () => {
    const other = await start(1500);
    const { mq, seen } = await redis.boot({ queues: { long: {}, blocked: {} } }, { leaseMs: 1500 });
    const [started, release] = [gate(), gate()];
    let starts = 0;
    mq.consume('long', () => (starts++, started.open(), release.opened), 2);
    await mq.publish('long', 1);
    await started.opened;
    const { id } = await mq.publish('blocked', 1);
    void other.call('app.consume', 'blocked', 'block', 1);
    await until(async () => (await mq.stats('blocked')).running === 1);

    mq.consume('blocked', () => 'second', { keepCompletedMs: HOUR });
    await seen('completed');
    // Its lease is the older, so it would have run out first.
    expect(await mq.stats('long')).toMatchObject({ running: 1, ready: 0 });
    release.open();
    await seen('completed', 2);
    expect(starts).toBe(1);
    expect(await mq.get('blocked', id)).toMatchObject({ state: 'completed', result: 'second' });
    other.unblock();
    expect(await other.close()).toBe(0);
    expect(other.notes).toHaveLength(1);
  });

  it('lose nothing in a rolling restart under load', async () => {
    const { mq, topics } = await redis.boot({ queues: { q: {} } });
    const join = async () => {
      const instance = await start();
      await instance.call('app.consume', 'q', 'finish', 8);
      await instance.call('app.subscribe', 'durable', 't', { durable: 'd', concurrency: 8 });
      return instance;
    };
    const instances = await Promise.all(range(3).map(join));
    let [published, rolling] = [0, true];
    const load = (async () => {
      for (; rolling; published++)
        await Promise.all([mq.publish('q', published), topics.publish('t', published)]);
    })();
    for (const old of instances.slice()) {
      await until(() => old.notes.length > 0);
      const [code, fresh] = await Promise.all([old.close(), join()]);
      expect(code).toBe(0);
      instances.push(fresh);
    }
    rolling = false;
    await load;
    await mq.idle();
    await Promise.all(instances.slice(3).map(({ close }) => close()));
    for (const source of ['q', 'durable']) {
      expect(sorted(instances.flatMap(({ dataOf }) => dataOf(source)))).toEqual(range(published));
    }
  }, 60_000);

  it('end by themselves after close(), though Redis is stopped or frozen', async () => {
    const codes = (['stop', 'freeze'] as const).map(async (fail) => {
      const server = await ownServer();
      const instance = await startInstance({ url: server.url }, { shutdown: { drainMs: 5, graceMs: 5 } });
      await instance.call('app.consume', 'q', 'hang', { concurrency: 2, rateLimit: { max: 1, perMs: HOUR } });
      await instance.call('app.consume', 'batch', 'hang', { batch: { size: 2, waitMs: HOUR } });
      await instance.call('mq.publish', 'batch', 1);
      await instance.call('mq.publishMany', 'q', items(2));
      await until(() => instance.notes.length === 1);
      await server[fail]();
      await instance.call('set.add', 'a');
      return instance.close();
    });
    expect(await Promise.all(codes)).toEqual([0, 0]);
  });
});
