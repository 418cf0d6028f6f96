import { it } from '@jest/globals';
import { describeWithRedis } from '../support/redis.js';
import { compare, compareMany } from './compare.js';

const { SEED = '1', RUNS = '40' } = process.env;
const LIMITED_BATCHES = {
  perGroup: { concurrency: 3, rateLimit: { max: 2, perMs: 3011 } },
  batch: { size: 3, waitMs: 0 },
};

describeWithRedis('the memory backend and Redis', (redis) => {
  let runs = 0;
  const fresh = () => redis.backend({ prefix: `run${++runs}` });

  it('agree that setConcurrency lets no group go on that waits for its rate limit', () =>
    compare(fresh(), {
      options: LIMITED_BATCHES,
      steps: [
        { do: 'publish', options: { priority: 1, group: 'g' } },
        { do: 'publish', options: { priority: -1, group: 'g' } },
        { do: 'retryLater', queue: 'jobs', index: 0, ms: 3000 },
        { do: 'publish', options: { group: 'h' } },
        { do: 'advance', ms: 5000 },
        { do: 'setConcurrency', queue: 'jobs', to: 1 },
      ],
    }));

  it('agree on the order of a group whose rate limit a batch has used up', () =>
    compare(fresh(), {
      options: LIMITED_BATCHES,
      steps: [
        ...['h', 'g', 'i', 'h', 'h'].map((group) => ({ do: 'publish', options: { group } }) as const),
        { do: 'retryLater', queue: 'jobs', index: 0, ms: 3000 },
        { do: 'advance', ms: 5000 },
      ],
    }));

  it('agree that a group whose wait is over goes on when its message dies, though the handler still runs', () =>
    compare(fresh(), {
      options: {
        totalConcurrency: 4,
        perGroup: { concurrency: 2, rateLimit: { max: 2, perMs: 3011 } },
        attempts: 2,
        backoff: { delayMs: 1000, jitter: 0 },
        timeoutMs: 1507,
        abandonMs: 1013,
        maxSize: 4,
      },
      steps: [
        { do: 'schedule', odd: 1, every: 4, data: 'y' },
        { do: 'publishMany', items: [{ delayMs: 1000, group: 'h' }, { group: 'g' }] },
        { do: 'publish', options: { group: 'h' } },
        { do: 'advance', ms: 2000 },
        { do: 'setConcurrency', queue: 'jobs', to: 2 },
        { do: 'schedule', odd: 0, every: 4, data: 'y' },
        { do: 'advance', ms: 5000 },
      ],
    }));

  // Each test frees its applications only when it ends, so a long run is many tests.
  for (let done = 0, seed = Number(SEED); done < Number(RUNS); done += 40, seed++) {
    const title = `agree on random sequences of calls (seed ${seed})`;
    it(title, () => compareMany(fresh, seed, 40), 300_000);
  }
});
