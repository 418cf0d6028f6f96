import { loadCronParser } from './load-cron-parser.cjs';
import { nextInZone, type WallTimes } from './wall-clock.js';

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** A clock that is set back by no more than this is waited for. Beyond it, it is taken to have been wrong. */
const CLOCK_SLACK_MS = 60_000;

/** The milliseconds of an expression such as `'@every 90s'`, or `undefined` for any other. */
export function intervalOf(cron: string): number | undefined {
  const match = /^@every +([1-9]\d{0,6})([smhd])$/.exec(cron.trim());
  return match ? Number(match[1]) * UNIT_MS[match[2]] : undefined;
}

/**
 * The first time, in epoch ms, that `cron` names after `after`. Throws if it names none.
 * An interval keeps the rhythm of `planned`, which is the time of any of its runs.
 */
export function nextRun(cron: string, timezone: string | undefined, after: number, planned = after): number {
  const interval = intervalOf(cron);
  if (interval) return planned + interval * (Math.floor((after - planned) / interval) + 1);
  const { CronDate, CronExpression, CronExpressionParser } = loadCronParser();
  // The seed makes a hashed field (`H`) mean the same at every call.
  const { fields } = CronExpressionParser.parse(cron, { hashSeed: cron });
  const times: WallTimes = {
    next: (wall) => new CronExpression(fields, { currentDate: wall, tz: 'UTC' }).next().getTime(),
    everyHour: fields.hour.values.length === 24,
  };
  return nextInZone(times, (time) => new CronDate(time, timezone).getUTCOffset() * 60_000, after);
}

/** When a schedule runs next. The run that was planned for `lastAt` is not repeated if the clock goes back. */
export function planRun(
  cron: string,
  timezone: string | undefined,
  now: number,
  lastAt = 0,
  planned = now,
): number {
  const next = nextRun(cron, timezone, now, planned);
  const repeats = next === lastAt || (next < lastAt && lastAt - now <= CLOCK_SLACK_MS);
  return repeats ? nextRun(cron, timezone, lastAt, planned) : next;
}
