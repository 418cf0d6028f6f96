import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { show } from '../../../common/describe.js';
import { InvalidOptionError } from '../../../common/errors.js';
import { loadPeer } from '../../../common/runtime/optional-peer.js';
import { ClusterDriver } from './cluster.js';
import { type Driver, ONE_SHOT } from './connection.js';
import { type CredentialsSource, Login } from './login.js';
import { SentinelDriver } from './sentinels.js';

const IOREDIS = { name: 'ioredis', versions: ['5.0', '6.0'], install: 'ioredis@6' };

/** What other clients call an option that says where to connect, or how. ioredis would ignore it. */
const FOREIGN = new Map([
  ['socket', 'host, port and tls'],
  ['hostname', 'host'],
  ['database', 'db'],
  ['user', 'username'],
  ['pass', 'password'],
  ['ssl', 'tls'],
  ['uri', 'url'],
  ['credentialsProvider', "redisBackend's credentials"],
  ...['nodes', 'rootNodes', 'redisOptions'].map((key) => [key, 'a Cluster of ioredis'] as const),
]);

function isClient(target: object): target is Redis | Cluster {
  return typeof (target as Partial<Redis>).duplicate === 'function';
}

function refuse(problem: string): never {
  throw new InvalidOptionError(`redisBackend cannot use its connection: ${problem}.`);
}

function checkSettings(options: RedisOptions): void {
  if (options.keyPrefix) refuse("the keyPrefix of ioredis breaks BullMQ. Use redisBackend's prefix instead");
  if (options.role && options.role !== 'master') refuse('it needs the role "master", since it writes');
  if (!Number.isInteger(options.db ?? 0)) refuse('the database must be a whole number');
  if (Object.entries(options).some(([key, value]) => /password$/i.test(key) && typeof value === 'function'))
    refuse("a password must be a string. Give a function as redisBackend's credentials");
}

/** One that asks for no more than ioredis does anyway is harmless, as in `rediss://host?ssl=true`. */
function refuseForeign(options: Record<string, unknown>): void {
  for (const [key, own] of FOREIGN) {
    const value = options[key];
    const obeyed = key === 'ssl' ? options.tls || value === 'false' : value === options[own];
    if (value && !obeyed) refuse(`ioredis has no option ${key}. Use ${own}`);
  }
}

function singleDriver(sample: () => Redis, login: Login): Driver {
  const { options } = sample();
  return {
    address: `Redis at ${show(options.path ?? `${options.host}:${options.port}`)}`,
    db: options.db ?? 0,
    async create() {
      const client = sample();
      return client.duplicate(await login.read(client.options));
    },
    explain: (error) =>
      login.explain(error).replace(/^MOVED .*/, '$&. For a cluster, give a Cluster of ioredis as connection'),
  };
}

/** `target` is the options of ioredis, which may have a `url`, or a client to copy. It is read at each connect. */
export async function loadDriver(target: object, root: string, source?: CredentialsSource): Promise<Driver> {
  const loaded = await loadPeer('redisBackend()', IOREDIS, () => import('ioredis'));
  // It is CommonJS, whose named exports not every loader finds.
  const ioredis = loaded.default ?? loaded;
  const login = new Login(source);
  if (isClient(target) && typeof target.status !== 'string') refuse('it is a client, but not one of ioredis');
  if (isClient(target) && target.isCluster) {
    const { options } = target as Cluster;
    checkSettings({ ...options.redisOptions, keyPrefix: options.keyPrefix });
    return new ClusterDriver(target as Cluster, new ioredis.Command('get', [root]).getSlot(), login);
  }
  const create = ({ url, ...rest }: RedisOptions & { url?: string }): Redis => {
    const options = { ...rest, ...ONE_SHOT };
    // ioredis would take REDISS:// for a connection without TLS.
    return url ? new ioredis.default(new URL(url).href, options) : new ioredis.default(options);
  };
  const sample = (): Redis => (isClient(target) ? (target as Redis).duplicate(ONE_SHOT) : create(target));
  const { options } = sample();
  checkSettings(options);
  if (!isClient(target)) refuseForeign({ ...options });
  return options.sentinels ? new SentinelDriver(sample, create, login) : singleDriver(sample, login);
}
