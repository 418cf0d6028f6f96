import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { setImmediate } from 'node:timers/promises';
import { PermanentError } from '../../lib/index.js';
import { gate, range, until } from '../support/app.js';
import { startInstance } from '../support/redis-instances.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const queues = { q: {} };
const inGroup = (...values: unknown[]) => values.map((data) => ({ data, group: 'g' }));

describeWithRedis('groups on Redis', (redis) => {
  const leftKeys = async () => {
    const keys = await clientOf(redis.server).keys(`{${redis.prefix}}:queue:*`);
    return keys.filter((key) => !/:(id|meta|pc|stalled-check)$/.test(key));
  };

  it.each([1, 2, 3])('run one at a time and in order on three instances (seed %i)', async (seed) => {
    const apps = await Promise.all(range(3).map(() => redis.boot({ queues })));
    const message = fc.record({
      group: fc.constantFrom('a', 'b c', 'd:1', '\ud800', '7'),
      priority: fc.integer({ min: -2, max: 2 }),
      delayMs: fc.constantFrom(0, 0, 0, 20),
      fate: fc.constantFrom('completes', 'completes', 'retries', 'dies', 'cancelled'),
    });
    const plan = fc.sample(message, { numRuns: 120, seed });
    const running = new Set<string>();
    const overlaps: number[] = [];
    const started: number[] = [];
    const handle = async ({ data, attempt }: { data: number; attempt: number }) => {
      const { group, fate } = plan[data];
      if (running.has(group)) overlaps.push(data);
      running.add(group);
      started.push(data);
      await setImmediate();
      running.delete(group);
      if (fate === 'dies') throw new PermanentError();
      if (fate === 'retries' && attempt === 1) throw new Error('again');
    };
    const options = { concurrency: 2, backoff: { delayMs: 2 }, keepDeadMs: 0 };
    for (const { mq } of apps.slice(1)) mq.consume('q', handle, options);
    const { mq } = apps[0];
    for (const [data, { fate, ...options }] of plan.entries()) {
      const { id } = await apps[data % 3].mq.publish('q', data, options);
      if (fate === 'cancelled') await mq.cancel('q', id);
    }
    await until(async () => {
      const { ready, delayed, running } = await mq.stats('q');
      return ready + delayed + running === 0;
    });
    await mq.idle();

    expect(overlaps).toEqual([]);
    const runs = { completes: 1, dies: 1, retries: 2, cancelled: 0 };
    const byGroup = (a: number, b: number) => plan[a].group.localeCompare(plan[b].group);
    expect(started.filter((i) => plan[i].fate !== 'cancelled').sort(byGroup)).toEqual(
      plan.flatMap(({ fate }, i) => range(runs[fate]).map(() => i)).sort(byGroup),
    );
    expect(await leftKeys()).toEqual([]);
  });

  it.each([
    ['times out for good', { timeoutMs: 20, attempts: 1 }, [1, 2]],
    ['times out and is retried', { timeoutMs: 20, backoff: { delayMs: 0 } }, [1, 1, 2]],
    ['is cancelled', {}, [1, 2]],
  ])("wait, past the lease, for another instance's handler that %s", async (fate, options, expected) => {
    const [a, b] = await Promise.all(range(2).map(() => redis.boot({ queues }, { leaseMs: 1000 })));
    const [started, release] = [gate(), gate()];
    const seen: unknown[] = [];
    const first = a.mq.consume('q', ({ data }) => (seen.push(data), started.open(), release.opened), options);
    const [{ id }] = await b.mq.publishMany('q', inGroup(1, 2));
    await started.opened;
    void first.stop();
    b.mq.consume('q', ({ data }) => void seen.push(data), 2);
    if (fate === 'is cancelled') await b.mq.cancel('q', id);
    await b.mq.request('q', 'other', { delayMs: 1500 });
    expect(seen.splice(1)).toEqual(['other']);
    release.open();
    await b.mq.idle();
    expect(seen).toEqual(expected);
    await b.mq.removeDead('q');
    expect(await leftKeys()).toEqual([]);
  });

  it("are not needed for a retry to wait for another instance's handler that timed out", async () => {
    const [a, b] = await Promise.all(range(2).map(() => redis.boot({ queues })));
    const release = gate();
    const first = a.mq.consume('q', () => release.opened, { timeoutMs: 20, backoff: { delayMs: 0 } });
    const { id } = await a.mq.publish('q', 'slow');
    await a.seen('retrying');
    void first.stop();
    b.mq.consume('q', () => {});
    await b.mq.request('q', 'behind it');
    expect(await b.mq.get('q', id)).toMatchObject({ state: 'ready' });
    release.open();
    await b.seen('completed', 2);
    expect(await leftKeys()).toEqual([]);
  });

  it.each([
    ['ran its first message', false, [1, 2, 3]],
    ['held it for a cancelled handler', true, [2, 3]],
  ])('go on in order when the instance that %s is killed', async (_, cancel, expected) => {
    const doomed = await startInstance({ url: redis.server.url, prefix: redis.prefix, leaseMs: 600 });
    const { mq, seen: emitted } = await redis.boot({ queues }, { leaseMs: 600 });
    const [{ id }] = await mq.publishMany('q', inGroup(1, 2, 3));
    await doomed.call('app.consume', 'q', 'hang', 3);
    await until(() => doomed.notes.length > 0);
    if (cancel) await mq.cancel('q', id);
    await doomed.kill();
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data), 3);
    await emitted('completed', expected.length);
    expect([doomed.dataOf('q'), seen]).toEqual([[1], expected]);
    expect(await leftKeys()).toEqual([]);
  });

  it('put a revived message behind one that runs, and before its retry', async () => {
    const { mq } = await redis.boot({ queues });
    const [log, release] = [[] as unknown[], gate()];
    const handle = async ({ data, attempt }: { data: unknown; attempt: number }) => {
      if (log.push(data) === 1) throw new PermanentError();
      if (data === 'new' && attempt === 1)
        await release.opened.then(() => Promise.reject(new Error('again')));
    };
    mq.consume('q', handle, { concurrency: 2, backoff: { delayMs: 0 } });
    await mq.publishMany('q', inGroup('old', 'new', 'newest'));
    await until(() => log.length === 2);
    await mq.retryDead('q');
    expect(await mq.stats('q')).toMatchObject({ running: 1, ready: 2 });
    release.open();
    await until(() => log.length === 5);
    expect(log).toEqual(['old', 'new', 'old', 'new', 'newest']);
  });

  it('start nothing while more messages are purged than one operation takes', async () => {
    const { mq } = await redis.boot();
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    await mq.publish('q', 'first', { group: 'g', delayMs: 3_600_000 });
    await mq.publishMany('q', inGroup(...range(2100)));
    expect(await mq.purge('q')).toBe(2101);
    await mq.idle();
    expect([seen, await leftKeys()]).toEqual([[], []]);
  });

  it('raise the format only when the first message with a group is stored', async () => {
    const { mq } = await redis.boot({ queues: { q: { maxSize: 1, whenFull: 'reject' } } });
    const format = () => clientOf(redis.server).get(`{${redis.prefix}}:format`);
    await mq.publish('q', 1);
    await expect(mq.publish('q', 2, { group: 'g' })).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    expect(await format()).toBe('1');
    await mq.purge('q');
    await mq.publish('q', 3, { group: 'g' });
    expect(await format()).toBe('2');
  });
});
