import { DEFAULT_SETTINGS, type QueueSettings } from '../backend/backend.js';
import * as check from '../common/check.js';
import { show, showList } from '../common/describe.js';
import type { BackoffOptions, GroupLimits, QueueOptions } from '../types/queue.js';
import { checkSchedule } from './schedule-options.js';

const BACKOFF = { delayMs: 1000, factor: 2, maxMs: 3_600_000, jitter: 0.2 };

/** The module's options that bear on every queue. */
export interface QueuesOptions {
  readonly queues: Readonly<Record<string, QueueOptions>>;
  readonly queueDefaults: QueueOptions;
  readonly pools: Readonly<Record<string, number>>;
}

const backoffShape = check.shape<BackoffOptions>({
  delayMs: check.duration,
  factor: check.numberRule('a number, 1 or more', (n) => n >= 1 && n < Infinity),
  maxMs: check.duration,
  jitter: check.numberRule('a number from 0 to 1', (n) => n >= 0 && n <= 1),
});

const checkRateLimit = check.shape({ max: check.count, perMs: check.positiveDuration }, ['max', 'perMs']);
export const checkGroupLimits = check.shape<GroupLimits>({
  concurrency: check.count,
  rateLimit: checkRateLimit,
});

const queueRules: check.Rules<QueueOptions> = {
  concurrency: check.count,
  totalConcurrency: check.count,
  perGroup: checkGroupLimits,
  pool: check.name,
  schedule: checkSchedule,
  attempts: check.countOrInfinity,
  backoff(value, path) {
    if (typeof value === 'function') return;
    if (!check.isRecord(value)) check.refuse(path, value, '{ delayMs, factor, maxMs, jitter } or a function');
    backoffShape(value, path);
  },
  timeoutMs: check.numberRule('milliseconds, more than 0, or Infinity', (n) => n > 0),
  abandonMs: check.durationOrInfinity,
  maxCrashes: check.count,
  deadLetter: check.name,
  maxSize: check.countOrInfinity,
  whenFull: check.oneOf('wait', 'reject'),
  rateLimit: checkRateLimit,
  batch: check.shape({ size: check.count, waitMs: check.duration }, ['size', 'waitMs']),
  keepDeadMs: check.durationOrInfinity,
  maxDead: check.wholeNumber,
  keepCompletedMs: check.durationOrInfinity,
  maxCompleted: check.wholeNumber,
};

export const checkQueueOptions = check.shape<QueueOptions>(queueRules);

/** For where the options are not those of one ordinary queue. */
export const rulesWithoutSchedule: check.Rules<QueueOptions> = {
  ...queueRules,
  schedule: check.rule('left out here, and given to the one queue that it publishes to', () => false),
};

/** Checks a consumer's `concurrency | options` argument, and gives it as options. */
export function consumerOptions(given: number | QueueOptions | undefined, path: string): QueueOptions {
  const options = typeof given === 'number' ? { concurrency: given } : given === undefined ? {} : given;
  checkQueueOptions(options, path);
  return options;
}

/** Lays each layer over the one before, and refuses a result that makes no sense. */
export function resolveSettings(path: string, module: QueuesOptions, own: QueueOptions[]): QueueSettings {
  const layers = [module.queueDefaults, ...own];
  const given = check.merge<QueueOptions>({}, ...layers);
  const slots = poolSize(path, given.pool, module.pools);
  const implied = {
    concurrency: given.totalConcurrency ?? slots,
    keepCompletedMs: given.maxCompleted ? Infinity : undefined,
  };
  const options = check.merge(DEFAULT_SETTINGS, implied, given as Partial<QueueSettings>);
  options.concurrency = Math.min(options.concurrency, options.totalConcurrency ?? Infinity);
  options.perGroup &&= check.merge<GroupLimits>({}, ...layers.map(({ perGroup }) => perGroup));
  const { batch, maxSize, whenFull, keepCompletedMs, keepDeadMs } = options;
  if (keepCompletedMs === 0 && own.some((layer) => layer.maxCompleted)) {
    check.refuse(`${path} keepCompletedMs`, 0, 'more than 0 or left out, or maxCompleted would keep nothing');
  }
  if (keepDeadMs === 0 && own.some((layer) => layer.maxDead)) {
    check.refuse(`${path} keepDeadMs`, 0, 'more than 0 or left out, or maxDead would keep nothing');
  }
  if (batch && batch.size > maxSize) {
    check.refuse(`${path} batch.size`, batch.size, `at most maxSize (${maxSize}), or no batch could fill`);
  }
  if (own.some((layer) => layer.whenFull) && layers.every((layer) => layer.maxSize === undefined)) {
    check.refuse(`${path} whenFull`, whenFull, 'left out unless maxSize is set');
  }
  if (typeof given.backoff === 'function') return options;
  const parts = layers.map(({ backoff }) => (typeof backoff === 'object' ? backoff : undefined));
  return { ...options, backoff: exponentialBackoff(check.merge<BackoffOptions>({}, ...parts)) };
}

function poolSize(path: string, pool: string | undefined, pools: QueuesOptions['pools']): number | undefined {
  if (pool === undefined) return undefined;
  if (Object.hasOwn(pools, pool)) return pools[pool];
  const defined = showList(Object.keys(pools).map(show));
  check.refuse(`${path} pool`, pool, `one that forRoot({ pools }) defines (defined: ${defined})`);
}

function exponentialBackoff(given: BackoffOptions): QueueSettings['backoff'] {
  const { delayMs, factor, jitter } = { ...BACKOFF, ...given };
  const maxMs = given.maxMs ?? Math.max(BACKOFF.maxMs, delayMs);
  return (attempt) => {
    const wait = delayMs === 0 ? 0 : Math.min(delayMs * factor ** (attempt - 1), maxMs);
    return Math.min(Math.round(wait * (1 + jitter * (2 * Math.random() - 1))), maxMs);
  };
}
