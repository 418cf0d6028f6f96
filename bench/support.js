import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as tiny from '../dist/esm/index.js';

export const CONCURRENCY = 64;

const FILLER = 'x'.repeat(48);

/** About 100 bytes as JSON. */
export const payload = (i) => ({ id: i, to: 'someone@example.com', ok: true, text: FILLER });

/** Makes payloads of that size, or else of about 100 bytes. */
export function payloadOf(bytes) {
  const text = 'x'.repeat(bytes ?? 0);
  return bytes ? (id) => ({ id, text }) : payload;
}

/** A provider class with one decorated method. */
export function provider(decorator, handle) {
  class Handlers {}
  Handlers.prototype.handle = handle;
  decorator(Handlers.prototype, 'handle', Object.getOwnPropertyDescriptor(Handlers.prototype, 'handle'));
  return Handlers;
}

export function bootNest(imports, providers = []) {
  class AppModule {}
  Module({ imports, providers })(AppModule);
  return NestFactory.createApplicationContext(AppModule, { logger: ['error'], abortOnError: false });
}

export async function bootTiny(options, providers) {
  const app = await bootNest([tiny.TinyMqModule.forRoot(options)], providers);
  const [mq, topics] = [app.get(tiny.MqService), app.get(tiny.PubSubService)];
  return { app, mq, topics, set: app.get(tiny.PersistentSetService) };
}

/** Counts handled messages, for a run to wait on. */
export class Tally {
  left = 0;

  expect(count) {
    this.left = count;
    return new Promise((resolve) => (this.resolve = resolve));
  }

  count() {
    if (--this.left === 0) this.resolve();
  }
}

export async function seconds(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** Calls `publish` `count` times, from producers that each await their call. */
export function produce(producers, count, publish) {
  let next = 0;
  const producer = async () => {
    while (next < count) await publish(next++);
  };
  return Promise.all(Array.from({ length: producers }, producer));
}

/**
 * Messages a second from publish to handled, over about two seconds, after a warm-up that sizes the run. The totals
 * that `meter` gives are reported for each message.
 */
export async function throughput(tally, producers, publish, meter = () => ({})) {
  const rate = async (count) =>
    count / (await seconds(() => Promise.all([tally.expect(count), produce(producers, count, publish)])));
  let count = 256;
  let warm = await rate(count);
  while (count / warm < 0.3) warm = await rate((count *= 2));
  count = Math.ceil(warm * 2);
  const [before, measured, after] = [await meter(), await rate(count), await meter()];
  const spent = Object.keys(after).map((key) => [key, (after[key] - before[key]) / count]);
  return { rate: measured, ...Object.fromEntries(spent) };
}

export function quantile(values, q) {
  return values.toSorted((a, b) => a - b)[Math.floor(q * (values.length - 1))];
}
