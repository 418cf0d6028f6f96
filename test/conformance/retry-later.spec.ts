import { expect, it } from '@jest/globals';
import { RetryLater } from '../../lib/index.js';
import { eachBackend } from '../support/backends.js';

const [SOON, BACKOFF, YEAR] = [250, 3_600_000, 365 * 86_400_000];

/** What arithmetic on a header can give, and the wait that follows. */
const DELAYS: [given: unknown, waitMs: number][] = [
  [-1, SOON],
  [-1.7e12, SOON],
  [0, SOON],
  [5000.25, 5001],
  [5 * YEAR, 5 * YEAR],
  ...[NaN, undefined, null, '120', Infinity, -Infinity, 1.7e12, 1e300].map(
    (given) => [given, BACKOFF] as never,
  ),
];

eachBackend('a RetryLater from a header', ({ boot }) => {
  it.each([false, true])('waits, and costs no attempt, with wholeQueue %s', async (wholeQueue) => {
    const { mq, seen, eventsOf, logs } = await boot();
    for (const [i, [given, waitMs]] of DELAYS.entries()) {
      const consumer = mq.consume(
        `q${i}`,
        () => {
          void consumer.stop();
          throw new RetryLater(given as number, { wholeQueue });
        },
        { attempts: 1, backoff: () => BACKOFF },
      );
      const before = Date.now();
      const { id } = await mq.publish(`q${i}`, 1);
      await seen('retrying', i + 1);
      expect([given, eventsOf('retrying')[i].delayMs]).toEqual([given, waitMs]);
      if (waitMs === SOON) continue;
      const { dueAt } = (await mq.get(`q${i}`, id))!;
      expect(dueAt! - waitMs).toBeGreaterThanOrEqual(before);
      expect(dueAt! - waitMs).toBeLessThanOrEqual(Date.now());
    }
    expect(logs).toEqual([]);
  });

  it.each([
    ['gives no wait', () => 0, SOON],
    ['fails', () => NaN, 1000],
    ['has no bound', () => 1e300, 10 * YEAR],
  ])('runs again when it has no time and the backoff %s', async (_, backoff, delayMs) => {
    const { mq, seen, eventsOf } = await boot();
    let calls = 0;
    const handle = () => (++calls === 1 ? Promise.reject(new RetryLater(NaN, { wholeQueue: true })) : 'done');
    mq.consume('q', handle, { attempts: 1, backoff });
    await mq.publish('q', 1);
    await seen('retrying');
    await mq.promote('q');
    await seen('completed');
    expect([eventsOf('retrying'), eventsOf('completed')]).toMatchObject([[{ delayMs }], [{ attempt: 1 }]]);
  });
});
