import { expect, it } from '@jest/globals';
import { transformSync } from 'esbuild';
import { Cluster, Redis } from 'ioredis';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { redisBackend, type RedisBackendOptions } from '../../lib/backend/redis/index.js';
import { boot, tempDir } from '../support/app.js';
import { hurried } from '../support/hurry.js';
import { describeWith, findProgram } from '../support/programs.js';
import { Proxy } from '../support/proxy.js';
import { freePort, redisProgram } from '../support/redis-server.js';
import { type Node, startCluster, startNode, startSentinels } from '../support/redis-topologies.js';
import { run } from '../support/typescript.js';

const host = '127.0.0.1';
const bootWith = (options: RedisBackendOptions) =>
  boot({ backend: redisBackend(options), queues: { q: {} } });
const refusal = (options: object) => bootWith(options).catch((error) => error);
const everythingIn = (value: unknown) => inspect(value, { depth: Infinity, showHidden: true });

describeWith(redisProgram, 'the option connection', () => {
  it('obeys its url, beside the other options', async () => {
    const { client, port, server } = await startNode();
    const connection = { url: `${server.url}/3`, host, port, connectionName: 'shop' };
    await (await bootWith({ connection })).mq.publish('q', 1);
    expect((await client.info('keyspace')).match(/db\d+/g)).toEqual(['db3']);
    expect(await client.client('LIST')).toContain('name=shop');
  });

  it("allows another client's option that changes nothing", async () => {
    const { port, server } = await startNode();
    await bootWith({ url: `${server.url}?ssl=false` });
    await bootWith({ connection: { host, port, hostname: host, db: 3, database: 3 } as object });
  });

  it('refuses what ioredis would ignore', async () => {
    const port = await freePort();
    const url = `redis://${host}:${port}`;
    const cases: [object, string][] = [
      [{ url: `http://:hunter2@${host}:${port}` }, 'connection.url must be like'],
      [{ url: `${url}/orders` }, 'database must be a whole number'],
      [{ url: `${url}?ssl=true` }, 'no option ssl. Use tls'],
      [{ socket: { host, port } }, 'no option socket'],
      [{ database: 3 }, 'Use db'],
      [{ pass: 'hunter2' }, 'Use password'],
      [{ password: () => 'hunter2' }, "redisBackend's credentials"],
      [{ name: 'main', sentinels: [{ host, port }], role: 'slave' }, 'role "master"'],
      [{ duplicate() {} }, 'not one of ioredis'],
    ];
    for (const [connection, text] of cases) {
      const error = await refusal({ connection: { host, port, ...connection } });
      expect(error).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringContaining(text) });
      expect(everythingIn(error)).not.toContain('hunter2');
    }
  });
});

