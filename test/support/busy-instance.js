// An instance that publishes and handles every kind of message, and writes what happens to a journal that
// outlasts a kill: busy-instance.js <settings as JSON>. A message from its parent ends the publishing.
import { NestFactory } from '@nestjs/core';
import { Cluster } from 'ioredis';
import { MqService, PersistentSetService, PubSubService, TinyMqModule } from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const { name, journal, connection, nodes } = JSON.parse(process.argv[2]);
const note = (type, fields) =>
  appendFileSync(journal, `${JSON.stringify({ type, by: name, at: Date.now(), ...fields })}\n`);

const backend = redisBackend({
  connection: nodes ? new Cluster(nodes, { ...connection, lazyConnect: true }) : connection,
  leaseMs: 2000,
});
const imports = [TinyMqModule.forRoot({ backend })];
const app = await NestFactory.createApplicationContext(
  { module: class AppModule {}, imports },
  { logger: false, abortOnError: false },
);
const [mq, topics, set] = [MqService, PubSubService, PersistentSetService].map((type) => app.get(type));
mq.events.subscribe(({ type, error }) => type === 'error' && note('error', { text: `${error}` }));

async function handle({ id, data, attempt }) {
  await sleep(5);
  if (data.startsWith('retried') && attempt === 1) throw new Error('Once more');
  note('handled', { id, data });
}
const options = { concurrency: 8, backoff: () => 20, maxCrashes: 1000 };
for (const queue of ['work', 'ticks']) mq.consume(queue, handle, options);
mq.consume('bounded', handle, { ...options, maxSize: 3 });
topics.subscribe('news', handle, { durable: 'present', ...options });

/** A kill leaves a call without an end, so each is noted whole. */
async function handleLimited(message) {
  const sentAt = Date.now();
  await handle(message);
  note('limited', { data: message.group, sentAt });
}
const rateLimit = { max: 500, perMs: 1000 };
mq.consume('limited', handleLimited, {
  ...options,
  totalConcurrency: 3,
  perGroup: { concurrency: 2, rateLimit },
  rateLimit,
});

const lanes = {
  plain: (data) => mq.publish('work', data),
  delayed: (data) => mq.publish('work', data, { delayMs: 300 }),
  retried: (data) => mq.publish('work', data),
  grouped: (data) => mq.publish('work', data, { group: name }),
  bounded: (data) => mq.publish('bounded', data),
  limited: async (data) => {
    const group = data.endsWith('0') ? 'small' : 'large';
    // A burst now and then, so that the limits are reached.
    await mq.publish('limited', data, { group, at: new Date(Math.ceil(Date.now() / 500) * 500) });
  },
  topic: (data) => topics.publish('news', data),
  claim: async (data) => (await set.claim(data)) || note('error', { text: `Lost the claim of ${data}` }),
};

let publishing = true;
const running = Object.entries(lanes).map(async ([kind, publish]) => {
  for (let n = 0; publishing; n++) {
    const [data, sentAt] = [`${kind} ${name} ${n}`, Date.now()];
    await publish(data).then(
      () => note('acknowledged', { data, sentAt }),
      (error) => error.code === 'BACKEND_UNAVAILABLE' || note('error', { text: `${error}` }),
    );
    await sleep(30);
  }
});
process.on('disconnect', () => process.exit());
process.once('message', async () => {
  publishing = false;
  await Promise.all(running);
  process.send('quiet');
});
process.send('started');
