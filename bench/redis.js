// The Redis backend and its peers. Each is a queue: something to publish with, whose consumer calls `handle`.
import BeeQueue from 'bee-queue';
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { setTimeout as sleep } from 'node:timers/promises';
import { redisBackend } from '../dist/esm/backend/redis/index.js';
import { QueueConsumer } from '../dist/esm/index.js';
import {
  bootTiny,
  CONCURRENCY,
  payload,
  payloadOf,
  produce,
  provider,
  quantile,
  Tally,
  throughput,
} from './support.js';

/** The publish options and queue options of each feature. */
const FEATURES = {
  groups: [(i) => ({ group: `tenant-${i % 1000}` })],
  dedupeKey: [(i) => ({ dedupeKey: `key-${i}` })],
  keptResults: [undefined, { keepCompletedMs: 3_600_000 }],
};

const QUEUES = {
  async redis(connection, handle, concurrency, feature) {
    const [optionsOf, options] = FEATURES[feature] ?? [];
    const handler = options ? async (message) => (await handle(message), { ok: true }) : handle;
    const consumer = provider(QueueConsumer('q', { concurrency, ...options }), handler);
    const { mq } = await bootTiny({ backend: redisBackend({ connection }) }, [consumer]);
    let serial = 0;
    return (data) => mq.publish('q', data, optionsOf?.(serial++));
  },

  bullmq(connection, handle, concurrency) {
    const queue = new Queue('q', { connection, defaultJobOptions: { removeOnComplete: true } });
    new Worker('q', handle, { connection, concurrency });
    return (data) => queue.add('job', data);
  },

  beeQueue(redis, handle, concurrency) {
    const quiet = { getEvents: false, sendEvents: false, storeJobs: false, removeOnSuccess: true };
    const queue = new BeeQueue('q', { redis, ...quiet });
    queue.process(concurrency, handle);
    return (data) => queue.createJob(data).save();
  },

  /** A consumer group and nothing else: no delays, retries, priorities or recovery. */
  async streams(connection, handle, concurrency) {
    const [writer, reader] = [
      new Redis({ ...connection, enableAutoPipelining: true }),
      new Redis(connection),
    ];
    await reader.xgroup('CREATE', 'q', 'g', '$', 'MKSTREAM');
    const consume = async () => {
      for (;;) {
        const [[, entries]] = await reader.xreadgroup(
          'GROUP',
          'g',
          'c',
          'COUNT',
          concurrency,
          'BLOCK',
          0,
          'STREAMS',
          'q',
          '>',
        );
        await Promise.all(entries.map(([, [, text]]) => handle({ data: JSON.parse(text) })));
        const ids = entries.map(([id]) => id);
        void reader.pipeline().xack('q', 'g', ids).xdel('q', ids).exec();
      }
    };
    void consume();
    return (data) => writer.xadd('q', '*', 'data', JSON.stringify(data));
  },
};

function open({ queue, port, concurrency = CONCURRENCY, feature }, handle) {
  return QUEUES[queue]({ host: '127.0.0.1', port }, handle, concurrency, feature);
}

/** Gives a function that reads what Redis has spent so far. Commands inside scripts count too. */
function meterOf({ port }) {
  const client = new Redis({ host: '127.0.0.1', port });
  const sum = (text, pattern) => [...text.matchAll(pattern)].reduce((total, [, n]) => total + Number(n), 0);
  return async () => ({
    redisMicros: 1e6 * sum(await client.info('cpu'), /^used_cpu_(?:sys|user):([\d.]+)/gm),
    commands: sum(await client.info('commandstats'), /^cmdstat_(?!info)[\w|]+:calls=(\d+)/gm),
  });
}

export async function rate(setup) {
  const tally = new Tally();
  const publish = await open(setup, async () => tally.count());
  const make = payloadOf(setup.bytes);
  return throughput(tally, setup.producers, (i) => publish(make(i)), meterOf(setup));
}

/** Microseconds from the call of publish to the start of the handler, for one message every 2 ms. */
export async function latency(setup) {
  const samples = [];
  const publish = await open(
    setup,
    async ({ data }) => void samples.push(1000 * (performance.now() - data.at)),
  );
  for (let i = 0; i < 1500; i++, await sleep(2)) await publish({ ...payload(i), at: performance.now() });
  const warm = samples.slice(500);
  return { p50: quantile(warm, 0.5), p99: quantile(warm, 0.99) };
}

export async function idle(setup) {
  await open(setup, async () => {});
  const meter = meterOf(setup);
  await sleep(2000);
  const before = await meter();
  await sleep(10_000);
  return { commandsPerSecond: ((await meter()).commands - before.commands) / 10 };
}

/** What a waiting message of 100 bytes takes in Redis. */
export async function memory(setup) {
  const count = 200_000;
  const publish = await open(setup, () => new Promise(() => {}));
  const client = new Redis({ host: '127.0.0.1', port: setup.port });
  const used = async () => Number(/^used_memory:(\d+)/m.exec(await client.info('memory'))[1]);
  const before = await used();
  await produce(CONCURRENCY, count, (i) => publish(payload(i)));
  return { bytesEach: ((await used()) - before) / count };
}
