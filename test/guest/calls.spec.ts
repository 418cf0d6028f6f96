import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lockFolder } from '../../lib/backend/file/lock.js';
import { within } from '../../lib/common/runtime/time.js';
import * as tiny from '../../lib/index.js';
import { type App, boot, compile, gate, range, tempDir, until } from '../support/app.js';
import { guest, lockFiles, owner } from './support.js';

const HOUR = 3_600_000;
const dataOf = (messages: tiny.MessageInfo[]) => messages.map(({ data }) => data);

describe('a guest', () => {
  const queues = { q: { maxSize: 6, whenFull: 'reject' } } as const;
  const id = fc.constantFrom('1', '2', '3', '5', 'x', '');
  const ref = fc.oneof(id, fc.record({ dedupeKey: fc.constantFrom('a', 'b') }, { noNullPrototype: true }));
  const data = fc.constantFrom<unknown>(
    undefined,
    null,
    1n,
    '\ud800\n',
    new Map([[1, new Date(1)]]),
    () => 1,
  );
  const options = fc.record(
    {
      delayMs: fc.constantFrom(0, HOUR),
      priority: fc.constantFrom(-1, 7, 1e9),
      dedupeKey: fc.constantFrom('a', 'b'),
      dedupe: fc.constant('latest'),
      dedupeMs: fc.constant(HOUR),
      attempts: fc.constantFrom(1, Infinity),
      group: fc.constant('g'),
      headers: fc.constant({ a: 'b' }),
    },
    { requiredKeys: [], noNullPrototype: true },
  );
  const page = fc.constantFrom({}, { limit: 0 }, { offset: 1, limit: Infinity }, { offset: Infinity });
  const call = (name: string, ...args: fc.Arbitrary<unknown>[]) => fc.tuple(fc.constant(name), ...args);
  const calls = fc.oneof(
    { arbitrary: call('publish', data, options), weight: 6 },
    call(
      'publishMany',
      fc.array(
        data.map((data) => ({ data })),
        { maxLength: 3 },
      ),
    ),
    call('list', fc.constantFrom('ready', 'delayed', 'dead'), page),
    call(
      'schedule',
      id,
      fc.constantFrom({ cron: '0 0 1 1 *', data: 1n }, { cron: '@every 9h' }, { cron: '?' }),
    ),
    ...['get', 'cancel', 'promote'].map((name) => call(name, ref)),
    ...['unschedule', 'retryDead', 'removeDead'].map((name) => call(name, id)),
    ...['stats', 'pause', 'resume', 'purge', 'promote', 'schedules', 'queues', 'health'].map((name) =>
      call(name),
    ),
  );

  async function outcome({ mq }: App, [name, ...args]: unknown[]) {
    const timeless = (value: unknown): unknown => {
      if (Array.isArray(value)) return value.map(timeless);
      if (typeof value !== 'object') return value;
      return Object.entries(value!).map(([key, field]) => [key, /At$|Ms$/.test(key) ? typeof field : field]);
    };
    return (mq[name as 'stats'] as (...args: unknown[]) => Promise<unknown>)('q', ...args).then(
      timeless,
      (error) => [error.constructor, error.message],
    );
  }

  it.each(['an application', 'itself'])(
    'served by %s gets what the same calls give in an application',
    async (who) => {
      const property = fc.asyncProperty(
        fc.array(calls, { minLength: 40, maxLength: 60 }),
        async (sequence) => {
          const dir = tempDir();
          const apps = [await boot({ backend: tiny.memoryBackend({ copy: true }), queues })];
          if (who !== 'itself') apps.push(await owner(dir, { queues }));
          apps.unshift(await guest(dir, who === 'itself' ? { queues } : {}));
          for (const step of sequence)
            expect(await outcome(apps[0], step)).toEqual(await outcome(apps[1], step));
          for (const { app } of apps) await app.close();
          expect(lockFiles(dir)).toEqual([]);
        },
      );
      await fc.assert(property, { seed: 12, numRuns: 10, endOnFailure: true });
    },
  );

  it("gets a request's result, or its error with its class and cause", async () => {
    const dir = tempDir();
    const server = await owner(dir);
    server.mq.consume('q', ({ data }) => {
      if (data === 'fail') throw new tiny.PermanentError('no', { cause: new RangeError('why') });
      return data === 'odd' ? () => {} : new Set([data]);
    });
    const { mq } = await guest(dir);
    expect(await mq.request('q', 1n)).toEqual(new Set([1n]));
    const error = await mq.request('q', 'fail').catch((error) => error);
    expect(error).toBeInstanceOf(tiny.PermanentError);
    expect(error).toMatchObject({ message: 'no', cause: { name: 'RangeError', message: 'why' } });
    await expect(mq.request('q', 'odd')).rejects.toBeInstanceOf(tiny.InvalidPayloadError);
    expect(await mq.list('q', 'dead')).toMatchObject([{ error: { cause: { message: 'why' } } }]);
    expect(await mq.retryDead('q')).toBe(1);
    await mq.idle();
    expect(server.eventsOf('dead')).toHaveLength(2);
  });

  it("goes by the owner's limits, and stops waiting when its signal aborts", async () => {
    const dir = tempDir();
    const server = await owner(dir, { maxPayloadBytes: 100, queues: { q: { maxSize: 1 } } });
    const { mq } = await guest(dir, { maxPayloadBytes: 10 });
    await expect(mq.publish('q', 'x'.repeat(100))).rejects.toBeInstanceOf(tiny.InvalidPayloadError);
    const controller = new AbortController();
    const { signal } = controller;
    const calls = [mq.request('q', 'x'.repeat(50), { signal }), mq.publish('q', 'aborted', { signal })];
    const waiting = mq.publish('q', 'waited');
    expect(await mq.stats('q')).toMatchObject({ ready: 1 });
    controller.abort('enough');
    expect(await Promise.allSettled(calls)).toMatchObject([{ reason: 'enough' }, { reason: 'enough' }]);
    await mq.purge('q');
    await waiting;
    expect(dataOf(await server.mq.list('q', 'ready'))).toEqual(['waited']);
  });

  it('stops waiting for an owner that is still opening the folder when its signal aborts', async () => {
    const dir = tempDir();
    const [server, { mq }] = [await owner(dir), await guest(dir)];
    await server.app.close();
    const lock = await lockFolder(dir, 0);
    try {
      const published = mq.publish('q', 1, { signal: AbortSignal.timeout(50) });
      await expect(published).rejects.toMatchObject({ name: 'TimeoutError' });
    } finally {
      await lock.release();
    }
    expect(await mq.stats('q')).toMatchObject({ ready: 0 });
  });

  it('removes a queue that only it declares, and keeps one that the owner refuses to remove', async () => {
    const dir = tempDir();
    const [server, { mq }] = [await owner(dir), await guest(dir, { queues: { q: {}, own: {} } })];
    server.mq.consume('q', ({ data }) => data);
    await mq.removeQueue('own');
    await expect(mq.removeQueue('own')).rejects.toBeInstanceOf(tiny.UnknownQueueError);
    await expect(mq.removeQueue('q')).rejects.toBeInstanceOf(tiny.ConfigurationError);
    expect(await mq.request('q', 1)).toBe(1);
    expect(await mq.queues()).toEqual(await server.mq.queues());
  });

  it('keeps the order of more calls than may be under way, and stores them before it closes', async () => {
    const dir = tempDir();
    const server = await owner(dir);
    const { mq, app } = await guest(dir);
    const deepest = range(199).reduce<unknown>((inner) => [inner], []);
    const sent = [deepest, ...range(12_000)];
    for (const data of sent) void mq.publish('q', data);
    expect(dataOf(await mq.list('q', 'ready', { limit: Infinity }))).toEqual(sent);
    void mq.publish('q', 'last');
    await app.close();
    expect(await server.mq.stats('q')).toMatchObject({ ready: sent.length + 1 });
  });

  it('reads a dead letter that is nested more deeply than a payload may be', async () => {
    const dir = tempDir();
    const queues = { q: { deadLetter: 'alerts' }, alerts: {} };
    const server = await owner(dir, { queues });
    const { mq } = await guest(dir, { queues });
    const deepest = range(199).reduce<unknown>((inner) => [inner], []);
    server.mq.consume('q', () => Promise.reject(new tiny.PermanentError()));
    await expect(mq.request('q', deepest)).rejects.toThrow();
    expect(dataOf(await mq.list('alerts', 'ready'))).toMatchObject([{ data: deepest }]);
  });

  it('claims exactly, and reads a copy of a set', async () => {
    const dir = tempDir();
    const server = await owner(dir);
    server.set.addMany(range(12_000).map(String));
    const guests = [await guest(dir), await guest(dir)];
    const [{ set }] = guests;
    server.set.add('later');
    expect([set.size, set.has('11999'), set.has('later')]).toEqual([12_000, true, false]);
    expect(await set.claim('later')).toBe(false);
    const won = await Promise.all([...guests, server].map(({ set }) => set.claim('one')));
    expect(won.filter(Boolean)).toHaveLength(1);
    set.clear();
    set.addMany(['a', '\ud800\n']);
    await set.flush();
    set.delete('a');
    await guests[0].app.close();
    expect([...server.set]).toEqual(['\ud800\n']);
  });

  it("reaches the owner's live and durable subscribers, and runs none of its own", async () => {
    const dir = tempDir();
    const [server, { topics }] = [await owner(dir), await guest(dir)];
    const got: unknown[] = [];
    server.topics.subscribe('a.*', ({ data, headers }) => got.push(['live', data, headers]));
    server.topics.subscribe('a.*', ({ data, topic }) => got.push(['durable', data, topic]), { durable: 'd' });
    topics.subscribe('a.*', () => got.push('guest'), { durable: 'other' });
    await topics.publish('a.b', 1n, { headers: { h: 'i' } });
    await server.mq.idle();
    expect(got.sort()).toEqual([
      ['durable', 1n, 'a.b'],
      ['live', 1n, { h: 'i' }],
    ]);
    expect((await server.mq.queues()).map(({ name }) => name)).toEqual(['d', 'q']);
  });

  it('waits for the subscriptions that a booting owner makes in its hooks', async () => {
    const dir = tempDir();
    const server = await compile({ backend: tiny.fileBackend({ dir }) });
    const published = guest(dir).then(({ topics }) => topics.publish('t', 1));
    expect(await within(200, published)).toBe(false);
    const got = gate<unknown>();
    server.topics.subscribe('t', ({ data }) => got.open(data), { durable: 'd' });
    await server.app.init();
    expect(await got.opened).toBe(1);
  });

  it('hears that the owner closed before it handled a request', async () => {
    const dir = tempDir();
    const [server, { mq }] = [await owner(dir), await guest(dir)];
    const answer = mq.request('q', 1).catch((error) => error);
    await mq.stats('q');
    await server.app.close();
    expect(await answer).toBeInstanceOf(tiny.ClosedError);
  });
});

