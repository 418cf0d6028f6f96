import type { TinyMqBackend } from '../backend/backend.js';
import * as check from '../common/check.js';
import { checkQueueOptions, rulesWithoutSchedule } from '../queue/queue-options.js';
import type { Middleware } from '../types/middleware.js';
import type { QueueOptions } from '../types/queue.js';

export interface TinyMqOptions {
  /** Where messages and sets live. Default `fileBackend()`. */
  backend?: TinyMqBackend;
  /** Queue options by name. Declares the queue, and overrides its decorator. Default none. */
  queues?: Record<string, QueueOptions>;
  /** Queue options below the decorator's. Default none. */
  queueDefaults?: QueueOptions;
  /** Numbers of slots by name, each shared by the queues that have it as their `pool`. Default none. */
  pools?: Record<string, number>;
  /** `false`: publish only, until `mq.start()`. A list: of the queues, run only those. Default `true`. */
  autoStart?: boolean | readonly string[];
  /** Run no handler, and share the running application's folder. Default: whether `TINYMQ_GUEST` is `1`. */
  guest?: boolean;
  /** Wraps every publish and handler call. The first is the outermost. Default none. */
  middleware?: readonly Middleware[];
  /** How long `app.close()` waits. `Infinity` is allowed. */
  shutdown?: {
    /** Milliseconds for which ready messages keep being handled. Default 5000. */
    drainMs?: number;
    /** Milliseconds that running handlers then get. Their signals abort shortly before the end. Default 4000. */
    graceMs?: number;
  };
  /** Options of all persistent sets. */
  sets?: {
    /** Milliseconds within which a change is stored. Default 1000. */
    flushIntervalMs?: number;
  };
  /** The largest encoded payload, in bytes, up to 256 MiB. Default 16 MiB. */
  maxPayloadBytes?: number;
}

export interface Settings extends Required<TinyMqOptions> {
  shutdown: { drainMs: number; graceMs: number };
  sets: { flushIntervalMs: number };
}

const MIB = 1024 * 1024;

function isMiddleware(value: unknown): boolean {
  const { publish, handle } = Object(value) as Record<string, unknown>;
  const methods = [publish, handle].filter((method) => method !== undefined);
  return methods.length > 0 && methods.every((method) => typeof method === 'function');
}

const checkOptions = check.shape<TinyMqOptions>({
  backend: check.rule(
    'the result of calling fileBackend(), memoryBackend() or redisBackend()',
    (value) => typeof (value as TinyMqBackend | null)?.open === 'function',
  ),
  queues: check.byName('queue options', checkQueueOptions),
  queueDefaults: check.shape(rulesWithoutSchedule),
  pools: check.byName('sizes', check.count),
  autoStart(value, path) {
    if (Array.isArray(value)) check.listOf(check.name)(value, path);
    else if (typeof value !== 'boolean') check.refuse(path, value, 'true or false, or a list of queues');
  },
  guest: check.boolean,
  middleware: check.listOf(
    check.rule('an object with a publish method, a handle method or both', isMiddleware),
  ),
  shutdown: check.shape({ drainMs: check.durationOrInfinity, graceMs: check.durationOrInfinity }),
  sets: check.shape({ flushIntervalMs: check.duration }),
  maxPayloadBytes: check.numberRule(
    `a whole number of bytes from 1 to ${256 * MIB}`,
    (n) => Number.isInteger(n) && n >= 1 && n <= 256 * MIB,
  ),
});

/** Checks the options and fills in their defaults. */
export function resolveOptions(options: TinyMqOptions, backend: TinyMqBackend): Settings {
  checkOptions(options, 'TinyMqModule options');
  const defaults: Omit<Settings, 'shutdown' | 'sets'> = {
    backend,
    queues: {},
    queueDefaults: {},
    pools: {},
    autoStart: true,
    guest: process.env.TINYMQ_GUEST === '1',
    middleware: [],
    maxPayloadBytes: 16 * MIB,
  };
  return {
    ...check.merge(defaults, options),
    shutdown: check.merge({ drainMs: 5000, graceMs: 4000 }, options.shutdown),
    sets: check.merge({ flushIntervalMs: 1000 }, options.sets),
  };
}
