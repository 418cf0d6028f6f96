import { types } from 'node:util';
import type { Draft, Part } from '../backend/backend.js';
import type { Every, Terms } from '../backend/message.js';
import * as check from '../common/check.js';
import type { MessageInfo, MessageRef, PublishItem, PublishOptions } from '../types/queue.js';
import { checkHeaders, toHeaders } from './headers.js';

/** As the services take them. */
export type GivenOptions = PublishOptions<string | undefined>;
export type GivenItem<T = unknown> = PublishItem<T, string | undefined>;

const MAX_KEY_LENGTH = 2000;
const MAX_PRIORITY = 1000;
const MAX_PARTS = 100_000;
/** The last moment a `Date` can hold. */
export const MAX_TIME = 8.64e15;

/** For a dedupe key, or the name of a group. */
export const checkKey = check.rule(
  `non-empty text of up to ${MAX_KEY_LENGTH} characters`,
  (value) => typeof value === 'string' && value !== '' && value.length <= MAX_KEY_LENGTH,
);

const partRules = {
  delayMs: check.numberRule('a finite number of milliseconds', Number.isFinite),
  at: check.rule('a valid Date', (value) => types.isDate(value) && !Number.isNaN(value.getTime())),
  priority: check.numberRule(
    `a whole number from -${MAX_PRIORITY} to ${MAX_PRIORITY}`,
    (n) => Number.isInteger(n) && Math.abs(n) <= MAX_PRIORITY,
  ),
  attempts: check.countOrInfinity,
  group: checkKey,
  headers: checkHeaders,
  signal: check.rule(
    'an AbortSignal',
    (value) => typeof (value as AbortSignal)?.throwIfAborted === 'function',
  ),
};

export const checkPartOptions = check.shape(partRules);

/** Too many are refused unread. */
export function partsOf(part: check.Rule): check.Rule {
  return (value, path) => {
    if (Array.isArray(value) && value.length > MAX_PARTS)
      check.refuse(`${path}.length`, value.length, `at most ${MAX_PARTS}`);
    check.listOf(part)(value, path);
  };
}

const publishRules: check.Rules<PublishOptions> = {
  ...partRules,
  dedupeKey: checkKey,
  dedupe: check.oneOf('latest'),
  dedupeMs: check.duration,
  parts: partsOf(check.shape({ queue: check.name, data: check.anything, ...partRules }, ['queue'])),
  partsMayFail: check.boolean,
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
export function toDraft(
  payload: unknown,
  options: Omit<GivenOptions, 'parts'>,
  now: number,
  parts?: readonly Part[],
): Draft & Every<Terms> {
  const { delayMs, at, dedupeKey, dedupe, dedupeMs, signal, partsMayFail } = options;
  if (at && delayMs !== undefined) check.refuse('at', at, 'left out when delayMs is given');
  if (dedupeKey === undefined && (dedupe ?? dedupeMs) !== undefined) {
    check.refuse(dedupe ? 'dedupe' : 'dedupeMs', dedupe ?? dedupeMs, 'given together with a dedupeKey');
  }
  if (partsMayFail && !parts) check.refuse('partsMayFail', true, 'given together with parts');
  signal?.throwIfAborted();
  const draft = {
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
  if (!parts) return draft;
  for (const [name, value] of Object.entries({ dedupe, delayMs, at })) {
    if (value !== undefined) check.refuse(name, value, 'left out when parts are given');
  }
  // They wait for room together.
  const signals = new Set(parts.flatMap((part) => part.draft.signal ?? []));
  const either = signals.size > 0 ? AbortSignal.any([...signals, ...(signal ? [signal] : [])]) : signal;
  return { ...draft, parts, partsMayFail, signal: either };
}
