import { it } from '@jest/globals';
import { describeWithRedis } from '../support/redis.js';
import { compareMany } from './compare.js';

const { SEED = '1', RUNS = '40' } = process.env;

describeWithRedis('the memory backend and Redis', (redis) => {
  let runs = 0;
  const fresh = () => redis.backend({ prefix: `run${++runs}` });

  // Each test frees its applications only when it ends, so a long run is many tests.
  for (let done = 0, seed = Number(SEED); done < Number(RUNS); done += 40, seed++) {
    const title = `agree on random sequences of calls (seed ${seed})`;
    it(title, () => compareMany(fresh, seed, 40), 300_000);
  }
});
