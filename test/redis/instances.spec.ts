import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { PatternIndex } from '../../lib/common/collections/pattern-index.js';
import { PermanentError } from '../../lib/index.js';
import { aborted, gate, range, until } from '../support/app.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const HOUR = 3_600_000;
const items = (count: number) => range(count).map((data) => ({ data }));
const queues = { q: {} };

describeWithRedis('instances on one prefix', (redis) => {
  const pair = () => Promise.all([redis.boot({ queues }), redis.boot({ queues })]);

  it('answer a request, report progress and cancel across instances', async () => {
    const [a, b] = await pair();
    const reason = gate<unknown>();
    b.mq.consume('q', ({ data, progress, signal }) => {
      if (data === 'good') return new Date(5);
      if (data === 'odd') return () => {};
      if (data === 'bad') throw new PermanentError('no');
      for (const i of range(1000)) progress(i);
      return aborted(signal).then(reason.open);
    });
    expect(await a.mq.request('q', 'good')).toEqual(new Date(5));
    await expect(a.mq.request('q', 'bad')).rejects.toBeInstanceOf(PermanentError);
    await expect(a.mq.request('q', 'odd')).rejects.toMatchObject({
      code: 'INVALID_PAYLOAD',
      message: expect.stringMatching(/^The handler succeeded and its work is done(?!.*Publish)/),
    });
    const { id } = await a.mq.publish('q', 'slow', { dedupeKey: 'k' });
    await until(async () => (await a.mq.get('q', id))?.progress === 999);
    const joined = a.mq.request('q', 'twin', { dedupeKey: 'k' }).catch((error) => error);
    expect(await a.mq.cancel('q', id)).toBe(true);
    expect([await reason.opened, await joined]).toMatchObject([{ code: 'CANCELLED' }, { code: 'CANCELLED' }]);
  });

  it("wait in idle() for another's work, but not for what it holds back", async () => {
    const [a, b] = await pair();
    const release = gate();
    b.mq.consume('q', () => release.opened, { rateLimit: { max: 1, perMs: HOUR } });
    b.mq.consume('batch', () => {}, { batch: { size: 2, waitMs: HOUR } });
    await b.mq.publish('batch', 1);
    await a.mq.publishMany('q', items(2));
    let idle = false;
    const waiting = a.mq.idle().then(() => (idle = true));
    await until(async () => (await a.mq.stats('q')).running === 1);
    await a.mq.stats('q');
    expect(idle).toBe(false);
    release.open();
    await waiting;
    expect(await a.mq.stats('q')).toMatchObject({ running: 0, ready: 1 });
  });

  it("wait in idle() for another's partial batch once it has started", async () => {
    const [a, b] = await pair();
    const [started, release] = [gate(), gate()];
    b.mq.consume('q', () => (started.open(), release.opened), { batch: { size: 2, waitMs: 200 } });
    await a.mq.publish('q', 1);
    void b.mq.idle();
    await started.opened;
    await b.mq.stats('q');
    let idle = false;
    const waiting = a.mq.idle().then(() => (idle = true));
    for (let i = 0; i < 3; i++) await a.mq.stats('q');
    expect(idle).toBe(false);
    release.open();
    await waiting;
  });

  it('count one rate limit together', async () => {
    const apps = await pair();
    for (const { mq } of apps)
      mq.consume('q', () => {}, { concurrency: 2, rateLimit: { max: 5, perMs: HOUR } });
    await apps[0].mq.publishMany('q', items(20));
    for (const { mq } of apps) await mq.idle();
    expect(apps.flatMap(({ eventsOf }) => eventsOf('completed'))).toHaveLength(5);
  });

  it('leave ready messages and a partial batch to the others at close(), and finish what runs', async () => {
    const [a, b] = await pair();
    const release = gate();
    a.mq.consume('q', () => release.opened);
    a.mq.consume('batch', () => {}, { batch: { size: 5, waitMs: HOUR } });
    await Promise.all([a.mq.publishMany('q', items(3)), a.mq.publishMany('batch', items(2))]);
    await until(async () => (await a.mq.stats('batch')).running === 2);
    const closed = a.app.close();
    await until(async () => (await a.mq.stats('batch')).ready === 2);
    release.open();
    await closed;
    expect(a.eventsOf('completed')).toMatchObject([{ queue: 'q' }]);
    expect(await b.mq.stats('q')).toMatchObject({ ready: 2, running: 0 });
  });

  it('return a partial batch when another pauses the queue', async () => {
    const [a, b] = await pair();
    a.mq.consume('q', () => {}, { batch: { size: 5, waitMs: HOUR } });
    await a.mq.publish('q', 1);
    await until(async () => (await a.mq.stats('q')).running === 1);
    await b.mq.pause('q');
    await until(async () => (await a.mq.stats('q')).ready === 1);
  });

  it('feed a durable subscription while its instance is down', async () => {
    const [a, b] = await pair();
    b.topics.subscribe('t', () => {}, { durable: 'q' });
    await b.app.close();
    await a.topics.publish('t', 1);
    expect(await a.mq.list('q', 'ready')).toMatchObject([{ topic: 't', data: 1 }]);
  });

  it('match durable subscriptions as live ones are matched', async () => {
    const { topics, mq } = await redis.boot({ autoStart: false });
    const sample = (segments: string[], numRuns: number) =>
      fc
        .sample(fc.array(fc.constantFrom(...segments), { minLength: 1, maxLength: 5 }), { numRuns, seed: 1 })
        .map((parts) => parts.join('.') || 'a');
    const patterns = [...new Set(sample(['a', 'b:', '', '*', '**', '**'], 60))];
    const published = sample(['a', 'a', 'b:', '', '*', '**'], 60);
    const index = new PatternIndex<string>();
    for (const pattern of patterns) {
      index.add([pattern], pattern);
      topics.subscribe(pattern, () => {}, { durable: pattern });
    }
    await Promise.all(published.map((topic) => topics.publish(topic, 0)));
    for (const pattern of patterns) {
      const stored = (await mq.list(pattern, 'ready')).map(({ topic }) => topic);
      expect([pattern, stored]).toEqual([
        pattern,
        published.filter((topic) => index.match(topic).includes(pattern)),
      ]);
    }
  });

  it("drop what overflows a subscriber that another instance's publisher cannot wait for", async () => {
    const [a, b] = await pair();
    const slow = b.topics.subscribe('t', { buffer: 2, stallMs: Infinity });
    for (const i of range(5)) await a.topics.publish('t', i, { headers: { h: '\ud800' } });
    await b.seen('dropped', 3);
    expect((await slow.next()).value).toMatchObject({ topic: 't', data: 0, headers: { h: '\ud800' } });
  });

  it('end with equal copies of a set, whatever each did to it', async () => {
    const apps = await Promise.all(range(3).map(() => redis.boot()));
    const step = fc.tuple(fc.nat(39), fc.constantFrom('a', 'b', 'c', 'd', '\ud800'));
    const client = clientOf(redis.server);
    for (const seed of range(10)) {
      await Promise.all(
        apps.map(async ({ set }, i) => {
          for (const [n, value] of fc.sample(step, { numRuns: 40, seed: 3 * seed + i })) {
            if (n < 12) set.add(value);
            else if (n < 24) set.delete(value);
            else if (n < 30) await set.claim(value);
            else if (n < 39) await set.flush();
            else set.clear();
          }
          await set.flush();
        }),
      );
      // Whoever sees this has seen all before it.
      await apps[0].set.claim(`round ${seed}`);
      await until(() => apps.every(({ set }) => set.has(`round ${seed}`)));
      const stored = await client.smembers(`{${redis.prefix}}:set:default`);
      const expected = stored.map((member) => (member.startsWith('\x1e') ? '\ud800' : member)).sort();
      for (const { set } of apps) expect([...set].sort()).toEqual(expected);
    }
  });

  it('share a set that is larger than one operation or one scan', async () => {
    const [a, b] = await pair();
    a.set.addMany(range(25_000).map(String));
    await a.set.flush();
    await until(() => b.set.size === 25_000);
    expect((await redis.boot()).set.size).toBe(25_000);
    const won = await Promise.all(range(2500).map((i) => b.set.claim(`${24_000 + i}`)));
    expect(won).toEqual(range(2500).map((i) => i >= 1000));
  });

  it('see a clear that falls between the pieces of a large write', async () => {
    const [a, b] = await pair();
    a.set.addMany(range(20_000).map(String));
    const written = a.set.flush();
    await b.set.claim('between');
    b.set.clear();
    await Promise.all([written, b.set.flush()]);
    await b.set.claim('last');
    await until(() => a.set.has('last'));
    const size = await clientOf(redis.server).scard(`{${redis.prefix}}:set:default`);
    expect([a.set.size, b.set.size]).toEqual([size, size]);
  });

  it('share nothing with another prefix or database', async () => {
    const a = await redis.boot({ queues });
    const others = [
      await redis.boot({ queues }, { prefix: `${redis.prefix}:queue` }),
      await redis.boot({ queues }, { url: `${redis.server.url}/1` }),
    ];
    const listeners = others.map(({ topics }) => topics.subscribe('t'));
    for (const { topics } of others) topics.subscribe('t', () => {}, { durable: 'd' });
    for (const { mq } of others) await mq.pause('d');
    await Promise.all([a.mq.publish('q', 1), a.topics.publish('t', 'foreign'), a.set.claim('v')]);
    for (const [i, { mq, topics, set }] of others.entries()) {
      // A reply comes after any notice sent before it.
      mq.consume('echo', () => {});
      await mq.request('echo', 0);
      await topics.publish('t', 'own');
      expect((await listeners[i].next()).value.data).toBe('own');
      expect([(await mq.stats('q')).ready, (await mq.stats('d')).ready, await set.claim('v')]).toEqual([
        0,
        1,
        true,
      ]);
    }
  });
});
