import { types } from 'node:util';
import type { Draft } from '../backend/backend.js';
import type { Every, Terms } from '../backend/message.js';
import * as check from '../common/check.js';
import type { MessageInfo, MessageRef, PublishItem, PublishOptions } from '../types/queue.js';
import { checkHeaders, toHeaders } from './headers.js';

/** As the services take them. */
export type GivenOptions = PublishOptions<string | undefined>;
export type GivenItem<T = unknown> = PublishItem<T, string | undefined>;

const MAX_KEY_LENGTH = 2000;
const MAX_PRIORITY = 1000;
/** The last moment a `Date` can hold. */
const MAX_TIME = 8.64e15;

/** For a dedupe key, or the name of a group. */
export const checkKey = check.rule(
  `non-empty text of up to ${MAX_KEY_LENGTH} characters`,
  (value) => typeof value === 'string' && value !== '' && value.length <= MAX_KEY_LENGTH,
);

const publishRules: check.Rules<PublishOptions> = {
  delayMs: check.numberRule('a finite number of milliseconds', Number.isFinite),
  at: check.rule('a valid Date', (value) => types.isDate(value) && !Number.isNaN(value.getTime())),
  priority: check.numberRule(
    `a whole number from -${MAX_PRIORITY} to ${MAX_PRIORITY}`,
    (n) => Number.isInteger(n) && Math.abs(n) <= MAX_PRIORITY,
  ),
  dedupeKey: checkKey,
  dedupe: check.oneOf('latest'),
  dedupeMs: check.duration,
  attempts: check.countOrInfinity,
  group: checkKey,
  headers: checkHeaders,
  signal: check.rule(
    'an AbortSignal',
    (value) => typeof (value as AbortSignal)?.throwIfAborted === 'function',
  ),
};

/** The publish options that `get` shows of a message. */
export function optionsOf(message: MessageInfo): PublishOptions {
  return Object.fromEntries(Object.entries(message).filter(([name]) => name in publishRules));
}

export const checkPublishOptions = check.shape<PublishOptions>(publishRules);
export const checkPublishItems = check.listOf(
  check.shape<PublishItem>({ data: check.anything, ...publishRules }),
);

const checkKeyRef = check.shape({ dedupeKey: checkKey }, ['dedupeKey']);

/** A checked copy. */
export function toMessageRef(given: MessageRef): MessageRef {
  if (typeof given === 'string') return given;
  if (!check.isRecord(given)) check.refuse('id', given, 'a message id, which is a string, or { dedupeKey }');
  checkKeyRef(given, 'id');
  return { dedupeKey: given.dedupeKey };
}

/** `options` have passed the check of their shape; this refuses those that contradict each other. */
export function toDraft(payload: unknown, options: GivenOptions, now: number): Draft & Every<Terms> {
  const { delayMs, at, dedupeKey, dedupe, dedupeMs, signal } = options;
  if (at && delayMs !== undefined) check.refuse('at', at, 'left out when delayMs is given');
  if (dedupeKey === undefined && (dedupe ?? dedupeMs) !== undefined) {
    check.refuse(dedupe ? 'dedupe' : 'dedupeMs', dedupe ?? dedupeMs, 'given together with a dedupeKey');
  }
  signal?.throwIfAborted();
  return {
    payload,
    meta: options.headers && { headers: toHeaders(options.headers) },
    dueAt: delayMs === undefined ? at?.getTime() : Math.min(now + Math.max(0, Math.ceil(delayMs)), MAX_TIME),
    priority: options.priority,
    dedupeKey,
    latest: dedupe === 'latest',
    dedupeMs: dedupeMs ? Math.min(Math.ceil(dedupeMs), MAX_TIME - now) : undefined,
    attempts: options.attempts,
    group: options.group,
    signal,
  };
}
