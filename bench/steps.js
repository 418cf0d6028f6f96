// Steps a second, beside messages a second on the same backend.
import { redisBackend } from '../dist/esm/backend/redis/index.js';
import { fileBackend } from '../dist/esm/index.js';
import { bootTiny, payload, payloadOf, produce, seconds, Tally, throughput } from './support.js';

const RUN_SECONDS = 2;

function open({ dir, port, redis }) {
  const backend = redis ? redisBackend({ connection: { host: '127.0.0.1', port } }) : fileBackend({ dir });
  return bootTiny({ backend });
}

/** Small messages, with as many producers as slots. */
export async function messages(setup) {
  const { app, mq } = await open(setup);
  const tally = new Tally();
  mq.consume('q', async () => tally.count(), setup.concurrency);
  const result = await throughput(tally, setup.concurrency, (i) => mq.publish('q', payload(i)));
  await app.close();
  return result;
}

/** Messages of `bytes` that have `count` steps each. Their own cost, and the removal of their steps, count too. */
export async function steps(setup) {
  const { concurrency, bytes, count } = setup;
  const { app, mq } = await open(setup);
  const handle = async ({ step }) => {
    for (let i = 0; i < count; i++) await step(`step ${i}`, () => payload(i));
  };
  mq.consume('q', handle, concurrency);
  const data = payloadOf(bytes)(0);
  const round = () => seconds(() => produce(concurrency, concurrency, () => mq.request('q', data)));
  await round();
  let [rounds, spent] = [0, 0];
  for (; spent < RUN_SECONDS; rounds++) spent += await round();
  await app.close();
  return { rate: (rounds * concurrency * count) / spent };
}
