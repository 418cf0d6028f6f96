import { describe, expect, it } from '@jest/globals';
import { Entry, PLAIN } from '../../lib/backend/local/entry.js';
import { Groups } from '../../lib/backend/local/controls/groups.js';
import { verdict } from '../../lib/backend/crashes.js';
import { RateLimiter } from '../../lib/backend/local/controls/rate-limiter.js';
import { resolveSettings } from '../../lib/queue/queue-options.js';

it('RateLimiter counts starts in a sliding window, and those about to start', () => {
  const limiter = new RateLimiter(3, 100);
  limiter.started(0);
  limiter.started(60);
  limiter.reserved = 1;
  expect([limiter.permits(99), limiter.opensAt(99)]).toEqual([0, 100]);
  expect([limiter.permits(100), limiter.permits(159), limiter.permits(160)]).toEqual([1, 1, 2]);
});

it('Groups passes the turn on in order of id', () => {
  const groups = new Groups();
  const [a, b, c, d] = [1, 2, 3, 4].map((id) => new Entry(id, 'q', 0, PLAIN, undefined));
  for (const entry of [b, d, c, a]) groups.join('g', entry);
  expect([groups.isHead('g', b), groups.isHead('g', a)]).toEqual([true, false]);
  expect([c, b, a, d].map((entry) => groups.leave('g', entry))).toEqual([undefined, a, d, undefined]);
});

it("the last run before a message is dead as crashed is a suspect's", () => {
  const verdicts = (maxCrashes: number) => [1, 2, 3].map((crashes) => verdict(crashes, maxCrashes));
  expect(verdicts(3)).toEqual(['free', 'suspect', 'dead']);
  expect(verdicts(2)).toEqual(['suspect', 'dead', 'dead']);
  expect(verdicts(9)).toEqual(['free', 'suspect', 'suspect']);
});

describe('backoff', () => {
  it('starts at a second and doubles up to an hour, within a fifth either way', () => {
    const { backoff } = resolveSettings('q', { queues: {}, pools: {}, queueDefaults: {} }, []);
    for (const [attempt, low, high] of [
      [1, 800, 1200],
      [3, 3200, 4800],
      [5000, 2_880_000, 3_600_000],
    ]) {
      const waits = Array.from({ length: 200 }, () => backoff(attempt, undefined));
      expect(waits.filter((wait) => !(wait >= low && wait <= high))).toEqual([]);
      expect(new Set(waits).size).toBeGreaterThan(1);
    }
  });

  it('merges field by field, and does not cap a long first wait', () => {
    const module = { queues: {}, pools: {}, queueDefaults: { backoff: { jitter: 0 } } };
    const { backoff } = resolveSettings('q', module, [{ backoff: { delayMs: 1e7 } }]);
    expect(backoff(1, undefined)).toBe(1e7);
  });
});
