import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { verdict } from '../../lib/backend/crashes.js';
import { RateWindow } from '../../lib/backend/local/controls/rate-window.js';
import { resolveSettings } from '../../lib/queue/queue-options.js';

it('RateWindow counts starts in a sliding window, and those about to start', () => {
  const [window, limit] = [new RateWindow(), { max: 3, perMs: 100 }];
  window.started(limit, 0);
  window.started(limit, 60);
  window.reserved = 1;
  expect([window.permits(limit, 99), window.opensAt(limit, 99)]).toEqual([0, 100]);
  expect([100, 159, 160].map((now) => window.permits(limit, now))).toEqual([1, 1, 2]);
});

it('RateWindow stays small, and never lets more than max start in any perMs', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 500 }),
    fc.array(fc.nat(9), { minLength: 2000, maxLength: 2000 }),
    (max, gaps) => {
      const [window, limit, starts] = [new RateWindow(), { max, perMs: 1000 }, [] as number[]];
      let [now, longest] = [0, 0];
      for (const gap of gaps) {
        now += gap;
        if (window.permits(limit, now) > 0) window.started(limit, starts[starts.push(now) - 1]);
        longest = Math.max(longest, window.starts.length);
      }
      return longest <= 101 && starts.slice(max).every((time, i) => time - starts[i] >= 1000);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 20 });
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
