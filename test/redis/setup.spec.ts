import { expect, it } from '@jest/globals';
import { Cluster, Redis } from 'ioredis';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { inspect } from 'node:util';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { type App, boot, range, tempDir, until } from '../support/app.js';
import { hurried } from '../support/hurry.js';
import { freePort, isRedis6 } from '../support/redis-server.js';
import { clientOf, describeWithRedis, ownServer } from '../support/redis.js';
import { startClusterNode } from '../support/redis-topologies.js';
import { run } from '../support/typescript.js';

const SECRET = 'hunter2';
const refusal = (options: unknown) =>
  boot({ backend: redisBackend(options as never) }).catch((error) => error);
const everythingIn = (value: unknown) => inspect(value, { depth: Infinity, showHidden: true });

/** Uses a queue, both kinds of subscription and a set. */
async function exercise({ mq, topics, set }: App, other: App) {
  const live = other.topics.subscribe('t');
  topics.subscribe('t', ({ data }) => void set.add(`${data}`), { durable: 'd' });
  other.mq.consume<number>('q', ({ data }) => data + 1);
  await topics.publish('t', await mq.request('q', 1));
  expect((await live.next()).value.data).toBe(2);
  await until(() => other.set.has('2'));
}

async function exerciseOn(options: object) {
  const bootOne = () => boot({ backend: redisBackend(options), queues: { q: {} } });
  const apps = await Promise.all([bootOne(), bootOne()]);
  await exercise(...apps);
  expect(apps.flatMap(({ logs }) => logs)).toEqual([]);
}

it('refuses bad options of redisBackend without repeating a password', async () => {
  const at = `127.0.0.1:${await freePort()}`;
  const url = `redis://:${SECRET}@${at}`;
  const cases = [
    [undefined, 'either url or connection'],
    [url, 'either url or connection'],
    [{ url: undefined }, 'either url or connection'],
    [{ url, connection: { password: SECRET } }, 'either url or connection'],
    [{ url: `http://:${SECRET}@${at}` }, 'options.url must be like'],
    [{ url: `redis://:${SECRET}#/@${at}` }, 'options.url must be like'],
    [{ url: `redis://:${SECRET}%@${at}` }, 'percent-encoded'],
    [{ url: `redis://127.0.0.1:1/${SECRET}@${at}` }, 'percent-encoded'],
    [{ url: new URL(url) }, 'options.url must be like'],
    [{ connection: url }, 'options.connection must be'],
    [{ url, password: SECRET }, 'unknown key "password"'],
    [{ url, prefix: '{a}' }, 'options.prefix is "{a}"'],
    [{ url, leaseMs: 0 }, 'options.leaseMs is 0'],
    [{ url: `${url}?keyPrefix=a` }, 'keyPrefix'],
    [{ connection: new Redis(url, { keyPrefix: 'a', lazyConnect: true }) }, 'keyPrefix'],
    [
      { connection: new Cluster([url], { redisOptions: { keyPrefix: 'a' }, lazyConnect: true }) },
      'keyPrefix',
    ],
  ];
  for (const [options, text] of cases) {
    const error = await refusal(options);
    expect(error).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringContaining(text as string) });
    expect(everythingIn(error)).not.toContain(SECRET);
  }
});

/** A project that has the built package, and of its optional peers only those named. */
function projectWith(...peers: string[]) {
  const modules = join(tempDir(), 'node_modules');
  const own = join(modules, 'nestjs-tiny-mq');
  mkdirSync(own, { recursive: true });
  for (const path of ['package.json', 'dist/esm', 'dist/cjs'])
    cpSync(path, join(own, path), { recursive: true });
  for (const name of ['cron-parser', 'rxjs', ...peers]) {
    symlinkSync(resolve('node_modules', name), join(modules, name), 'junction');
  }
  symlinkSync(resolve('test/nest11/node_modules/@nestjs'), join(modules, '@nestjs'), 'junction');
  return join(modules, '..');
}

