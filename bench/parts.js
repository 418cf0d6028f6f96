// What a part costs, from its publish to its end, beside a message of a `publishMany` of the same size.
import { redisBackend } from '../dist/esm/backend/redis/index.js';
import { fileBackend } from '../dist/esm/index.js';
import { bootTiny, CONCURRENCY, payload, seconds, Tally } from './support.js';

const TOTAL = 100_000;

/** `publish` stores `count` items, and makes `extra` messages beside them. */
async function run({ dir, port, count }, extra, publish) {
  const backend = port ? redisBackend({ connection: { host: '127.0.0.1', port } }) : fileBackend({ dir });
  const { app, mq } = await bootTiny({ backend });
  const tally = new Tally();
  for (const queue of ['part', 'whole'])
    mq.consume(queue, async () => tally.count(), { concurrency: CONCURRENCY });
  const round = (length) => Promise.all([tally.expect(length + extra), publish(mq, length)]);
  for (let i = 0; i < 10; i++) await round(1000);
  const spent = await seconds(async () => {
    for (let done = 0; done < TOTAL; done += count) await round(count);
  });
  await app.close();
  return { rate: TOTAL / spent };
}

export const parts = (setup) =>
  run(setup, 1, (mq, length) =>
    mq.publish('whole', 0, {
      parts: Array.from({ length }, (_, i) => ({ queue: 'part', data: payload(i) })),
    }),
  );

export const messages = (setup) =>
  run(setup, 0, (mq, length) =>
    mq.publishMany(
      'part',
      Array.from({ length }, (_, i) => ({ data: payload(i) })),
    ),
  );
