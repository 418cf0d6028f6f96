import { expect, it } from '@jest/globals';
import { setTimeout as sleep } from 'node:timers/promises';
import { redisBackend } from '../../lib/backend/redis/index.js';
import type { TinyMqOptions } from '../../lib/index.js';
import { type App, boot, gate, range, until } from '../support/app.js';
import { hurried } from '../support/hurry.js';
import { describeWith } from '../support/programs.js';
import { redisProgram, type RedisServer } from '../support/redis-server.js';
import { clientOf, ownServer } from '../support/redis.js';

const UNAVAILABLE = { code: 'BACKEND_UNAVAILABLE', message: expect.stringContaining('Redis at "127.0.0.1:') };

const bootOn = ({ url }: RedisServer, options?: TinyMqOptions, leaseMs?: number) =>
  boot({ backend: redisBackend({ url, leaseMs }), ...options });

/** A request needs both of an instance's connections. */
async function recovered(...apps: App[]) {
  for (const { mq } of apps) {
    const echo = mq.consume('echo', () => true);
    await until(() => mq.request('echo', 0).catch(() => false));
    await echo.stop();
  }
}

interface Outage {
  server: RedisServer;
  begin(): unknown;
  end(): unknown;
}

/** Plays a scene with a Redis that is killed and then with one that is frozen. */
async function withEachOutage(scene: (outage: Outage) => Promise<void>) {
  const [killed, frozen] = await Promise.all([ownServer(), ownServer()]);
  await scene({ server: killed, begin: () => killed.stop(), end: () => killed.start() });
  await scene({ server: frozen, begin: () => frozen.freeze(), end: () => frozen.thaw() });
}

