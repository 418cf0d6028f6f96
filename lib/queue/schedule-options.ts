import { DECLARED_SCHEDULE } from '../backend/backend.js';
import * as check from '../common/check.js';
import { intervalOf, nextRun } from '../common/cron.js';
import { describeError, show } from '../common/describe.js';
import { InvalidOptionError } from '../common/errors.js';
import type { ScheduleOptions } from '../types/queue.js';

const scheduleShape = check.shape<ScheduleOptions>(
  {
    cron: check.rule(
      'a cron expression of five or six fields, such as "30 2 * * *", or an interval, such as "@every 90s"',
      (value) =>
        typeof value === 'string' &&
        (intervalOf(value) !== undefined || /^(@\w+|\S+(\s+\S+){4,5})$/.test(value.trim())),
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

export const checkSchedule: check.Rule = (value, path) => {
  scheduleShape(value, path);
  const { cron, timezone } = value as ScheduleOptions;
  if (timezone !== undefined && intervalOf(cron)) {
    check.refuse(`${path}.timezone`, timezone, 'left out, since an interval is the same in every zone');
  }
  try {
    nextRun(cron, timezone, Date.now());
  } catch (error) {
    const problem = show(describeError(error).message);
    check.refuse(`${path}.cron`, cron, `a cron expression that comes due (${problem})`);
  }
};

export function checkScheduleName(name: unknown): void {
  check.name(name, 'The schedule name');
  if (name === DECLARED_SCHEDULE) {
    throw new InvalidOptionError(
      `The schedule ${show(name)} belongs to the queue's schedule option. Change that option in the code.`,
    );
  }
}
