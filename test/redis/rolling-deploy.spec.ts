import { beforeAll, describe, expect, it } from '@jest/globals';
import type { QueueOptions } from '../../lib/index.js';
import { type Instance, pairsFrom, startRelease } from '../releases/support.js';
import { cleanUp, gate, range, until } from '../support/app.js';
import { describeWithRedis } from '../support/redis.js';

const HOUR = 3_600_000;

/** Notes each message's data, and answers with it. A message with the header `hang` runs until it is aborted. */
const consume = (instance: Instance, queue = 'q', options: QueueOptions = {}) =>
  instance.run(
    async ({ mq, note }, queue, options) => {
      mq.consume(
        queue,
        async ({ data, headers, signal }) => {
          note(data);
          if (!headers.hang) return data;
          await new Promise((resolve) => signal.addEventListener('abort', resolve));
          note(signal.reason.code);
        },
        options,
      );
      await mq.stats(queue);
    },
    queue,
    options,
  );

const noted = ({ notes }: Instance, count: number) => until(() => notes.length >= count);

describeWithRedis('a rolling deploy', (redis) => {
  const target = (leaseMs?: number) => ({ url: redis.server.url, prefix: redis.prefix, leaseMs });

  it('shares everything with instances of 0.1.0, which refuse to go on once a group is used', async () => {
    const old = await startRelease('0.1.0');
    await old.boot({ redis: target(), queues: { toNew: {} } });
    await old.run(async ({ mq, topics, note }) => {
      const noteAs = (source) => (message) => note([source, message.data]);
      mq.consume('toOld', noteAs('toOld'));
      topics.subscribe('t', noteAs('durable'), { durable: 'old' });
      topics.subscribe('t', noteAs('live'));
      await mq.stats('old');
    });
    const dataOf = (source: string) =>
      (old.notes as unknown[][]).filter((note) => note[0] === source).map((note) => note[1]);
    await old.mq.schedule('toNew', 'tick', { cron: '* * * * * *', data: 'tick' });
    await old.set.claim('old');

    const { mq, topics, set, logs } = await redis.boot({ queues: { toOld: { maxSize: 5 } } });
    const got: unknown[] = [];
    mq.consume('toNew', ({ data }) => (got.push(data), 'answer'));
    topics.subscribe('t', ({ data }) => void got.push(data), { durable: 'new' });
    // More than fit, and the old consumer tells nobody that it has made room.
    await Promise.all(range(7).map((data) => mq.publish('toOld', data)));
    await mq.request('toOld', 7);
    await mq.schedule('toOld', 'tick', { cron: '* * * * * *', data: 'tick' });
    expect(await old.mq.request('toNew', 'asked')).toBe('answer');
    await topics.publish('t', 'from new');
    await old.topics.publish('t', 'from old');
    const ticks = (all: unknown[]) => all.filter((data) => data === 'tick').length;
    await until(() => ticks(got) > 1 && ticks(dataOf('toOld')) > 1);
    await mq.idle();

    const both = ['from new', 'from old'];
    expect(got.filter((data) => data !== 'tick')).toEqual(['asked', ...both]);
    expect(dataOf('toOld').filter((data) => data !== 'tick')).toEqual(range(8));
    expect([dataOf('durable'), dataOf('live')]).toEqual([both, both]);
    expect([await set.claim('old'), await set.claim('new')]).toEqual([false, true]);
    await until(() => old.set.has('new'));
    await old.close();
    expect([old.logs, logs]).toEqual([[], []]);

    await mq.publish('toOld', 'grouped', { group: 'g' });
    await expect(old.boot({ redis: target() })).rejects.toThrow(
      /format version "2"\. Upgrade nestjs-tiny-mq/,
    );
  });

  it("tells a schedule's last run, whichever release made it", async () => {
    const old = await startRelease('0.2.0');
    await old.boot({ redis: target() });
    cleanUp(old.close);
    const { mq } = await redis.boot({ queues: { q: {} } });
    await mq.schedule('q', 's', { cron: '* * * * * *' });
    const ran = gate();
    const consumer = mq.consume('q', () => ran.open());
    await ran.opened;
    await consumer.stop();
    await old.run(({ mq, note }) => void mq.consume('q', ({ publishedAt }) => note(publishedAt)));
    await noted(old, 2);
    await old.mq.schedule('q', 's', { cron: '@every 1d' });
    await old.mq.idle();
    await until(async () => (await mq.schedules('q'))[0].lastAt === old.notes.at(-1));
    await mq.schedule('q', 's', { cron: '@every 2d' });
    expect(await mq.schedules('q')).toMatchObject([{ lastAt: old.notes.at(-1) }]);
  });

  describe.each(pairsFrom('0.2.0'))('in which %s publishes and %s consumes', (first, second) => {
    let publisher: Instance;
    let consumer: Instance;
    beforeAll(async () => {
      [publisher, consumer] = await Promise.all([startRelease(first), startRelease(second)]);
    });

    /** Gives the publisher's service. */
    async function bootBoth(q: QueueOptions = {}, leaseMs?: number) {
      for (const instance of [publisher, consumer]) {
        await instance.boot({ redis: target(leaseMs), queues: { q }, shutdown: { drainMs: 0, graceMs: 0 } });
        cleanUp(instance.close);
      }
      return publisher.mq;
    }

    it('keeps payloads, and the order of priorities, whichever of them published', async () => {
      const mq = await bootBoth();
      const rich = { text: 'é词😀\ud800"\\', date: new Date(0), big: 2n ** 70n, long: 'x'.repeat(300_000) };
      await mq.publish('q', 'low', { priority: -1000 });
      for (const i of range(6)) await (i % 3 === 2 ? consumer : publisher).mq.publish('q', i);
      await mq.publishMany('q', [
        { data: rich, headers: { a: '词' } },
        { data: 'high', priority: 1000 },
      ]);
      await consumer.mq.publish('q', 'high too', { priority: 1000 });
      await mq.publish('q', undefined);
      expect(await consumer.mq.list('q', 'ready')).toEqual(await mq.list('q', 'ready'));
      await consume(consumer);
      await noted(consumer, 11);
      expect(consumer.notes).toEqual(['high', 'high too', ...range(6), rich, undefined, 'low']);
      expect([publisher.logs, consumer.logs]).toEqual([[], []]);
    });

    it('wakes a waiting consumer for a delay, a promotion and the end of a pause', async () => {
      const mq = await bootBoth();
      await consume(consumer);
      const { id } = await mq.publish('q', 'promoted', { at: new Date(Date.now() + HOUR) });
      await mq.publish('q', 'delayed', { delayMs: 50 });
      await noted(consumer, 1);
      expect(await consumer.mq.get('q', id)).toMatchObject({ state: 'delayed' });
      expect(await mq.promote('q', id)).toBe(1);
      await mq.idle();
      await mq.pause('q');
      await mq.publish('q', 'resumed');
      expect(await consumer.mq.stats('q')).toMatchObject({ ready: 1, paused: true });
      await mq.resume('q');
      await noted(consumer, 3);
      expect(consumer.notes).toEqual(['delayed', 'promoted', 'resumed']);
    });

    it('lets groups take turns, and holds a group behind its delayed head', async () => {
      const mq = await bootBoth();
      const { id } = await mq.publish('q', 'c1', { group: 'c', delayMs: HOUR });
      await consumer.mq.publish('q', 'c2', { group: 'c', priority: 9 });
      for (const data of ['a1', 'a2', 'a3', 'b1', 'b2'])
        await mq.publish('q', data, { group: `${data[0]}:` });
      await consume(consumer);
      await noted(consumer, 5);
      await mq.idle();
      await mq.cancel('q', id);
      await noted(consumer, 6);
      expect(consumer.notes).toEqual(['a1', 'b1', 'a2', 'b2', 'a3', 'c2']);
    });

    it('runs each message once, and a group in order, while both consume', async () => {
      const mq = await bootBoth();
      for (const instance of [publisher, consumer]) {
        await instance.run(({ mq, note }) => {
          // This clock is the same in every process.
          mq.consume('q', ({ data }) => note({ data, at: process.hrtime.bigint() }), 2);
        });
      }
      const items = range(200).map((data) => ({ data, group: data % 5 ? `g${data % 5}` : undefined }));
      await mq.publishMany('q', items.slice(0, 100));
      await consumer.mq.publishMany('q', items.slice(100));
      const starts = () => [...publisher.notes, ...consumer.notes] as { data: number; at: bigint }[];
      await until(() => starts().length >= 200);
      await mq.idle();
      const order = starts()
        .sort((a, b) => Number(a.at - b.at))
        .map(({ data }) => data);
      expect(order.toSorted((a, b) => a - b)).toEqual(range(200));
      for (const group of [1, 2, 3, 4]) {
        expect(order.filter((data) => data % 5 === group)).toEqual(range(40).map((i) => 5 * i + group));
      }
      expect([publisher.logs, consumer.logs]).toEqual([[], []]);
    });

    it('shares dedupe keys, frees them at the end, and holds them for dedupeMs', async () => {
      const mq = await bootBoth();
      const plain = await mq.publish('q', 'plain', { dedupeKey: 'k:1' });
      const held = await mq.publish('q', 'held', { dedupeKey: 'k:2', dedupeMs: HOUR });
      const repeat = (dedupeKey: string) => consumer.mq.publish('q', 'repeat', { dedupeKey, delayMs: HOUR });
      expect(await repeat('k:1')).toEqual({ id: plain.id, duplicate: true });
      await consume(consumer);
      await noted(consumer, 2);
      await mq.idle();
      expect(await repeat('k:2')).toEqual({ id: held.id, duplicate: true });
      expect(await mq.publish('q', 0, { dedupeKey: 'k:2' })).toEqual({ id: held.id, duplicate: true });
      expect(await repeat('k:1')).toMatchObject({ duplicate: false });
      expect(consumer.notes).toEqual(['plain', 'held']);
    });

    it("replaces the data of a waiting and of a running message with 'latest'", async () => {
      const mq = await bootBoth();
      await consumer.mq.publish('q', 1, { dedupeKey: 'k' });
      await mq.publish('q', 2, { dedupeKey: 'k', dedupe: 'latest' });
      await consumer.run(({ mq, note }) => {
        const finish = new Promise((resolve) => (globalThis.finish = resolve));
        mq.consume('q', ({ data }) => (note(data), finish));
      });
      await noted(consumer, 1);
      await mq.publish('q', 3, { dedupeKey: 'k', dedupe: 'latest' });
      await consumer.run(() => globalThis.finish());
      await noted(consumer, 2);
      expect(consumer.notes).toEqual([2, 3]);
    });

    it("retries by the publisher's attempts, goes on with the other's count, and retries the dead", async () => {
      const mq = await bootBoth({ attempts: 1 });
      const fail = (instance: Instance, waitMs: number) =>
        instance.run(({ mq, note }, waitMs) => {
          const handler = ({ attempt }) => (note(attempt), Promise.reject(new Error(`no ${attempt}`)));
          globalThis.consumer = mq.consume('q', handler, { backoff: () => waitMs });
        }, waitMs);
      const { id } = await mq.publish('q', 1, { attempts: 3 });
      await fail(publisher, HOUR);
      await until(async () => (await mq.stats('q')).delayed);
      await publisher.run(() => globalThis.consumer.stop());
      expect(await consumer.mq.get('q', id)).toMatchObject({ attempt: 1, lastError: { message: 'no 1' } });

      await fail(consumer, 1);
      await mq.promote('q');
      await until(async () => (await mq.stats('q')).dead);
      expect(await mq.get('q', id)).toMatchObject({
        attempt: 3,
        reason: 'failed',
        error: { message: 'no 3' },
      });
      expect(await mq.retryDead('q')).toBe(1);
      await noted(consumer, 5);
      expect(consumer.notes).toEqual([2, 3, 1, 2, 3]);
    });

    it('answers a request with the result or the error, and is followed by watch', async () => {
      const mq = await bootBoth();
      const { id } = await mq.publish('q', 'watched');
      await publisher.run(({ mq, note }, id) => {
        mq.watch('q', id).subscribe(({ state, progress, result }) => note([state, progress, result]));
      }, id);
      await noted(publisher, 1);
      await consumer.run(({ mq, tiny }) => {
        const finish = new Promise((resolve) => (globalThis.finish = resolve));
        mq.consume('q', async ({ data, progress }) => {
          if (data === 'bad') throw new tiny.PermanentError('No good');
          progress(50);
          await finish;
          return [data, 1n];
        });
      });
      await until(() => publisher.notes.some((note) => note![1] === 50));
      expect(publisher.notes.at(-1)).toEqual(['running', 50, undefined]);
      await consumer.run(() => globalThis.finish());
      await until(() => publisher.notes.at(-1)![0] === 'completed');
      expect(publisher.notes.at(-1)).toEqual(['completed', 50, ['watched', 1n]]);
      expect(await mq.request('q', 'asked')).toEqual(['asked', 1n]);
      await expect(mq.request('q', 'bad')).rejects.toMatchObject({ message: 'No good' });
    });

    it('cancels a running message, purges, and makes room for a publisher that waits', async () => {
      const mq = await bootBoth({ maxSize: 2 });
      await consumer.mq.publishMany('q', [
        { data: 'purged', group: 'g' },
        { data: 'purged', delayMs: HOUR },
      ]);
      expect(await mq.purge('q')).toBe(2);
      const { id } = await mq.publish('q', 'hung', { group: 'g', headers: { hang: 'yes' } });
      const published = Promise.all(range(4).map((data) => mq.publish('q', data, { group: 'g' })));
      await consume(consumer);
      await noted(consumer, 1);
      expect(await mq.cancel('q', id)).toBe(true);
      await published;
      await noted(consumer, 6);
      expect(consumer.notes).toEqual(['hung', 'CANCELLED', ...range(4)]);
    });

    it('delivers topics, runs schedules and shares sets', async () => {
      const mq = await bootBoth();
      await consumer.run(async ({ mq, topics, note }) => {
        topics.subscribe('live.*', ({ data }) => note(data));
        topics.subscribe('durable.*', ({ data }) => note(data), { durable: 'audit' });
        await mq.stats('audit');
      });
      await publisher.topics.publish('live.a', 'live');
      await publisher.topics.publish('durable.a', 'durable');
      await consume(consumer);
      await mq.schedule('q', 's', { cron: '@every 1s', data: 'tick' });
      await until(() => new Set(consumer.notes).size === 3);
      expect(consumer.notes.filter((data) => data !== 'tick').sort()).toEqual(['durable', 'live']);
      expect([await publisher.set.claim('a'), await consumer.set.claim('a')]).toEqual([true, false]);
    });

    it('neither doubles nor loses a run of a schedule as one takes over from the other', async () => {
      const mq = await bootBoth();
      const start = (instance: Instance) =>
        instance.run(({ mq, note }) => {
          globalThis.consumer = mq.consume('q', ({ publishedAt }) => note(publishedAt));
        });
      const times = () => ([...publisher.notes, ...consumer.notes] as number[]).sort();
      await start(publisher);
      await mq.schedule('q', 's', { cron: '* * * * * *' });
      await until(() => times().length >= 1);
      await start(consumer);
      await until(() => times().length >= 3);
      await publisher.run(() => globalThis.consumer.stop());
      await noted(consumer, consumer.notes.length + 1);
      expect(times()).toEqual(times().map((_, i) => times()[0] + 1000 * i));
      expect([publisher.logs, consumer.logs]).toEqual([[], []]);
    });

    it('takes over the running messages of a killed instance, and keeps their group in order', async () => {
      const leaseMs = 500;
      const doomed = await startRelease(first);
      await doomed.boot({ redis: target(leaseMs) });
      const mq = await bootBoth({}, leaseMs);
      await doomed.run(({ mq, note }) => {
        mq.consume('q', ({ data }) => new Promise(() => note(data)), 5);
      });
      await doomed.mq.publishMany('q', [
        { data: 'g1', group: 'g' },
        { data: 'g2', group: 'g' },
        { data: 'lone' },
      ]);
      await noted(doomed, 2);
      await doomed.kill();
      await consume(consumer);
      await noted(consumer, 3);
      await mq.idle();
      expect(consumer.notes.filter((data) => data !== 'lone')).toEqual(['g1', 'g2']);
      expect(await mq.stats('q')).toMatchObject({ ready: 0, running: 0, dead: 0 });
    });
  });
});
