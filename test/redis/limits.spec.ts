import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import { type MqService, type QueueOptions, RetryLater } from '../../lib/index.js';
import { type Instance, PRESENT, startRelease } from '../releases/support.js';
import { cleanUp, gate, range, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { Proxy } from '../support/proxy.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

/** The start or the end of a handler's call. Its clock is the same in every process. */
interface Note {
  change: 1 | -1;
  at: bigint;
  messages: { data: string; group?: string }[];
}

/** A payload's letter is its group. */
const named = (names: string) => names.split(' ').map((data) => ({ data, group: /^[a-z]/.exec(data)?.[0] }));
const notesOf = (instances: Instance[]) =>
  instances.flatMap(({ notes }) => notes as Note[]).sort((a, b) => Number(a.at - b.at));
const startsOf = (instances: Instance[]) =>
  notesOf(instances).flatMap(({ change, messages }) => (change > 0 ? messages.map(({ data }) => data) : []));

function peakOf(notes: Note[], weigh: (note: Note) => number) {
  let running = 0;
  return Math.max(...notes.map((note) => (running += note.change * weigh(note))));
}

/** Its handlers wait for `end`, unless their messages have a header that says what else to do. */
const consume = (instance: Instance, options: QueueOptions) =>
  instance.run(async ({ mq, note, tiny }, options) => {
    const waiting = (globalThis.waiting ??= new Map());
    const handle = async (given) => {
      const all = [given].flat();
      const [{ data, headers, attempt, postponed, signal }] = all;
      const messages = all.map(({ data, group }) => ({ data, group }));
      note({ change: 1, at: process.hrtime.bigint(), messages });
      if (!headers.does) await new Promise((resolve) => waiting.set(data, resolve));
      if (headers.does === 'overrun' && attempt === 1) {
        await new Promise((resolve) => signal.addEventListener('abort', resolve));
      }
      if (headers.does) await new Promise((resolve) => setTimeout(resolve, signal.aborted ? 30 : 3));
      note({ change: -1, at: process.hrtime.bigint(), messages });
      if (headers.does === 'fail' && attempt === 1) throw new Error('Once more');
      if (headers.does === 'hold' && postponed === 0) throw new tiny.RetryLater(10, { wholeGroup: true });
    };
    globalThis.consumer = mq.consume('q', handle, options);
    await mq.stats('q');
  }, options);

/** Ends these calls, or all, wherever they run. */
const end = (instances: Instance[], names?: string) =>
  Promise.all(
    instances.map(({ run }) =>
      run((_, names) => {
        for (const name of names?.split(' ') ?? globalThis.waiting?.keys() ?? [])
          globalThis.waiting?.get(name)?.();
      }, names),
    ),
  );

/** Lets the running handlers go on. */
const stop = (instance: Instance) => instance.run(() => void globalThis.consumer.stop());

describeWithRedis('limits over three processes', (redis) => {
  let three: Instance[];
  beforeAll(async () => void (three = await Promise.all(range(3).map(() => startRelease(PRESENT)))));

  const bootOn = (instance: Instance, leaseMs?: number) =>
    instance.boot({
      redis: { url: redis.server.url, prefix: redis.prefix, leaseMs },
      queues: { q: {} },
      pools: { pool: 2 },
      shutdown: { drainMs: 0, graceMs: 0 },
    });

  /** Gives the service of a fourth instance, which consumes nothing. */
  async function bootAll(options?: QueueOptions, leaseMs?: number) {
    for (const instance of three) {
      await bootOn(instance, leaseMs);
      cleanUp(() => end([instance]).then(instance.close));
      if (options) await consume(instance, options);
    }
    return (await redis.boot({ queues: { q: {} } }, { leaseMs })).mq;
  }

  /** Waits for so many starts, gives every instance the chance of one more, and tells how many run. */
  async function runningAfter(mq: MqService, starts: number, instances = three) {
    await until(() => startsOf(instances).length >= starts);
    for (let round = 0; round < 3; round++) await Promise.all(three.map(({ mq }) => mq.stats('q')));
    expect(startsOf(instances)).toHaveLength(starts);
    return (await mq.stats('q')).running;
  }

  it.each<[string, QueueOptions]>([
    ['single messages', {}],
    ['a pool', { pool: 'pool' }],
    ['batches', { batch: { size: 3, waitMs: 5 } }],
  ])('hold for %s, with priorities, retries, holds, timeouts and cancel', async (_, options) => {
    const limits = { totalConcurrency: 4, perGroup: { concurrency: 2 } };
    const mq = await bootAll({
      ...limits,
      ...options,
      attempts: 99,
      backoff: { delayMs: 1 },
      timeoutMs: 150,
    });
    const manners = ['finish', 'fail', 'finish', 'hold', 'finish', 'finish', 'finish'];
    const items = range(150).map((i) => ({
      data: `${i}`,
      group: [undefined, 'a', 'b', 'a', 'c'][i % 5],
      priority: i % 3,
      headers: { does: i % 19 === 0 ? 'overrun' : manners[i % 7] },
    }));
    const results = await mq.publishMany('q', items);
    const cancelled = new Set<unknown>();
    await until(async () => {
      const [first] = cancelled.size < 15 ? await mq.list('q', 'running') : [];
      if (first && (await mq.cancel('q', first.id))) cancelled.add(first.data);
      const { ready, delayed, running } = await mq.stats('q');
      return ready + delayed + running === 0;
    });
    await mq.idle();
    await Promise.all(three.map(({ mq }) => mq.stats('q')));

    const notes = notesOf(three);
    expect(new Set([...startsOf(three), ...cancelled]).size).toBe(results.length);
    expect(peakOf(notes, () => 1)).toBeLessThanOrEqual(4);
    for (const name of 'abc') {
      const ofGroup = ({ messages }: Note) => messages.filter(({ group }) => group === name).length;
      expect(peakOf(notes, ofGroup)).toBeLessThanOrEqual(2);
    }
    expect(await mq.stats('q')).toMatchObject({ dead: 0 });
  });

  it('share the windows of the queue and of a group', async () => {
    const perMs = 100;
    const mq = await bootAll({
      concurrency: 9,
      rateLimit: { max: 6, perMs },
      perGroup: { concurrency: 9, rateLimit: { max: 2, perMs } },
    });
    const began = process.hrtime.bigint();
    const headers = { does: 'finish' };
    await mq.publishMany(
      'q',
      range(30).map((i) => ({ data: `${i}`, group: i % 3 ? undefined : 'a', headers })),
    );
    await until(() => startsOf(three).length === 30);
    // A handler may begin late, but none early. Redis counts in whole milliseconds.
    const early = (starts: Note[], max: number) =>
      starts.filter(({ at }, i) => Number(at - began) / 1e6 < Math.floor(i / max) * perMs - 2);
    const starts = notesOf(three).filter(({ change }) => change > 0);
    const ofGroup = starts.filter(({ messages }) => messages[0].group);
    expect([early(starts, 6), early(ofGroup, 2)]).toEqual([[], []]);
  });

  it('give a freed slot to another instance, and that of a cancelled handler once it has ended', async () => {
    const [a, b, c] = three;
    const mq = await bootAll();
    await consume(a, { totalConcurrency: 2 });
    const [{ id }] = await mq.publishMany('q', named('1 2 3 4 5'));
    expect(await runningAfter(mq, 2)).toBe(2);
    for (const other of [b, c]) await consume(other, { totalConcurrency: 2 });
    await stop(a);
    await mq.cancel('q', id);
    expect(await runningAfter(mq, 2)).toBe(1);
    await end([a], '2');
    expect(await runningAfter(mq, 3)).toBe(1);
    await end([a], '1');
    expect([await runningAfter(mq, 4), startsOf([b, c])]).toEqual([2, ['3', '4']]);
  });

  it.each<[string, QueueOptions]>([
    ['single messages', {}],
    ['batches', { batch: { size: 1, waitMs: 0 } }],
  ])("get a killed instance's slots back, and still count its starts, for %s", async (_, more) => {
    const rateLimit = { max: 7, perMs: HOUR };
    const options = { totalConcurrency: 3, perGroup: { concurrency: 2 }, rateLimit, ...more };
    const [doomed, mq] = await Promise.all([startRelease(PRESENT), bootAll(undefined, 1000)]);
    await bootOn(doomed, 1000).then(() => consume(doomed, options));
    const results = await mq.publishMany('q', named('a1 1 a2 a3 a4 a5 a6'));
    await until(() => doomed.notes.length === 3);
    // Only its pin is left of this one.
    await mq.cancel('q', results[1].id);
    for (const instance of three) await consume(instance, options);
    expect(await runningAfter(mq, 0)).toBe(2);
    await doomed.kill();
    expect([await runningAfter(mq, 2), startsOf(three).sort()]).toEqual([2, ['a1', 'a2']]);
    await mq.publishMany('q', named('2 3 4'));
    expect(await runningAfter(mq, 3)).toBe(3);
    await end(three, startsOf(three).join(' '));
    expect(await runningAfter(mq, 4)).toBe(1);
  });

  const HIGH = 50;
  it.each<[string, (limit: number) => QueueOptions, string | undefined]>([
    ['totalConcurrency', (totalConcurrency) => ({ totalConcurrency }), undefined],
    ['perGroup.concurrency', (concurrency) => ({ perGroup: { concurrency } }), 'a'],
  ])('follow a rolling deploy that adds, raises, lowers and removes %s', async (_, limit, group) => {
    const none = { concurrency: 1 };
    const mq = await bootAll(none);
    const deploy = (instance: Instance, options: QueueOptions) =>
      stop(instance).then(() => consume(instance, { ...options, concurrency: HIGH }));
    const [a, b, c] = three;
    await mq.publishMany(
      'q',
      range(20).map((i) => ({ data: `${i}`, group })),
    );
    const before = group ? 1 : 3;
    expect(await runningAfter(mq, before)).toBe(before);
    await deploy(a, limit(4));
    expect(await runningAfter(mq, 4)).toBe(4);
    await deploy(b, limit(4)).then(() => deploy(c, limit(6)));
    expect(await runningAfter(mq, 6)).toBe(6);
    await deploy(a, limit(2));
    await end(three, '0 1 2');
    await until(async () => (await mq.stats('q')).running <= 3);
    expect(await runningAfter(mq, 6)).toBe(3);
    await end(three, '3 4');
    expect(await runningAfter(mq, 7)).toBe(2);
    await deploy(b, none);
    // Without perGroup, a group is back in strict order.
    if (group) await end(three, startsOf(three).join(' '));
    expect(await runningAfter(mq, group ? 8 : 20)).toBe(group ? 1 : 15);
  });

  it.each<[string, (max: number) => QueueOptions]>([
    ['rateLimit', (max) => ({ rateLimit: { max, perMs: HOUR } })],
    ['perGroup.rateLimit', (max) => ({ perGroup: { rateLimit: { max, perMs: HOUR } } })],
  ])('follow a rolling deploy that adds, raises, lowers and removes %s', async (_, limit) => {
    const mq = await bootAll({});
    const deploy = (instance: Instance, options: QueueOptions) =>
      stop(instance).then(() => consume(instance, options));
    const [a, b, c] = three;
    const publish = (count: number) =>
      mq.publishMany('q', Array(count).fill({ data: '', group: 'a', headers: { does: 'finish' } }));
    await deploy(a, limit(3)).then(() => publish(2));
    await runningAfter(mq, 2);
    await deploy(b, limit(1)).then(() => publish(8));
    await runningAfter(mq, 2);
    await deploy(c, limit(5));
    await runningAfter(mq, 5);
    await deploy(a, {});
    await runningAfter(mq, 10);
  });

  it('let no runs of a schedule overlap, even if one is cancelled and goes on', async () => {
    const mq = await bootAll({ schedule: { cron: '* * * * * *', data: 'tick' } });
    const nextHasWaited = () => until(async () => (await mq.list('q', 'delayed')).length > 0);
    await nextHasWaited();
    const [{ id }] = await mq.list('q', 'running');
    await mq.cancel('q', id);
    await mq.promote('q').then(nextHasWaited);
    expect(await runningAfter(mq, 1)).toBe(0);
    await end(three);
    await runningAfter(mq, 2);
  }, 15_000);
});

describeWithRedis('limits on Redis', (redis) => {
  it.each(['take', 'admit', 'settle'])('hold and go on when the answer to %s is lost', async (op) => {
    const proxy = await Proxy.to(redis.server.port);
    const { mq } = await redis.boot({}, { url: proxy.url });
    const other = await redis.boot({ queues: { q: {} } });
    let [running, peak] = [0, 0];
    const handled = new Set<unknown>();
    const handle = async (messages) => {
      peak = Math.max(peak, ++running);
      await other.mq.stats('q');
      for (const { data } of messages) handled.add(data);
      running--;
    };
    const options = { totalConcurrency: 1, perGroup: { concurrency: 3 }, batch: { size: 2, waitMs: 0 } };
    mq.consume('q', handle, options);
    await mq.idle();
    proxy.cutAt(`"op":"${op}"`);
    await other.mq.publishMany('q', named('a1 a2 a3 a4 1 2'));
    await until(() => handled.size === 6);
    expect(peak).toBe(1);
  });

  it('count a message that waits behind a suspect when it starts', async () => {
    const { mq } = await redis.boot({ queues: { q: {} } });
    const [, suspect] = await mq.publishMany('q', named('1 2 3'));
    const client = clientOf(redis.server);
    await client.hset(`{${redis.prefix}}:queue:q:${suspect.id}`, 'stc', 2);
    const starts: number[] = [];
    const note = () => void starts.push(Date.now());
    mq.consume('q', note, { concurrency: 3, rateLimit: { max: 3, perMs: 900 } });
    // Longer than perMs, as a suspect waits for a second.
    await mq.publishMany('q', named('4 5 6'));
    await until(() => starts.length === 6);
    expect(starts.slice(3).filter((at, i) => at - starts[i] < 450)).toEqual([]);
  });

  it('end a wait no later for a clock that is set back', async () => {
    const { mq, seen } = await redis.boot({}, { leaseMs: 600 });
    const clock = jest.spyOn(Date, 'now').mockImplementation(() => new Date().getTime() + HOUR);
    cleanUp(() => clock.mockRestore());
    const rateLimit = { max: 1, perMs: 300 };
    mq.consume('q', () => {}, { rateLimit });
    mq.consume('grouped', () => {}, { perGroup: { rateLimit } });
    await Promise.all(['q', 'grouped'].map((queue) => mq.publishMany(queue, named('a1 a2'))));
    await seen('completed', 2);
    clock.mockRestore();
    await seen('completed', 4);
  });
});

describeWithRedis('limits beside release 0.2.0', (redis) => {
  let old: Instance;
  beforeAll(async () => void (old = await startRelease('0.2.0')));
  const bootOld = () =>
    old.boot({ redis: { url: redis.server.url, prefix: redis.prefix }, queues: { q: {} } });
  const rateLimit = { max: 3, perMs: HOUR };
  const consumeOld = () =>
    old.run(({ mq, note }, rateLimit) => {
      globalThis.consumer = mq.consume('q', ({ data }) => note(data), { rateLimit });
    }, rateLimit);

  describe('a rateLimit', () => {
    async function bootBoth() {
      await bootOld();
      cleanUp(old.close);
      const app = await redis.boot({ queues: { q: {} } });
      const consumeNew = (limit = rateLimit) => app.mq.consume('q', () => {}, { rateLimit: limit });
      return { ...app, consumeNew };
    }

    it.each([1, 2])('counts the starts of both releases, if the old one makes %i', async (count) => {
      const { mq, events, consumeNew } = await bootBoth();
      await consumeOld();
      for (const data of range(count)) await mq.request('q', data);
      await old.run(() => globalThis.consumer.stop());
      const consumer = consumeNew();
      await mq.request('q', 'new');
      await consumer.stop().then(consumeOld);
      consumeNew();
      await mq.publishMany('q', named('1 2 3 4'));
      await old.mq.idle().then(() => mq.idle());
      expect(old.notes.length + events.length).toBe(3);
    });

    it("counts each of the old release's windows, though they are equally full", async () => {
      const { mq, events, consumeNew } = await bootBoth();
      const client = clientOf(redis.server);
      const useWindow = async () => {
        await consumeOld();
        for (const data of range(3)) await mq.request('q', data);
        await old.run(() => globalThis.consumer.stop());
      };
      await useWindow();
      const consumer = consumeNew();
      await mq.idle().then(() => consumer.stop());
      // An hour passes.
      await client.del(await client.keys(`{${redis.prefix}}:queue:q:limiter*`));
      const clock = jest.spyOn(Date, 'now').mockImplementation(() => new Date().getTime() + HOUR);
      cleanUp(() => clock.mockRestore());
      await useWindow();
      consumeNew();
      await mq.publish('q', 'too many').then(() => mq.idle());
      expect(events).toEqual([]);
    });
  });

  const consuming = (options: QueueOptions) => (mq: MqService) => (
    mq.consume('q', () => {}, options),
    mq.idle()
  );
  it.each<[string, (mq: MqService) => Promise<unknown>]>([
    ['totalConcurrency', consuming({ totalConcurrency: 1 })],
    ['perGroup', consuming({ perGroup: { concurrency: 2 } })],
    ['setGroupLimits', (mq) => mq.setGroupLimits('q', 'a', { concurrency: 2 })],
    ['the pause of a group', (mq) => mq.pause('q', { group: 'a' })],
    [
      'wholeGroup',
      (mq) => {
        const refused = gate();
        mq.events.subscribe(() => refused.open());
        mq.consume('q', () => Promise.reject(new RetryLater(HOUR, { wholeGroup: true })));
        return mq.publish('q', 1, { group: 'a' }).then(() => refused.opened);
      },
    ],
  ])('%s makes it refuse to go on, and to boot', async (_, use) => {
    await bootOld();
    const { mq } = await redis.boot({ queues: { q: {} } });
    // These change nothing.
    await mq.resume('q', { group: 'a' }).then(() => mq.setGroupLimits('q', 'a', undefined));
    await old.mq.stats('q');
    await use(mq);
    const refusal = /format version "3"\. Upgrade nestjs-tiny-mq/;
    await expect(old.mq.publish('q', 1)).rejects.toThrow(refusal);
    await old.close();
    await expect(bootOld()).rejects.toThrow(refusal);
  });
});
