import * as check from '../common/check.js';
import { rulesWithoutSchedule } from '../queue/queue-options.js';
import type {
  BufferOptions,
  DurableSubscribeOptions,
  LiveSubscribeOptions,
  SubscribeOptions,
} from '../types/topic.js';

export const BUFFER_DEFAULTS: Required<BufferOptions> = { buffer: 10_000, overflow: 'wait', stallMs: 1000 };

const bufferRules: check.Rules<BufferOptions> = {
  buffer: check.countOrInfinity,
  overflow: check.oneOf('wait', 'drop-oldest', 'drop-newest'),
  stallMs: check.durationOrInfinity,
};

export const checkBufferOptions = check.shape<BufferOptions>(bufferRules);
const checkLive = check.shape<LiveSubscribeOptions>({
  ...bufferRules,
  concurrency: check.count,
  durable: check.name,
});
const checkDurable = check.shape<DurableSubscribeOptions>({ ...rulesWithoutSchedule, durable: check.name });

export function checkSubscribeOptions(options: SubscribeOptions, path: string): void {
  if (options?.durable === undefined) checkLive(options, `${path} (without durable)`);
  else checkDurable(options, `${path} (with durable)`);
}

/** Checks a `pattern | patterns` argument, and gives it as a list. */
export function patternList(given: string | readonly string[], path: string): string[] {
  const patterns = Array.isArray(given) ? [...(given as string[])] : [given as string];
  if (patterns.length === 0) check.refuse(path, given, 'a pattern, or an array of at least one');
  for (const pattern of patterns) check.name(pattern, path);
  return patterns;
}
