import { describe, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { nextRun } from '../../lib/common/cron.js';
import { cleanUp, range } from '../support/app.js';
import { DAY, HOUR } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';
import { openRig, quiet } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

const MINUTE = 60_000;
const STEP = 15 * MINUTE;

/** Both changes of a year. Havana, Santiago and Nuuk change at midnight, Lord Howe by 30 minutes, Troll by 120. */
const CHANGES = Object.entries({
  'America/New_York': ['2025-03-09T07:00Z', '2025-11-02T06:00Z'],
  'Europe/Dublin': ['2025-03-30T01:00Z', '2025-10-26T01:00Z'],
  'Australia/Lord_Howe': ['2025-04-05T15:00Z', '2025-10-04T15:30Z'],
  'America/Havana': ['2025-03-09T05:00Z', '2025-11-02T05:00Z'],
  'America/Santiago': ['2025-04-06T03:00Z', '2025-09-07T04:00Z'],
  'America/Nuuk': ['2025-03-30T01:00Z', '2025-10-26T01:00Z'],
  'Antarctica/Troll': ['2025-03-30T01:00Z', '2025-10-26T01:00Z'],
}).flatMap(([timezone, times]) => times.map((time) => watchClocks(timezone, Date.parse(time))));

type Change = ReturnType<typeof watchClocks>;

/** What the zone's clocks show at each quarter of an hour around a change, by `Intl` alone. */
function watchClocks(timezone: string, at: number) {
  const format = new Intl.DateTimeFormat('sv', {
    timeZone: timezone,
    dateStyle: 'short',
    timeStyle: 'short',
  });
  const readings = range((8 * DAY) / STEP)
    .map((i) => at - 4 * DAY + i * STEP)
    .map((time) => ({ time, wall: Date.parse(`${format.format(time)}Z`) }));
  const [old, coming] = [readings[0], readings.at(-1)!].map(({ time, wall }) => wall - time);
  expect(coming).not.toBe(old);
  return { timezone, at, readings, old };
}

/** A daily time, `steps` quarters of an hour from the change, and its one run for each day. */
function daily({ at, old, readings }: Change, steps: number) {
  const wall = new Date(at + old + steps * STEP);
  const runs = range(7)
    .map((i) => wall.getTime() + (i - 3) * DAY)
    .map((time) => readings.find((reading) => reading.wall === time)?.time ?? time - old);
  return { cron: `${wall.getUTCMinutes()} ${wall.getUTCHours()} * * *`, runs };
}

const steps = fc.integer({ min: -9, max: 9 });
/** From the change: mostly close to it, and often just at the time of a run. */
const moment = fc.oneof(
  fc.integer({ min: -1.5 * DAY, max: 1.5 * DAY }),
  fc.integer({ min: -3 * HOUR, max: 3 * HOUR }),
  fc.tuple(steps, fc.integer({ min: -1, max: 1 })).map(([count, ms]) => count * STEP + ms),
);
const moments = fc
  .array(moment, { minLength: 4, maxLength: 8 })
  .map((all) => [-2 * DAY, ...all.sort((a, b) => a - b), 2 * DAY]);

describe.each(CHANGES.map((change) => [change.timezone, new Date(change.at), change] as const))(
  'when the clocks of %s change at %j',
  (timezone, _, change) => {
    it('the next run is the same, whenever it is worked out', () => {
      const property = fc.property(steps, moment, (count, ms) => {
        const now = change.at + ms;
        const { cron, runs } = daily(change, count);
        const next = runs.find((time) => time > now)!;
        expect(nextRun(cron, timezone, now)).toBe(next);

        const day = new Date(change.at + change.old + count * STEP);
        const yearly = cron.replace('* *', `${day.getUTCDate()} ${day.getUTCMonth() + 1}`);
        expect(nextRun(yearly, timezone, now - 200 * DAY)).toBe(runs[3]);

        const minute = day.getUTCMinutes();
        const hourly = change.readings.find(
          ({ time, wall }) => time > now && wall % HOUR === minute * MINUTE,
        );
        expect(nextRun(`${minute} * * * *`, timezone, now)).toBe(hourly!.time);
      });
      fc.assert(property, { seed: change.at, numRuns: 30 });
    });

    it('a daily time runs once for each day, whenever the application is killed and started', async () => {
      const property = fc.asyncProperty(steps, moments, async (count, offsets) => {
        const { cron, runs } = daily(change, count);
        const times = offsets.map((ms) => change.at + ms);
        const [seen, expected]: number[][] = [[], []];
        let disk = new SimDisk();
        for (let i = 0; i < times.length; i += 2) {
          const [stopped = Infinity, start, stop = start] = [times[i - 1], times[i], times[i + 1]];
          expected.push(...runs.filter((time) => time > stopped && time <= start).slice(0, 1));
          expected.push(...runs.filter((time) => time > start && time <= stop));
          const { mq, engine, clock } = await openRig({ disk, now: start, queues: {}, segmentBytes: 1e7 });
          mq.consume('q', ({ publishedAt }) => void seen.push(publishedAt), { schedule: { cron, timezone } });
          await engine.booted();
          do await mq.idle().then(() => quiet(disk));
          while (clock.step(stop));
          disk = disk.after('kill');
          await engine.close();
        }
        expect(seen).toEqual(expected);
      });
      await fc.assert(property, { seed: change.at, numRuns: 4 });
    });
  },
);

describeWithRedis('a daily schedule on Redis', (redis) => {
  it('makes up once for a missed run, with its planned time, at any boot around a change', async () => {
    const now = jest.spyOn(Date, 'now');
    cleanUp(() => now.mockRestore());
    const plans = fc.sample(fc.tuple(steps, moments), { seed: 1, numRuns: CHANGES.length });
    for (const [i, change] of CHANGES.entries()) {
      const [count, offsets] = plans[i];
      const { cron, runs } = daily(change, count);
      const [seen, expected]: number[][] = [[], []];
      let stopped = Infinity;
      for (const start of offsets.map((ms) => change.at + ms)) {
        expected.push(...runs.filter((time) => time > stopped && time <= start).slice(0, 1));
        now.mockReturnValue((stopped = start));
        const { app, mq } = await redis.boot();
        mq.consume(`q${i}`, ({ publishedAt }) => void seen.push(publishedAt));
        await mq.schedule(`q${i}`, 'daily', { cron, timezone: change.timezone });
        await mq.idle();
        await app.close();
      }
      expect([change.timezone, cron, seen]).toEqual([change.timezone, cron, expected]);
    }
  });
});
