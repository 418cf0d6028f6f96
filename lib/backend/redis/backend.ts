import * as check from '../../common/check.js';
import { InvalidOptionError, StorageError } from '../../common/errors.js';
import type { Host, TinyMqBackend } from '../backend.js';
import { Connection, type Driver } from './connection/connection.js';
import { loadDriver } from './connection/driver.js';
import type { RedisCredentials } from './connection/login.js';
import { PROGRAM } from './program.lua.js';
import { ScriptClient } from './script/client.js';
import { RedisStorage } from './storage.js';

export interface RedisBackendOptions {
  /** `redis://user:password@host:port/db`, or `rediss://` for TLS. Give this or `connection`. */
  url?: string;
  /**
   * Options of ioredis, which may include `url`. Or a `Redis` or `Cluster` of ioredis, whose settings are
   * copied and which is neither used nor closed. Give this or `url`.
   */
  connection?: object;
  /** Called for each new connection, so that a password or token can change. It has three seconds. */
  credentials?: () => RedisCredentials | Promise<RedisCredentials>;
  /** Applications with the same prefix share their queues, topics and sets. Default `'tinymq'`. */
  prefix?: string;
  /** Milliseconds after which the running messages of a silent instance restart. Default 30,000. */
  leaseMs?: number;
}

const PATH = 'redisBackend options';
const DEFAULTS = { prefix: 'tinymq', leaseMs: 30_000 };

/** A rule that does not repeat the value, which may hold a password. */
function discreet(allowed: string, test: (value: unknown) => boolean): check.Rule {
  return (value, path) => {
    if (!test(value)) throw new InvalidOptionError(`${path} must be ${allowed}.`);
  };
}

function isRedisUrl(value: unknown): boolean {
  try {
    const { protocol, hostname, username, password, pathname, search, hash } = new URL(value as string);
    // A password with a bare `/` or `#` can leave its first digits as the port, which errors show.
    if (username + password === '' && (pathname + search + hash).includes('@')) return false;
    decodeURIComponent(username + password);
    return typeof value === 'string' && /^rediss?:$/.test(protocol) && hostname !== '';
  } catch {
    return false;
  }
}

const checkTarget = discreet(
  'an object with either url or connection, such as { url: process.env.REDIS_URL }',
  (value) => check.isRecord(value) && (value.url === undefined) !== (value.connection === undefined),
);

const checkUrl = discreet(
  'like "redis://user:password@host:6379/0", with the password percent-encoded',
  isRedisUrl,
);

const checkOptions = check.shape<RedisBackendOptions>({
  url: checkUrl,
  connection(value, path) {
    discreet('the options of ioredis, or a Redis or Cluster of ioredis', check.isRecord)(value, path);
    const { url } = value as { url?: unknown };
    if (url) checkUrl(url, `${path}.url`);
  },
  credentials: discreet(
    'a function that returns { username, password }',
    (value) => typeof value === 'function',
  ),
  prefix: check.rule(
    'up to 200 letters, digits or any of _ - . : /',
    (value) => typeof value === 'string' && /^[\w.:/-]{1,200}$/.test(value),
  ),
  leaseMs: check.numberRule(
    'a whole number of milliseconds, 100 or more',
    (n) => Number.isSafeInteger(n) && n >= 100,
  ),
});

/** Keeps messages and sets in Redis, where any number of instances share them. Needs ioredis. */
export function redisBackend(options: RedisBackendOptions): TinyMqBackend {
  return { kind: 'redis', open: (host) => open(host, options, false) };
}

/** @internal For the command, which must not leave keys under a mistyped prefix. */
export function existingRedisBackend(options: RedisBackendOptions): TinyMqBackend {
  return { kind: 'redis', open: (host) => open(host, options, true) };
}

async function open(host: Host, options: RedisBackendOptions, mustExist: boolean): Promise<RedisStorage> {
  checkTarget(options, PATH);
  checkOptions(options, PATH);
  const { url, connection, credentials, prefix = DEFAULTS.prefix, leaseMs = DEFAULTS.leaseMs } = options;
  // Every key starts with this. The braces put them all in one slot of a cluster.
  const root = `{${prefix}}`;
  const driver = await loadDriver(connection ?? { url }, root, credentials);
  if (mustExist && !(await exists(driver, `${root}:format`))) {
    throw new StorageError(`${driver.address} has nothing under the prefix "${prefix}".`);
  }
  const client = new ScriptClient(host, driver, PROGRAM, root, leaseMs);
  await client.open();
  return new RedisStorage(client, `${driver.address}, with the prefix "${prefix}"`);
}

function exists(driver: Driver, key: string): Promise<number> {
  const connection = new Connection(driver, { handshake: (redis) => redis.ping() });
  return connection.send((redis) => redis.exists(key)).finally(() => connection.close());
}