describeWith(redisProgram, 'a Redis that is stopped or frozen', () => {
  it('refuses the boot', () =>
    withEachOutage(async ({ server, begin }) => {
      await begin();
      await expect(hurried(bootOn(server))).rejects.toMatchObject(UNAVAILABLE);
    }));

  it('waits longer for a call of many messages, which Redis is slow to store', async () => {
    const server = await ownServer();
    const options = { queues: { q: {}, part: {} } };
    const [large, small] = [await bootOn(server, options), await bootOn(server, options)];
    const parts = range(20_000).map((data) => ({ queue: 'part', data }));
    server.freeze();
    const stored = large.mq.publish('q', 0, { parts }).catch((error) => error);
    await expect(hurried(small.mq.publish('q', 0))).rejects.toMatchObject(UNAVAILABLE);
    // Each instance counts the silence by a timer of its own.
    await hurried(sleep(100));
    server.thaw();
    expect(await stored).toMatchObject({ duplicate: false });
  });

  it('fails calls clearly under load, loses nothing it acknowledged, and everything resumes', () =>
    withEachOutage(async ({ server, begin, end }) => {
      const [a, b] = [await bootOn(server, { queues: { q: {}, unserved: {} } }), await bootOn(server)];
      const [handled, live, durable] = [new Set<unknown>(), [] as unknown[], [] as unknown[]];
      // One crash would bury a message, so none may be mistaken for one.
      b.mq.consume('q', async ({ data }) => void handled.add(data), { concurrency: 8, maxCrashes: 1 });
      b.topics.subscribe('t', ({ data }) => void live.push(data));
      b.topics.subscribe('t', ({ data }) => void durable.push(data), { durable: 'd' });
      const request = a.mq.request('unserved', 1).catch((error) => error);
      const acknowledged: number[] = [];
      let next = 0;
      const producers = range(8).map(async () => {
        for (;;) {
          const data = next++;
          const error = await a.mq.publish('q', data).then(
            () => void acknowledged.push(data),
            (error) => error,
          );
          if (error) return error;
        }
      });
      await until(() => handled.size > 200);
      await begin();

      a.set.add('during');
      const calls = [a.topics.publish('x', 1), a.mq.stats('q'), a.mq.idle(), a.set.flush(), b.mq.stats('q')];
      const errors = await hurried(
        Promise.all([...producers, request, ...calls.map((call) => call.catch((error) => error))]),
      );
      for (const error of errors) expect(error).toMatchObject(UNAVAILABLE);
      await end();
      await recovered(a, b);

      await a.topics.publish('t', 'after');
      await until(() => live.length > 0 && b.set.has('during'));
      await b.mq.idle();
      expect([live, durable]).toEqual([['after'], ['after']]);
      expect(acknowledged.filter((data) => !handled.has(data))).toEqual([]);
      expect(await a.mq.stats('q')).toMatchObject({ ready: 0, running: 0, dead: 0 });
      expect(b.eventsOf('error')).toMatchObject([{ error: UNAVAILABLE }]);
    }));

  it('stores the outcome of a handler that ended meanwhile, though its lease ran out', () =>
    withEachOutage(async ({ server, begin, end }) => {
      const { mq, seen, eventsOf } = await bootOn(server, {}, 1000);
      const [started, release] = [gate(), gate()];
      let runs = 0;
      mq.consume('q', () => (runs++, started.open(), release.opened));
      await mq.publish('q', 1);
      await started.opened;
      await begin();
      await Promise.all([hurried(seen('error')), sleep(1000)]);
      release.open();
      await expect(mq.stats('q')).rejects.toMatchObject(UNAVAILABLE);
      expect(eventsOf('completed')).toEqual([]);
      await end();
      await seen('completed');
      await mq.idle();
      expect(runs).toBe(1);
    }));

  it('neither loses an event nor counts a crash when only the answers were lost', async () => {
    const server = await ownServer();
    const { mq, seen, eventsOf } = await bootOn(server);
    const [started, release] = [gate(), gate()];
    mq.consume('q', () => (started.open(), release.opened), { maxCrashes: 1, keepCompletedMs: 60_000 });
    await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
    await started.opened;
    // The outcome of the first and the take of the second wait in the socket, and run at the thaw.
    server.freeze();
    release.open();
    await expect(hurried(mq.stats('q'))).rejects.toMatchObject(UNAVAILABLE);
    server.thaw();
    await seen('completed', 2);
    expect(eventsOf('completed').map(({ id }) => id)).toEqual(['1', '2']);
  });

  it('lets close() finish however long it may drain, and says what was not stored', () =>
    withEachOutage(async ({ server, begin }) => {
      const { mq, app, eventsOf } = await bootOn(server, { shutdown: { drainMs: Infinity } });
      const [started, release] = [gate(), gate()];
      mq.consume('q', () => (started.open(), release.opened));
      await mq.publish('q', 1);
      await started.opened;
      await begin();
      release.open();
      await hurried(app.close());
      expect(eventsOf('error').at(-1)).toMatchObject({ queue: 'q', error: UNAVAILABLE });
    }));

  it('restores durable subscriptions and set copies when Redis comes back empty', async () => {
    const server = await ownServer('--appendonly', 'no');
    const [a, b] = [await bootOn(server), await bootOn(server)];
    const got = gate<unknown>();
    b.topics.subscribe('t', ({ data }) => got.open(data), { durable: 'd' });
    await a.set.claim('lost');
    await until(() => b.set.has('lost'));
    await server.stop();
    await server.start();
    await recovered(a, b);

    await a.set.claim('new');
    await a.topics.publish('t', 1);
    expect(await got.opened).toBe(1);
    await until(() => b.set.has('new'));
    expect([[...a.set], [...b.set]]).toEqual([['new'], ['new']]);
  });

  it('catches a copy up with what changed while only its notices were cut off', async () => {
    const server = await ownServer();
    const [a, b] = [await bootOn(server), await bootOn(server)];
    await a.set.claim('old');
    await until(() => b.set.has('old'));
    await clientOf(server).client('KILL', 'TYPE', 'pubsub');
    a.set.delete('old');
    await a.set.flush();
    await a.set.claim('new');
    await until(() => b.set.has('new'));
    expect([...b.set]).toEqual(['new']);
  });

  it('refuses a publish while Redis is full or read-only, and goes on afterwards', async () => {
    const server = await ownServer();
    const client = clientOf(server);
    const { mq } = await bootOn(server, { queues: { q: {} } });
    await mq.publish('q', 0);
    await client.config('SET', 'maxmemory', 1);
    await expect(mq.publishMany('q', [{ data: 1 }, { data: 2 }])).rejects.toMatchObject({
      code: 'STORAGE',
      message: expect.stringContaining('OOM'),
    });
    const consumer = mq.consume('q', () => {});
    await mq.idle();
    await consumer.stop();
    await client.config('SET', 'maxmemory', 0);
    await client.replicaof('127.0.0.1', (await ownServer('--requirepass', 'never syncs')).port);
    await expect(hurried(mq.publish('q', 3))).rejects.toMatchObject(UNAVAILABLE);
    await client.replicaof('NO', 'ONE');
    await client.script('FLUSH');
    await mq.publish('q', 4);
    await client.script('FLUSH');
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 4 }]);
  });
});
