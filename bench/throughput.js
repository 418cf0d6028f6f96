// Publish-to-handled rates of this library and of its peers.
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import fastq from 'fastq';
import { AsyncResource } from 'node:async_hooks';
import { fdatasyncSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { fileBackend, memoryBackend, QueueConsumer, Subscribe } from '../dist/esm/index.js';
import {
  bootNest,
  bootTiny,
  CONCURRENCY,
  payload,
  payloadOf,
  provider,
  Tally,
  throughput,
} from './support.js';

const NEWLINE = 0x0a;

const tally = new Tally();
const handle = async () => tally.count();

async function queueOn(backend, { producers, bytes }) {
  const { app, mq } = await bootTiny({ backend }, [provider(QueueConsumer('q', CONCURRENCY), handle)]);
  const make = payloadOf(bytes);
  const result = await throughput(tally, producers, (i) => mq.publish('q', make(i)));
  await app.close();
  return result;
}

export const file = (setup) => queueOn(fileBackend({ dir: setup.dir, fsync: setup.fsync }), setup);

export const memory = (setup) => queueOn(memoryBackend(), setup);

export async function bullmq(setup) {
  const { rate } = await (await import('./redis.js')).rate({ ...setup, queue: 'bullmq' });
  return { rate };
}

/**
 * Gives a `publish` that passes the items of one turn to `commit` together, as the file backend does, and then
 * resolves.
 */
function batched(commit) {
  const items = [];
  let committed;
  return (item) => {
    if (items.push(item) === 1) committed = Promise.resolve().then(() => commit(items.splice(0)));
    return committed;
  };
}

/** What any queue on a disk must do: stringify, write and parse. No checksum, start mark or completion. */
export function floor({ dir, producers, bytes, fsync }) {
  const fd = openSync(join(dir, 'lines.jsonl'), 'a');
  // Joining the lines as strings would copy a large payload once more.
  const buffer = Buffer.alloc(producers * ((bytes ?? 0) + 200));
  const publish = batched((lines) => {
    let length = 0;
    for (const line of lines) {
      length += buffer.write(line, length);
      buffer[length++] = NEWLINE;
    }
    writeSync(fd, buffer, 0, length);
    if (fsync === 'always') fdatasyncSync(fd);
    for (const line of lines) void handle(JSON.parse(line));
  });
  const make = payloadOf(bytes);
  return throughput(tally, producers, (i) => publish(JSON.stringify(make(i))));
}

/**
 * plainjob sets WAL mode and `synchronous = NORMAL`, which like `fsync: 'interval'` survives a kill but not a
 * power cut. It gets one transaction for each turn's publishes, and polls as often as a timer can.
 */
export async function sqlite({ dir, producers, bytes }) {
  const { default: Database } = await import('better-sqlite3');
  const { better, defineQueue, defineWorker } = await import('plainjob');
  const logger = { ...console, debug() {} };
  const database = new Database(join(dir, 'queue.db'));
  // As the file backend owns its folder. This spares each transaction its file locks.
  database.pragma('locking_mode = EXCLUSIVE');
  const queue = defineQueue({ connection: better(database), logger });
  // One worker, since each call blocks the thread and more would only poll. The option is spelled so.
  void defineWorker('q', ({ data }) => handle(JSON.parse(data)), {
    queue,
    logger,
    pollIntervall: 1,
  }).start();
  const publish = batched((payloads) => queue.addMany('q', payloads));
  const make = payloadOf(bytes);
  return throughput(tally, producers, (i) => publish(make(i)));
}

export function inFastq({ producers }) {
  const queue = fastq.promise(handle, CONCURRENCY);
  return throughput(tally, producers, (i) => queue.push(payload(i)));
}

/** `others` is how many subscriptions to other topics stand beside the one that matches. */
export async function topics({ others = 0 }) {
  const { topics } = await bootTiny({ backend: memoryBackend() }, [provider(Subscribe('word.*'), handle)]);
  for (let i = 0; i < others; i++) topics.subscribe(`user.${i}.*`, handle);
  return throughput(tally, 1, (i) => topics.publish('word.found', payload(i)));
}

export async function eventEmitter() {
  const imports = [EventEmitterModule.forRoot({ wildcard: true })];
  const emitter = (await bootNest(imports, [provider(OnEvent('word.*'), handle)])).get(EventEmitter2);
  return throughput(tally, 1, (i) => emitter.emit('word.found', payload(i)));
}

/** As the backends do it, since converting the whole number would cost more than all the rest. */
const LAST_DIGITS = Array.from({ length: 1000 }, (_, n) => `${n}`.padStart(3, '0'));
const idText = (id) => `${Math.floor(id / 1000)}${LAST_DIGITS[id % 1000]}`;

/** No queue at all, only what is promised of each message: a promise, an id, a time, a clean async context. */
export function contractOnly({ producers }) {
  const clean = new AsyncResource('bench');
  let [pending, lastId] = [[], 0];
  const start = (message) => new AsyncResource('call').runInAsyncScope(handle, null, message).then(() => {});
  const commit = () => {
    for (const { resolve, message } of pending) {
      resolve({ id: message.id, duplicate: false });
      clean.runInAsyncScope(start, null, message);
    }
    pending = [];
  };
  return throughput(tally, producers, (i) => {
    if (pending.length === 0) Promise.resolve().then(commit);
    const message = { id: idText(++lastId), data: payload(i), publishedAt: Date.now() };
    return new Promise((resolve) => pending.push({ resolve, message }));
  });
}