describeWith(redisProgram, 'credentials', () => {
  const topologies = {
    async 'a single server'() {
      const node = await startNode();
      const connect = (login) => new Redis({ host, port: node.port, lazyConnect: true, ...login });
      return { nodes: [node], connect };
    },
    async 'a Cluster'() {
      const { nodes } = await startCluster();
      const connect = (redisOptions) =>
        new Cluster([{ host, port: nodes[1].port }], { lazyConnect: true, redisOptions });
      return { nodes, connect };
    },
    async Sentinels() {
      const { master, connection } = await startSentinels(1);
      return { nodes: [master], connect: (login) => ({ ...connection, ...login }) };
    },
  };

  async function setPassword(nodes: Node[], password: string) {
    for (const { client } of nodes) {
      await client.call('ACL', 'SETUSER', 'shop', 'on', 'resetpass', `>${password}`, '~*', '&*', '+@all');
      await client.call('CLIENT', 'KILL', 'USER', 'shop');
    }
  }

  it.each(Object.keys(topologies))('are read at each connect: %s', async (topology) => {
    const { nodes, connect } = await topologies[topology]();
    const login = { username: 'shop', password: 'first-token' };
    await setPassword(nodes, login.password);
    const connection = connect(login);
    const apps = [
      await bootWith({ connection }),
      await bootWith({ connection: connect({}), credentials: async () => ({ ...login }) }),
    ];

    login.password = (connection.options?.redisOptions ?? connection.options ?? connection).password =
      'second-token';
    await setPassword(nodes, login.password);
    for (const { mq, logs, events, seen } of apps) {
      await seen('error');
      await mq.publish('q', 1);
      expect(everythingIn([logs, events])).not.toContain('-token');
    }
    expect(await apps[0].mq.stats('q')).toMatchObject({ ready: 2 });
  });

  it("include the Sentinels' own", async () => {
    const { sentinels, connection } = await startSentinels(1);
    await sentinels[0].client.call('ACL', 'SETUSER', 'default', 'resetpass', '>watchword');
    const { mq } = await bootWith({ connection, credentials: () => ({ sentinelPassword: 'watchword' }) });
    expect(await mq.publish('q', 1)).toMatchObject({ duplicate: false });
  });

  it('name a function that fails, hangs or returns something else, and no password', async () => {
    const url = `redis://:hunter2@${host}:${await freePort()}`;
    const cases: [() => unknown, string][] = [
      [() => Promise.reject(new Error('hunter2 has expired')), 'credentials() failed: *** has expired'],
      [() => new Promise(() => {}), 'credentials() took over'],
      [() => 'hunter2', 'credentials() must return an object'],
    ];
    for (const [credentials, text] of cases) {
      const error = await hurried(refusal({ url, credentials }));
      expect(error).toMatchObject({ code: 'BACKEND_UNAVAILABLE', message: expect.stringContaining(text) });
      expect(everythingIn(error)).not.toContain('hunter2');
    }
  });
});

const openssl = findProgram('openssl');

describeWith(redisProgram, 'TLS', () => {
  describeWith(openssl, 'with a private certificate', () => {
    async function certificate() {
      const [keyFile, caFile] = ['key', 'ca'].map((name) => join(tempDir(), name));
      const what = `req -x509 -nodes -newkey rsa:2048 -subj /CN=test -addext subjectAltName=IP:${host}`;
      await run(openssl.path!, [...what.split(' '), '-keyout', keyFile, '-out', caFile]);
      return { key: readFileSync(keyFile), cert: readFileSync(caFile), caFile };
    }

    it("works by the manual's recipe", async () => {
      const tls = await certificate();
      const { port } = await Proxy.to((await startNode()).port, tls);
      const [recipe] = /^export function overTls[^]*?^}/m.exec(readFileSync('docs/redis.md', 'utf8'))!;
      const { code } = transformSync(recipe.replace('export ', ''), { loader: 'ts' });
      const overTls = new Function('redisBackend', 'readFileSync', `${code}; return overTls`)(
        redisBackend,
        readFileSync,
      );
      const { mq } = await boot({ backend: overTls(`rediss://${host}:${port}?ssl=true`, tls.caFile) });
      mq.consume('q', () => 'answer');
      expect(await mq.request('q', 1)).toBe('answer');
    });

    it('says what is wrong', async () => {
      const tls = await certificate();
      const { port } = await Proxy.to((await startNode()).port, tls);
      const url = `rediss://${host}:${port}`;
      const untrusted = /self.signed certificate.*connection\.tls\.ca/;
      const cases: [object, RegExp][] = [
        [{ url }, untrusted],
        [{ url: url.toUpperCase() }, untrusted],
        [
          { connection: new Cluster([{ host, port }], { lazyConnect: true, redisOptions: { tls: {} } }) },
          untrusted,
        ],
        [{ connection: { name: 'main', sentinels: [{ host, port }], sentinelTLS: {} } }, untrusted],
        [{ connection: { url, tls: { ca: tls.cert, servername: 'other' } } }, /altnames.*tls\.servername/],
        [{ url: `redis://${host}:${port}` }, /whether it needs TLS/],
      ];
      const errors = await Promise.all(cases.map(([options]) => refusal(options)));
      expect(errors.map(({ message }) => message)).toEqual(
        cases.map(([, text]) => expect.stringMatching(text)),
      );
    });
  });
});
