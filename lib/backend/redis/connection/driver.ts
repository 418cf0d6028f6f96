import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { describeError, show } from '../../../common/describe.js';
import { InvalidOptionError } from '../../../common/errors.js';
import type { Cancel } from '../../../common/runtime/time.js';
import { ClusterLocator } from './cluster.js';
import type { Server } from './connection.js';
import { loadIoredis } from './load-ioredis.js';
import { Sentinels } from './sentinels.js';

/** The server that holds a prefix's keys: a single Redis, a node of a cluster, or the master that Sentinels name. */
export interface Driver extends Server {
  readonly db: number;
  /** Calls back when connections must leave a server that still answers. */
  watch?(leave: (cause: string) => void): Cancel;
}

/** A client connects once, to one server, and neither holds nor repeats a command. `Connection` does the rest. */
const ONE_SHOT = {
  lazyConnect: true,
  enableOfflineQueue: false,
  enableAutoPipelining: false,
  enableReadyCheck: false,
  autoResendUnfulfilledCommands: false,
  reconnectOnError: null,
  retryStrategy: () => null,
  disconnectTimeout: 0,
};

function isClient(target: string | object): target is Redis | Cluster {
  return typeof (target as Partial<Redis>).duplicate === 'function';
}

function isCluster(target: string | object): target is Cluster {
  return isClient(target) && target.isCluster;
}

function explainer(options: RedisOptions): Server['explain'] {
  const secrets = [options.password, options.sentinelPassword].filter((text) => typeof text === 'string');
  const hide = (text: string, secret: string): string => (secret ? text.replaceAll(secret, '***') : text);
  return function explain(error): string {
    // Several addresses fail with an AggregateError, whose own message says nothing.
    const first: unknown = (error as Partial<AggregateError> | undefined)?.errors?.[0];
    if (first) return explain(first);
    return secrets.reduce(hide, describeError(error).message.replace(/, with args beginning with.*/s, ''));
  };
}

function refuseKeyPrefix({ keyPrefix }: { keyPrefix?: string }): void {
  if (!keyPrefix) return;
  throw new InvalidOptionError("The keyPrefix of ioredis breaks BullMQ. Use redisBackend's prefix instead.");
}

function clusterDriver(settings: Cluster, slot: number): Driver {
  const locator = new ClusterLocator(settings, slot);
  return {
    address: 'Redis Cluster',
    db: 0,
    create: async (signal) => (await locator.master(signal)).duplicate(ONE_SHOT),
    explain: explainer(settings.options.redisOptions ?? {}),
  };
}

function sentinelDriver(sample: Redis, create: (options: RedisOptions) => Redis): Driver {
  const { options } = sample;
  const sentinels = new Sentinels(options, create);
  const direct = { sentinels: undefined, tls: options.enableTLSForSentinelMode ? options.tls : undefined };
  const driver: Driver = {
    address: `Redis at ${show(options.name)}`,
    db: options.db ?? 0,
    create: async (signal) => sample.duplicate({ ...direct, ...(await sentinels.master(signal)) }),
    explain: explainer(options),
    watch: (leave) => sentinels.watch(driver, leave),
  };
  return driver;
}

function singleDriver(sample: Redis): Driver {
  const { options } = sample;
  const explain = explainer(options);
  return {
    address: `Redis at ${show(options.path ?? `${options.host}:${options.port}`)}`,
    db: options.db ?? 0,
    create: () => sample.duplicate(),
    explain: (error) =>
      explain(error).replace(/^MOVED .*/, '$&. For a cluster, give a Cluster of ioredis as connection'),
  };
}

/** `target` is a URL, the options of ioredis, or a client to copy. */
export async function loadDriver(target: string | object, prefix: string): Promise<Driver> {
  const ioredis = await loadIoredis();
  if (isCluster(target)) {
    refuseKeyPrefix(target.options);
    return clusterDriver(target, new ioredis.Command('get', [`{${prefix}}`]).getSlot());
  }
  const create = (options: object): Redis => new ioredis.default({ ...options, ...ONE_SHOT });
  const sample =
    typeof target === 'string'
      ? new ioredis.default(target, ONE_SHOT)
      : isClient(target)
        ? (target as Redis).duplicate(ONE_SHOT)
        : create(target);
  refuseKeyPrefix(sample.options);
  return sample.options.sentinels ? sentinelDriver(sample, create) : singleDriver(sample);
}
