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

/** The floor for any synced queue: no checksum, no start mark, no completion, no handler. */
export function syncedAppend({ dir, producers }) {
  const fd = openSync(join(dir, 'lines.jsonl'), 'a');
  let [lines, waiters] = ['', []];
  const commit = () => {
    writeSync(fd, lines);
    fdatasyncSync(fd);
    for (const resolve of waiters) resolve(tally.count());
    [lines, waiters] = ['', []];
  };
  return throughput(tally, producers, (i) => {
    if (waiters.length === 0) queueMicrotask(commit);
    lines += `${JSON.stringify(payload(i))}\n`;
    return new Promise((resolve) => waiters.push(resolve));
  });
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