describeWithRedis('connecting to Redis', (redis) => {
  it('takes options or a client of ioredis, and leaves the client alone', async () => {
    const { port } = redis.server;
    await exerciseOn({ connection: { host: '127.0.0.1', port, db: 2 } });
    const client = clientOf(redis.server);
    await exerciseOn({ connection: client, prefix: 'client' });
    await (await boot({ backend: redisBackend({ connection: client }) })).app.close();
    expect(await client.exists('{client}:bindings')).toBe(1);
  });

  it('works on a one-node cluster, by its URL and as a Cluster', async () => {
    const { server, client } = await startClusterNode(undefined);
    await client.call('CLUSTER', 'ADDSLOTS', range(16384));
    await until(async () => (await client.cluster('INFO')).includes('cluster_state:ok'));
    await exerciseOn({ url: server.url, prefix: 'a' });
    const connection = new Cluster([server.url], { lazyConnect: true });
    await exerciseOn({ connection, prefix: 'b' });

    const { mq, logs } = await boot({ backend: redisBackend({ connection }) });
    mq.consume('q', () => 'back');
    await server.stop();
    await server.start();
    await until(() => logs.some((line) => line.includes('available again')));
    await until(() => mq.request('q', 1).catch(() => false));
  });

  it('logs in, and shows neither a right nor a wrong password', async () => {
    const server = await ownServer('--requirepass', `${SECRET}/@`);
    const urlWith = (password: string) => `redis://:${password}@127.0.0.1:${server.port}`;
    const { logs, events, seen } = await boot({ backend: redisBackend({ url: urlWith(`${SECRET}%2F%40`) }) });
    const error = await refusal({ url: urlWith(SECRET) });
    expect(error).toMatchObject({
      code: 'BACKEND_UNAVAILABLE',
      message: expect.stringContaining('WRONGPASS'),
    });
    await server.stop();
    await hurried(seen('error'));
    expect(everythingIn([error, logs, events])).not.toContain(SECRET);
    await server.start();
  });

  it("needs no more than the manual's ACL, which keeps it from other prefixes", async () => {
    const server = await ownServer();
    const [, command] = /^ACL (SETUSER .*)$/m.exec(readFileSync('docs/redis.md', 'utf8'))!;
    const client = clientOf(server);
    await client.call('ACL', command.split(' '));
    const url = `redis://shop:secret@127.0.0.1:${server.port}`;
    await exerciseOn({ url, prefix: 'shop' });
    // Redis 6 counts all of CLIENT as dangerous. ioredis only gives its name with it, and ignores the refusal.
    const denied = (await client.acl('LOG')) as string[][];
    expect(denied.filter((entry) => !(isRedis6 && entry.includes('client')))).toEqual([]);
    expect((await refusal({ url, prefix: 'other' })).message).toContain('NOPERM');
  });

  it('warns of a policy that evicts keys', async () => {
    const { url } = await ownServer('--maxmemory', '100mb', '--maxmemory-policy', 'allkeys-lru');
    expect((await redis.boot({}, { url })).logs).toEqual([expect.stringContaining('Set it to noeviction')]);
  });

  it('refuses a newer format, at boot and later, and leaves it alone', async () => {
    const client = clientOf(redis.server);
    const { mq } = await redis.boot({ queues: { q: {} } });
    const key = `{${redis.prefix}}:format`;
    await client.set(key, 99);
    const stored = async () => {
      const keys = (await client.keys(`{${redis.prefix}}*`)).sort();
      return [keys, await client.mget(keys)];
    };
    const before = await stored();
    expect(before[0].map((name) => name.split(':')[1])).toEqual([
      'declared',
      'format',
      'instances',
      'queues',
      'session',
    ]);
    const newer = { code: 'DATA_FORMAT', message: expect.stringContaining('version "99"') };
    await expect(mq.publish('q', 1)).rejects.toMatchObject(newer);
    await expect(redis.boot()).rejects.toMatchObject(newer);
    expect([await stored(), await client.get(key)]).toEqual([before, '99']);
  });

  it('runs under CommonJS Jest, which then exits by itself', async () => {
    const cwd = projectWith('ioredis');
    const spec = `
      const { Test } = require('@nestjs/testing');
      const { MqService, TinyMqModule } = require('nestjs-tiny-mq');
      const { redisBackend } = require('nestjs-tiny-mq/redis');
      it('answers', async () => {
        const backend = redisBackend(${JSON.stringify({ url: redis.server.url, prefix: redis.prefix })});
        const app = await Test.createTestingModule({ imports: [TinyMqModule.forRoot({ backend })] }).compile();
        await app.init();
        app.get(MqService).consume('q', () => 'answer');
        expect(await app.get(MqService).request('q', 1)).toBe('answer');
        await app.close();
      }, 20000);`;
    writeFileSync(join(cwd, 'app.test.js'), spec);
    writeFileSync(join(cwd, 'package.json'), '{ "jest": { "transform": {} } }');
    const { stderr } = await run(process.execPath, [resolve('node_modules/jest/bin/jest.js')], { cwd });
    expect(stderr).toContain('1 passed');
    expect(stderr).not.toContain('did not exit');
  });
});
