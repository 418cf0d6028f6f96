import { afterAll, beforeAll, beforeEach } from '@jest/globals';
import { Redis } from 'ioredis';
import { redisBackend, type RedisBackendOptions } from '../../lib/backend/redis/index.js';
import type { TinyMqOptions } from '../../lib/index.js';
import { boot, cleanUp } from './app.js';
import { describeWith, ONLY_BACKEND } from './programs.js';
import { redisProgram, RedisServer } from './redis-server.js';

/** A plain client, for looking at what is stored. It closes after the test. */
export function clientOf({ url }: RedisServer) {
  const client = new Redis(url, { disconnectTimeout: 0 });
  cleanUp(() => client.disconnect());
  return client;
}

/** A server for one test alone. */
export async function ownServer(...flags: string[]) {
  const server = await RedisServer.start(...flags);
  cleanUp(() => server.remove());
  return server;
}

class SharedRedis {
  server!: RedisServer;
  /** Each test has its own. */
  prefix = '';

  backend(options?: RedisBackendOptions) {
    return redisBackend({ url: this.server.url, prefix: this.prefix, ...options });
  }

  /** Boots one more instance under the test's prefix. */
  boot(options?: TinyMqOptions, backendOptions?: RedisBackendOptions) {
    return boot({ backend: this.backend(backendOptions), ...options });
  }
}

/** A suite whose tests share one server. */
export function describeWithRedis(title: string, suite: (redis: SharedRedis) => void) {
  if (ONLY_BACKEND) return;
  describeWith(redisProgram, title, () => {
    const redis = new SharedRedis();
    let tests = 0;
    beforeAll(async () => void (redis.server = await RedisServer.start()));
    beforeEach(() => void (redis.prefix = `test${++tests}`));
    afterAll(() => redis.server.remove());
    suite(redis);
  });
}