describe('a guest that serves itself', () => {
  it('handles, fires and expires nothing, and does not wait for room', async () => {
    const dir = tempDir();
    const server = await owner(dir);
    server.mq.consume('q', () => Promise.reject(new tiny.PermanentError()));
    await server.mq.request('q', 'dead').catch(() => {});
    await server.app.close();
    const { mq, events } = await guest(dir, { queues: { q: { keepDeadMs: 0, maxSize: 1 } } });
    mq.consume('q', () => {});
    await mq.publish('q', 1);
    await mq.publish('q', 2);
    await mq.idle();
    expect([await mq.stats('q'), events]).toMatchObject([{ ready: 2, dead: 1 }, []]);
  });

  it("feeds the application's durable subscriptions, or its own before the application's first boot", async () => {
    const dir = tempDir();
    const publish = async (data: string, durable: string) => {
      const { app, topics } = await guest(dir);
      topics.subscribe('t', () => {}, { durable });
      await topics.publish('t', data);
      await app.close();
    };
    const serve = async () => {
      const { app, mq, topics } = await owner(dir);
      const got: unknown[] = [];
      topics.subscribe('*', ({ data }) => got.push(data), { durable: 'audit' });
      await mq.idle();
      const names = (await mq.queues()).map(({ name }) => name);
      await app.close();
      return [got, names];
    };
    await publish('first', 'audit');
    expect(await serve()).toEqual([['first'], ['audit', 'q']]);
    await publish('second', 'only-in-the-guest');
    expect(await serve()).toEqual([['second'], ['audit', 'q']]);

    writeFileSync(join(dir, 'subscriptions.json'), '{"version":2}');
    const { mq, topics } = await guest(dir);
    await expect(topics.publish('t', 1)).rejects.toBeInstanceOf(tiny.DataFormatError);
    await mq.publish('q', 1);
  });

  it("reads version 1 of the application's declarations", async () => {
    const dir = tempDir();
    cpSync('test/fixtures/declarations-1', dir, { recursive: true });
    const { mq, topics } = await guest(dir);
    await topics.publish('user.created', 1);
    await topics.publish('order.created', 2);
    const ready = Object.fromEntries((await mq.queues()).map(({ name, ready }) => [name, ready]));
    expect(ready).toEqual({ audit: 1, mail: 0, q: 0 });
  });

  it('hands the folder over in the middle of its calls, with none lost, repeated or out of order', async () => {
    const dir = tempDir();
    const guests = [await guest(dir), await guest(dir)];
    let going = true;
    const counts = guests.map(async ({ mq }, who) => {
      let sent = 0;
      while (going) await Promise.all(range(50).map(() => mq.publish('q', [who, sent++])));
      return sent;
    });
    for (let restarts = 0; restarts < 4; restarts++) {
      const { app, mq } = await owner(dir);
      const { ready } = await mq.stats('q');
      await until(async () => (await mq.stats('q')).ready > ready + 200);
      await app.close();
      await guests[restarts % 2].mq.stats('q');
    }
    going = false;
    const sent = await Promise.all(counts);
    const stored = dataOf(await guests[0].mq.list('q', 'ready', { limit: Infinity })) as number[][];
    expect(sent.map((_, who) => stored.flatMap(([by, n]) => (by === who ? n : [])))).toEqual(sent.map(range));
  });

  it('keeps a request until an application can answer it', async () => {
    const dir = tempDir();
    const { mq } = await guest(dir);
    const answer = mq.request('q', 20);
    await mq.stats('q');
    (await owner(dir)).mq.consume<number>('q', ({ data }) => data + 1);
    expect(await answer).toBe(21);
  });
});
