import type { TinyMqBackend } from '../backend/backend.js';
import * as check from '../common/check.js';
import { show } from '../common/describe.js';
import { checkQueueOptions } from '../queue/queue-options.js';
import type { QueueOptions } from '../types/queue.js';

export interface TinyMqOptions {
  /** Where messages and sets live. Default `fileBackend()`. */
  backend?: TinyMqBackend;
  /** Queue options by name. Declares the queue, and overrides its decorator. Default none. */
  queues?: Record<string, QueueOptions>;
  /** Queue options below the decorator's. Default none. */
  queueDefaults?: QueueOptions;
  /** `false`: publish only, until `mq.start()`. Default `true`. */
  autoStart?: boolean;
  /** How long `app.close()` waits. `Infinity` is allowed. */
  shutdown?: {
    /** Milliseconds for which ready messages keep being handled. Default 5000. */
    drainMs?: number;
    /** Milliseconds that running handlers then get before their signals abort. Default 4000. */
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

const checkOptions = check.shape<TinyMqOptions>({
  backend: check.rule(
    'the result of calling fileBackend(), memoryBackend() or redisBackend()',
    (value) => typeof (value as TinyMqBackend | null)?.open === 'function',
  ),
  queues(value, path) {
    if (!check.isRecord(value)) check.refuse(path, value, 'an object of queue options by name');
    for (const [name, options] of Object.entries(value)) {
      check.name(name, `A name in ${path}`);
      checkQueueOptions(options, `${path}[${show(name)}]`);
    }
  },
  queueDefaults: checkQueueOptions,
  autoStart: check.boolean,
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
  const defaults = { backend, queues: {}, queueDefaults: {}, autoStart: true, maxPayloadBytes: 16 * MIB };
  return {
    ...check.merge(defaults, options),
    shutdown: check.merge({ drainMs: 5000, graceMs: 4000 }, options.shutdown),
    sets: check.merge({ flushIntervalMs: 1000 }, options.sets),
  };
}
