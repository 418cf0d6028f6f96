import { CronExpressionParser } from 'cron-parser';

/** The first time, in epoch ms, that `cron` names after `after`. Throws if it names none. */
export function nextRun(cron: string, timezone: string | undefined, after: number): number {
  // The seed makes a hashed field (`H`) mean the same at every call.
  const options = { currentDate: after, tz: timezone, hashSeed: cron };
  return CronExpressionParser.parse(cron, options).next().getTime();
}
