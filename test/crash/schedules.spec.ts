import { describe, expect, it } from '@jest/globals';
import { planRun } from '../../lib/common/cron.js';
import { RetryLater } from '../../lib/index.js';
import { gate, range } from '../support/app.js';
import { openQueue } from '../support/open-queue.js';
import { DAY, START } from '../support/rig.js';

describe('a schedule', () => {
  it('has one run waiting at most, behind a slow run and across a restart', async () => {
    const { mq, disk, advance } = await openQueue();
    mq.consume('q', () => gate().opened);
    await mq.schedule('q', 's', { cron: '* * * * * *' });
    await advance(5000);
    expect(await mq.stats('q')).toMatchObject({ running: 1, ready: 1 });
    const next = await openQueue(disk.after('kill'), START + 9000);
    await next.advance(5000);
    expect(await next.mq.stats('q')).toMatchObject({ ready: 2 });
  });

  it('does not pile up behind a run that asks to be retried later', async () => {
    const { mq, advance } = await openQueue();
    mq.consume('q', () => Promise.reject(new RetryLater(10_000)), { schedule: { cron: '@every 1s' } });
    await advance(30_000);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 1 });
  });

  it('is planned anew at a boot whose clock has been corrected', async () => {
    const { mq, disk } = await openQueue(undefined, START + 365 * DAY);
    await mq.schedule('q', 's', { cron: '0 * * * *' });
    expect(await (await openQueue(disk.after('kill'), START + 1)).nextAt()).toBe(START + 3_600_000);
  });

  it.each([
    ['a few seconds', '* * * * * *', 5000, 1000],
    ['an hour', '0 0 * * *', 3_600_000, DAY],
  ])('does not repeat a run when the clock goes back %s', async (_, cron, backMs, periodMs) => {
    const { mq, disk, advance } = await openQueue(undefined, START - 500);
    await mq.schedule('q', 's', { cron, timezone: 'UTC' });
    await advance(500);
    expect(await (await openQueue(disk.after('kill'), START - backMs)).nextAt()).toBe(START + periodMs);
  });

  it('goes on at once when the last run lies far ahead', () => {
    expect(planRun('* * * * * *', 'UTC', START, START + DAY)).toBe(START + 1000);
  });

  it('lets the event loop turn while many fall due together', async () => {
    const { mq, clock } = await openQueue();
    await Promise.all(
      range(400).map((n) => mq.schedule('q', `${n}`, { cron: '0 9 * * 1', timezone: 'Europe/Paris' })),
    );
    const counts = new Set<number>();
    clock.step(START + 8 * DAY);
    while (!counts.has(400))
      await new Promise(setImmediate).then(async () => counts.add((await mq.stats('q')).ready));
    expect(counts.size).toBeGreaterThan(2);
  });
});
