import { expect, it, jest } from '@jest/globals';
import type { Redis } from 'ioredis';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { listedName } from '../../lib/backend/file/sets/file-names.js';
import { toKeyName } from '../../lib/backend/redis/protocol.js';
import { boot, cleanUp, range, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { describeWith } from '../support/programs.js';
import { Proxy } from '../support/proxy.js';
import { redisProgram } from '../support/redis-server.js';
import { startNode } from '../support/redis-topologies.js';

const bootOn = ({ url }: { url: string }) => boot({ backend: redisBackend({ url }), queues: { q: {} } });

async function callsOf(client: Redis, command: string) {
  return Number(
    new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(await client.info('commandstats'))?.[1] ?? 0,
  );
}

describeWith(redisProgram, 'much in Redis', () => {
  it('starts a consumer without reading all the others, and still forgets the dead', async () => {
    const { server, client } = await startNode();
    const { mq } = await bootOn(server);
    const dead = range(200).map((n) => [`dead:${n}`, JSON.stringify({ queue: `${n}`, untilMs: 0 })]);
    await client.hset('{tinymq}:consumers', Object.fromEntries(dead));
    await client.config('RESETSTAT');
    for (const n of range(200)) mq.consume(`tenant-${n}`, () => {});
    await mq.stats('q');
    expect(await callsOf(client, 'hgetall')).toBeLessThan(20);
    expect(await client.hlen('{tinymq}:consumers')).toBe(200);
  });

  it('publishes to a topic without reading every subscription, and misses no change to them', async () => {
    const { server, client } = await startNode();
    const { mq, topics } = await boot({ backend: redisBackend({ url: server.url }), autoStart: false });
    const subscribe = (durable: string, pattern: string) => topics.subscribe(pattern, () => {}, { durable });
    const ready = (...names: string[]) =>
      Promise.all(names.map(async (name) => (await mq.stats(name)).ready));
    const [first] = range(120).map((n) => subscribe(`tenant-${n}`, `tenant.${n}.*`));
    const patterns = { all: '**', inner: '*.7.paid', below: 'tenant.7.paid.**', exact: 'tenant.7.paid' };
    for (const [name, pattern] of Object.entries(patterns)) subscribe(name, pattern);
    await topics.publish('tenant.8.paid', 1);
    await client.config('RESETSTAT');
    await topics.publish('tenant.7.paid', 1);
    expect(await callsOf(client, 'hgetall')).toBe(0);
    expect(await ready('tenant-7', 'tenant-70', ...Object.keys(patterns))).toEqual([1, 0, 2, 1, 1, 1]);

    // Their count stays the same.
    first.unsubscribe();
    subscribe('new', 'other');
    await topics.publish('other', 1);
    expect(await ready('new')).toEqual([1]);
    // As releases 0.1.0 and 0.2.0 write them.
    const binding = (topic: string) => JSON.stringify({ patterns: [[topic]] });
    await client.hset('{tinymq}:bindings', 'tenant-0', binding('first'));
    await topics.publish('first', 1);
    await client
      .multi()
      .hset('{tinymq}:bindings', 'tenant-0', binding('second'))
      .set('{tinymq}:has-bindings', 1)
      .exec();
    await topics.publish('second', 1);
    expect(await ready('tenant-0')).toEqual([2]);
  });

  it('reads schedules a page at a time', async () => {
    const { server, client } = await startNode();
    const { mq } = await bootOn(server);
    const names = range(1100).map((n) => `s${n}`);
    await Promise.all(names.map((name) => mq.schedule('q', name, { cron: '@every 1h' })));
    await client.config('RESETSTAT');
    expect((await mq.schedules('q')).map(({ name }) => name)).toEqual(names.sort());
    expect(await callsOf(client, 'evalsha')).toBeGreaterThan(2);
  });

  it('counts and finds the messages among many due schedules without a look at each', async () => {
    const { server, client } = await startNode();
    const { mq } = await bootOn(server);
    await Promise.all(
      range(2500).map((n) => mq.schedule('q', `s${n}`, { cron: `@every ${n < 2400 ? 1 : 3}h` })),
    );
    await mq.publishMany(
      'q',
      [0.5, 1.5, 4].map((data) => ({ data, delayMs: data * HOUR })),
    );
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 2 * HOUR);
    cleanUp(() => now.mockRestore());
    await client.config('RESETSTAT');
    expect(await mq.stats('q')).toMatchObject({ ready: 2, delayed: 1 });
    expect(await callsOf(client, 'zscore')).toBeLessThan(200);
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 0.5 }, { data: 1.5 }]);
    await client.config('RESETSTAT');
    expect(await mq.list('q', 'ready', { limit: 1 })).toMatchObject([{ data: 0.5 }]);
    expect(await callsOf(client, 'zscore')).toBeLessThan(1200);
  });

  it('loads a set once, though more changes during the load than its log holds', async () => {
    const { server, client, port } = await startNode();
    const busy = await (await bootOn(server)).set.open('seen');
    busy.addMany(range(30_000).map(String));
    await busy.flush();
    const link = await Proxy.to(port);
    const { set } = await bootOn(link);
    let [round, loads] = [0, 0];
    link.beforeUpload = async (text) => {
      if (!text.includes('"op":"scan"')) return;
      if (text.includes('"cursor":"0"')) loads++;
      if (loads > 1) return;
      busy.delete(`${round++}`);
      await Promise.all([busy.flush(), busy.claim(`new ${round}`)]);
      await client.ltrim('{tinymq}:set:seen:log', -2, -1);
    };
    const late = await set.open('seen');
    expect(await late.claim('own')).toBe(true);
    await until(() => busy.has('own'));
    expect([loads, round > 2, late.size]).toEqual([1, true, 30_001]);
    expect([...busy].filter((value) => !late.has(value))).toEqual([]);
  });

  it('catches up with large changes in several steps, and only then applies its own', async () => {
    const { server, port } = await startNode();
    const link = await Proxy.to(port);
    const [{ set: busy }, { set: late }] = [await bootOn(server), await bootOn(link)];
    let exchanges = 0;
    const written = (async () => {
      await until(() => link.beforeUpload);
      busy.addMany(range(60).map((n) => `${n}`.padEnd(70_000)));
      await busy.claim('contested');
      await busy.flush();
    })();
    link.beforeUpload = (text) => ((exchanges += Number(text.includes('"exchange"'))), written);
    await written;
    expect(await late.claim('contested')).toBe(false);
    expect([late.size, exchanges > 3]).toEqual([61, true]);
  });

  it('merges a moved set into one that is in use, a slice at a time', async () => {
    const { server, client } = await startNode();
    await client.sadd(`{tinymq}:set:${toKeyName(listedName('Seen'))}`, range(2500));
    await client.sadd('{tinymq}:set:Seen', 'own');
    const seen = await (await bootOn(server)).set.open('Seen');
    expect([seen.size, await callsOf(client, 'spop')]).toEqual([2501, 3]);
  });
});
