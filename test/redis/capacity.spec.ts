import { expect, it } from '@jest/globals';
import { setImmediate } from 'node:timers/promises';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { boot, compile, gate, range, until } from '../support/app.js';
import { hurried } from '../support/hurry.js';
import { clientOf, describeWithRedis, ownServer } from '../support/redis.js';

const bounded = (maxSize: number) => ({ queues: { q: { maxSize } } });

describeWithRedis('waiting for room on Redis', (redis) => {
  const tickets = () => clientOf(redis.server).keys(`{${redis.prefix}}:tickets:*`);

  it("keeps each instance's call order and the bound, in linear work", async () => {
    const [consumer, ...publishers] = await Promise.all(range(3).map(() => redis.boot(bounded(5))));
    const client = clientOf(redis.server);
    await client.config('RESETSTAT');
    const seen: number[][] = [[], []];
    let largest = 0;
    consumer.mq.consume<number[]>('q', async ({ data: [from, i] }) => {
      const { ready, running } = await consumer.mq.stats('q');
      largest = Math.max(largest, ready + running);
      seen[from].push(i);
    });
    await Promise.all(
      publishers.map(async ({ mq }, from) => {
        const publishes = [];
        for (const i of range(300)) {
          publishes.push(mq.publish('q', [from, i]));
          if (i % 20 === 0) await setImmediate();
        }
        await Promise.all(publishes);
      }),
    );
    await consumer.mq.idle();
    expect([seen, largest, await tickets()]).toEqual([[range(300), range(300)], 5, []]);
    const commands = Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))![1]);
    expect(commands / 600).toBeLessThan(400);
  });

  it('does not wait behind a ticket whose removal a failover has lost', async () => {
    const { mq } = await redis.boot(bounded(1));
    const client = clientOf(redis.server);
    await mq.publish('q', 'first');
    const second = mq.publish('q', 'second');
    await until(async () => (await tickets()).length > 0);
    const copies = await Promise.all(
      (await tickets()).map(async (key) => [key, await client.dumpBuffer(key)] as const),
    );
    mq.consume('q', () => {});
    await second;
    await mq.idle();

    for (const [key, copy] of copies) await client.restore(key, 0, copy);
    expect(await mq.publish('q', 'third', { signal: AbortSignal.timeout(5000) })).toMatchObject({
      duplicate: false,
    });
  });

  it.each(['cancel', 'purge', 'completion'])("is told of the room that another's %s makes", async (how) => {
    const [a, b] = await Promise.all(range(2).map(() => redis.boot(bounded(1))));
    const listener = clientOf(redis.server);
    const notices: string[] = [];
    await listener.on('pmessage', (_, __, text) => notices.push(JSON.parse(text).type)).psubscribe('*');
    const { id } = await b.mq.publish('q', 1);
    const waiting = a.mq.publish('q', 2);
    await a.mq.stats('q');
    if (how === 'cancel') await b.mq.cancel('q', id);
    else if (how === 'purge') await b.mq.purge('q');
    else b.mq.consume('q', () => {});
    await waiting;
    await until(() => notices.includes('room'));
  });

  it('finds room of which no notice came', async () => {
    const { mq } = await redis.boot(bounded(1));
    await mq.publish('q', 1);
    const waiting = mq.publish('q', 2);
    for (let i = 0; i < 3; i++) await mq.stats('q');
    await clientOf(redis.server).del(`{${redis.prefix}}:queue:q:prioritized`);
    expect(await waiting).toMatchObject({ id: '2' });
  });

  it('ends at an abort, whether or not Redis has answered yet, and holds nobody up', async () => {
    const { mq } = await redis.boot(bounded(1));
    await mq.publish('q', 'first');
    const controllers = range(2).map(() => new AbortController());
    const aborted = controllers.map(({ signal }) => mq.publish('q', 0, { signal }).catch((reason) => reason));
    const last = mq.publish('q', 'last');
    controllers[0].abort('early');
    for (let i = 0; i < 3; i++) await mq.stats('q');
    controllers[1].abort('late');
    expect(await Promise.all(aborted)).toEqual(['early', 'late']);
    await mq.purge('q');
    await last;
    expect([await mq.list('q', 'ready'), await tickets()]).toMatchObject([[{ data: 'last' }], []]);
  });

  it('stores past the bound during the boot and at shutdown, in order', async () => {
    const { app, mq } = await compile({ backend: redis.backend(), ...bounded(1) });
    await Promise.all([mq.publish('q', 0), mq.publish('q', 1)]);
    await app.init();
    const waiting = range(100).map((i) => mq.publish('q', i + 2));
    expect((await mq.stats('q')).ready).toBe(2);
    await Promise.all([app.close(), ...waiting]);
    const stored = await (await redis.boot(bounded(1))).mq.list('q', 'ready', { limit: 200 });
    expect(stored.map(({ data }) => data)).toEqual(range(102));
  });

  it('fails in an outage, as any publish does', async () => {
    const server = await ownServer();
    const { mq } = await boot({ backend: redisBackend({ url: server.url }), ...bounded(1) });
    await mq.publish('q', 1);
    const waiting = range(3).map((i) => mq.publish('q', i).catch((error) => error.code));
    await mq.stats('q');
    await server.stop();
    expect(await hurried(Promise.all(waiting))).toEqual(range(3).map(() => 'BACKEND_UNAVAILABLE'));
  });

  it("feeds another instance's bounded subscriptions in call order", async () => {
    const [a, b] = await Promise.all([redis.boot(), redis.boot()]);
    const seen: Record<string, unknown[]> = { x: [], y: [] };
    for (const [durable, maxSize] of [
      ['x', 2],
      ['y', 3],
    ] as const) {
      b.topics.subscribe('t', async ({ data }) => seen[durable].push(await setImmediate(data)), {
        durable,
        maxSize,
      });
    }
    await b.mq.stats('x');
    await Promise.all(range(100).map((i) => a.topics.publish('t', i)));
    await b.mq.idle();
    expect(seen).toEqual({ x: range(100), y: range(100) });
  });

  it('does not wait behind a publish that waits for another queue', async () => {
    const { topics, mq } = await redis.boot();
    const release = gate();
    const seen: unknown[] = [];
    const forward = ({ data }: { data: unknown }) =>
      release.opened.then(() => topics.publish('out', `${data} out`));
    topics.subscribe('in', forward, { durable: 'forward', maxSize: 1 });
    topics.subscribe('*', ({ data }) => void seen.push(data), { durable: 'audit', maxSize: 1 });
    const publishes = [topics.publish('in', 1), topics.publish('in', 2)];
    await mq.stats('audit');
    release.open();
    await Promise.all(publishes);
    await mq.idle();
    expect(seen).toEqual([1, '1 out', 2, '2 out']);
  });
});
