// Stores something of every feature, for stored-data.spec.ts to open. pin.js runs it on a release, twice:
// write-data.js <folder | redis url> <crash | close | kill>
// A later release adds its new features here, in queues of their own.
import { NestFactory } from '@nestjs/core';
import * as tiny from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';
import { setTimeout } from 'node:timers/promises';

const [where, ending] = process.argv.slice(2);
const START = Date.UTC(2030, 0, 1);
const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const ODD = 'A/词:{%} b';
let now = START;
Date.now = () => now;
// A stack would hold this machine's paths.
Error.stackTraceLimit = 0;

const names = ['order', 'groups', 'keys', 'retries', 'crashed', 'held', 'timed', 'declared', 'running', ODD];
const imports = [
  tiny.TinyMqModule.forRoot({
    backend: where.startsWith('redis:')
      ? redisBackend({ url: where, leaseMs: 500 })
      : tiny.fileBackend({ dir: where }),
    queues: { ...Object.fromEntries(names.map((name) => [name, {}])), finished: { maxCompleted: 10 } },
    shutdown: { drainMs: 0, graceMs: 0 },
    sets: { flushIntervalMs: 0 },
  }),
];
const app = await NestFactory.createApplicationContext({ module: class {}, imports }, { logger: false });
const mq = app.get(tiny.MqService);
const topics = app.get(tiny.PubSubService);
const set = app.get(tiny.PersistentSetService);
const die = () => process.kill(process.pid, 'SIGKILL');

async function until(queue, condition) {
  while (!condition(await mq.stats(queue))) await setTimeout(10);
}

/** Runs a handler until the queue's counts are as wanted. */
async function work(queue, handler, condition, options) {
  const consumer = mq.consume(queue, handler, options);
  await until(queue, condition);
  await consumer.stop();
}

if (ending === 'crash') {
  await mq.publish('crashed', 'poison');
  mq.consume('crashed', () => setTimeout(100).then(die));
  await setTimeout(DAY);
}
await work(
  'crashed',
  () => {},
  ({ dead }) => dead,
  { maxCrashes: 1 },
);

const rich = {
  text: 'é词😀\ud800',
  nothing: undefined,
  numbers: [-0, NaN, Infinity],
  date: new Date(DAY),
  big: 2n ** 70n,
  buffer: Buffer.from([0xff, 0]),
  map: new Map([[1, new Set(['a'])]]),
};
await mq.publishMany('order', [
  { data: 'low', priority: -1000 },
  { data: rich, headers: { trace: 'abc', 词: '' } },
  { data: 'plain' },
  { data: 'urgent', priority: 1000 },
  { data: 'due', delayMs: HOUR, priority: 5 },
  { data: 'later', at: new Date(START + 3 * DAY) },
]);

await mq.publishMany('groups', [
  { data: 'a1', group: ODD },
  { data: 'a2', group: ODD },
  { data: 'a3', group: ODD },
  { data: 'b1', group: 'b' },
  { data: 'b2', group: 'b' },
  { data: 'c1', group: 'c', delayMs: 3 * DAY },
  { data: 'c2', group: 'c', priority: 9 },
]);

await mq.publish('keys', 'gone', { dedupeKey: 'gone', dedupeMs: 2 * DAY });
await work(
  'keys',
  () => {},
  ({ ready, running }) => ready + running === 0,
);
await mq.publish('keys', 'lasting', { dedupeKey: ODD, dedupeMs: 2 * DAY });
await mq.publish('keys', 'stale', { dedupeKey: 'latest' });
await mq.publish('keys', 'fresh', { dedupeKey: 'latest', dedupe: 'latest', headers: { v: '2' } });

const cause = Object.assign(new Error('Refused'), { code: 'ECONNREFUSED' });
await mq.publishMany('retries', [
  { data: 'endless', attempts: Infinity, group: 'g' },
  { data: 'twice', attempts: 2 },
  { data: 'blocked', group: 'g' },
]);
const fail = () => Promise.reject(new Error('Not yet', { cause }));
await work('retries', fail, ({ delayed, running }) => delayed >= 2 && !running, { backoff: () => DAY });

await mq.publishMany('finished', [
  { data: 'completed', dedupeKey: 'kept', dedupeMs: 2 * DAY },
  { data: 'dead' },
]);
const finish = ({ data, progress }) => {
  progress({ done: 1n });
  if (data === 'dead') throw new tiny.PermanentError('No such word', { cause });
  return new Date(0);
};
await work('finished', finish, ({ dead }) => dead);

await mq.publishMany('held', [{ data: 'refused' }, { data: 'behind' }]);
const refuse = () => Promise.reject(new tiny.RetryLater(DAY, { wholeQueue: true }));
await work('held', refuse, ({ delayed }) => delayed);

await mq.pause(ODD);
await mq.publish(ODD, 'paused');

await mq.schedule('timed', ODD, { cron: '30 2 * * *', timezone: 'America/New_York', data: 'nightly' });
await mq.schedule('timed', 'interval', { cron: '@every 2d', data: 'interval' });
mq.consume('declared', () => {}, { schedule: { cron: '0 12 * * *', timezone: 'UTC', data: 'declared' } });

const hang = ({ progress, signal }) => {
  progress('half');
  return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
};
topics.subscribe('word.*', hang, { durable: 'audit' });
await mq.stats('audit');
await topics.publish('word.found', 'first', { headers: { trace: 'abc' } });
await topics.publish('word.lost', 'second');
await until('audit', ({ running }) => running);

await mq.publishMany('running', [
  { data: 'g1', group: 'g' },
  { data: 'g2', group: 'g' },
  { data: 'outdated', dedupeKey: 'k' },
]);
mq.consume('running', hang, 5);
await until('running', ({ running }) => running === 2);
await mq.publish('running', 'replacement', { dedupeKey: 'k', dedupe: 'latest' });

for (const each of [set, await set.open(ODD), await set.open('..')]) {
  for (const value of ['apple', '', 'two\nlines', '词', '\ud800', 'deleted']) await each.claim(value);
  each.delete('deleted');
  await each.flush();
}

// Progress is stored a moment after it is reported.
await setTimeout(1500);
// One message is due now, and nothing has noticed.
now += 2 * HOUR;
if (ending === 'kill') die();
await app.close();
