import { types } from 'node:util';
import type { Draft } from '../backend/backend.js';
import * as check from '../common/check.js';
import { nextRun } from '../common/cron.js';
import { describeError, show } from '../common/describe.js';
import type { PublishItem, PublishOptions, ScheduleOptions } from '../types/queue.js';

const MAX_KEY_LENGTH = 2000;
const MAX_HEADERS_LENGTH = 65_536;
const MAX_PRIORITY = 1000;
/** The last moment a `Date` can hold. */
const MAX_TIME = 8.64e15;

const key = check.rule(
  `non-empty text of up to ${MAX_KEY_LENGTH} characters`,
  (value) => typeof value === 'string' && value !== '' && value.length <= MAX_KEY_LENGTH,
);

export const checkHeaders: check.Rule = (value, path) => {
  if (!check.isRecord(value)) check.refuse(path, value, 'an object of strings');
  let length = 0;
  for (const [name, text] of Object.entries(value)) {
    if (typeof text !== 'string') check.refuse(`${path}[${show(name)}]`, text, 'a string');
    length += name.length + text.length;
    if (length > MAX_HEADERS_LENGTH) check.refuse(path, value, `at most ${MAX_HEADERS_LENGTH} characters`);
  }
};

const publishRules: check.Rules<PublishOptions> = {
  delayMs: check.duration,
  at: check.rule('a valid Date', (value) => types.isDate(value) && !Number.isNaN(value.getTime())),
  priority: check.numberRule(
    `a whole number from -${MAX_PRIORITY} to ${MAX_PRIORITY}`,
    (n) => Number.isInteger(n) && Math.abs(n) <= MAX_PRIORITY,
  ),
  dedupeKey: key,
  dedupe: check.oneOf('latest'),
  group: key,
  headers: checkHeaders,
  signal: check.rule(
    'an AbortSignal',
    (value) => typeof (value as AbortSignal)?.throwIfAborted === 'function',
  ),
};

export const checkPublishOptions = check.shape<PublishOptions>(publishRules);
export const checkPublishItems = check.listOf(
  check.shape<PublishItem>({ data: check.anything, ...publishRules }),
);

/** `options` have passed the check of their shape; this refuses those that contradict each other. */
export function toDraft(payload: unknown, options: PublishOptions, now: number): Draft {
  const { delayMs, at, dedupeKey, dedupe, headers, signal } = options;
  if (at && delayMs !== undefined) check.refuse('at', at, 'left out when delayMs is given');
  if (dedupe && dedupeKey === undefined) check.refuse('dedupe', dedupe, 'given together with a dedupeKey');
  signal?.throwIfAborted();
  return {
    payload,
    headers: headers && { ...headers },
    dueAt: delayMs === undefined ? at?.getTime() : Math.min(now + Math.ceil(delayMs), MAX_TIME),
    priority: options.priority,
    dedupeKey,
    latest: dedupe === 'latest',
    group: options.group,
    signal,
  };
}

const scheduleShape = check.shape<ScheduleOptions>(
  {
    cron: check.rule(
      'a cron expression of five or six fields, such as "30 2 * * *"',
      (value) => typeof value === 'string' && /^(@\w+|\S+(\s+\S+){4,5})$/.test(value.trim()),
    ),
    timezone: check.rule('an IANA time zone, such as "Europe/Paris"', isTimeZone),
    data: check.anything,
  },
  ['cron'],
);

function isTimeZone(value: unknown): boolean {
  try {
    return typeof value === 'string' && Boolean(new Intl.DateTimeFormat('en', { timeZone: value }));
  } catch {
    return false;
  }
}

export function checkSchedule(options: ScheduleOptions, now: number): void {
  scheduleShape(options, 'schedule options');
  try {
    nextRun(options.cron, options.timezone, now);
  } catch (error) {
    const problem = show(describeError(error).message);
    check.refuse('schedule options.cron', options.cron, `a cron expression that comes due (${problem})`);
  }
}
