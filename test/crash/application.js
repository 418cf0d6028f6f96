// A Nest application over the built package, for tests to run and kill. It loads, waits to be sent
// a scenario, and notes what it does in a witness file, which a kill cannot take back.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { fileBackend, MqService, PersistentSetService, QueueConsumer, TinyMqModule } from 'nestjs-tiny-mq';

const [{ scenario, dir, witness, fsync, ...input }] = await once(process, 'message');
process.on('disconnect', () => process.exit());
const witnessFd = fs.openSync(witness, 'a');
const note = (...words) => fs.writeSync(witnessFd, `${words.join(' ')}\n`);
const die = () => process.kill(process.pid, 'SIGKILL');
const times = (length, make) => Array.from({ length }, (_, i) => make(i));
const YEAR = 365 * 86_400_000;

/** `consumers` has the options and the handler of each queue. Nothing runs until `mq.start()`. */
async function boot(consumers) {
  class Consumers {}
  for (const [queue, [options, value]] of Object.entries(consumers)) {
    Consumers.prototype[queue] = value;
    QueueConsumer(queue, options)(Consumers.prototype, queue, { value });
  }
  // With no time to wait for the lock, a boot after a kill either starts at once or fails.
  const backend = fileBackend({ dir, fsync, lockTimeoutMs: 0 });
  class AppModule {}
  Module({ imports: [TinyMqModule.forRoot({ backend, autoStart: false })], providers: [Consumers] })(
    AppModule,
  );
  const logger = { log() {}, warn() {}, error: (message) => note('error', message) };
  const app = await NestFactory.createApplicationContext(AppModule, { logger, abortOnError: false });
  return { app, mq: app.get(MqService), set: app.get(PersistentSetService) };
}

async function stored(mq, queue) {
  const pages = ['ready', 'delayed', 'dead'].map((state) => mq.list(queue, state, { limit: 1e9 }));
  return (await Promise.all(pages)).flat();
}

function memoryUsed() {
  // Buffers are freed in the background, and the second collection waits for that.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

function diskUsed() {
  const sizeOf = (name) => fs.statSync(join(dir, 'log', name), { throwIfNoEntry: false })?.size ?? 0;
  return fs.readdirSync(join(dir, 'log')).reduce((sum, name) => sum + sizeOf(name), 0);
}

/** Publish options that give some messages a priority, a key or a group. */
function controls(n) {
  return [{}, { priority: n % 7 }, { dedupeKey: `key ${n}` }, { group: `group ${n >> 5}` }, {}][n % 5];
}

const scenarios = {
  /** Says what it finds, and when told to, publishes and handles until it is killed. */
  async load() {
    const payloadOf = (label) => ({ label, filler: label.repeat(label.endsWith('77') ? 20_000 : 10) });
    const check = (data) =>
      data.filler === payloadOf(data.label).filler || note('error', `${data.label} changed`);
    const options = { concurrency: 32, maxSize: 300, maxCrashes: 1e6, attempts: 2, backoff: () => 2 };
    const handle = async ({ data, attempt }) => {
      check(data);
      if (data.label.endsWith('3')) await nextTurn();
      if (data.label.endsWith('11') && attempt === 1) throw new Error('The first attempt fails');
      set.add(data.label);
      return data.label;
    };
    const { mq, set } = await boot({ work: [options, handle] });
    await mq.publish('work', payloadOf('old'), { dedupeKey: 'old', delayMs: YEAR });
    const waiting = new Set((await stored(mq, 'work')).map(({ data }) => check(data) && data.label));
    process.send({ waiting: [...waiting], members: [...set] });

    await once(process, 'message');
    for (const label of [...set]) if (!waiting.has(label)) set.delete(label);
    mq.events.subscribe(({ type, result }) => type === 'completed' && note('completed', result));
    await mq.start();
    let serial = 0;
    const produce = async (count) => {
      for (;;) {
        const labels = times(count, () => `${input.round}-${serial++}`);
        const items = labels.map((label) => ({
          data: payloadOf(label),
          ...controls(serial),
          dedupeKey: undefined,
        }));
        if (count > 1) note('together', ...labels);
        const [{ data, ...first }] = items;
        const results =
          count > 1 ? await mq.publishMany('work', items) : [await mq.publish('work', data, first)];
        results.forEach(({ id }, i) => note('acknowledged', labels[i], id));
      }
    };
    await Promise.all(times(16, (i) => produce(i < 4 ? 3 : 1)));
  },

  /** Passes `count` messages through, past one that stays, and measures twenty times on the way. */
  async flow() {
    const samples = [];
    let handled = 0;
    const handle = async () => {
      if (++handled % (input.count / 20) === 0) samples.push({ memory: memoryUsed(), disk: diskUsed() });
    };
    const { app, mq } = await boot({ work: [{ concurrency: 64 }, handle] });
    await mq.publish('work', 'old', { delayMs: YEAR });
    await mq.start();
    const filler = 'x'.repeat(input.payloadBytes);
    const optionsOf = input.keysHeld ? (n) => ({ dedupeKey: `key ${n}`, dedupeMs: 50 }) : controls;
    let next = 0;
    const produce = async () => {
      for (let n; (n = next++) < input.count;) await mq.publish('work', { n, filler }, optionsOf(n));
    };
    await Promise.all(times(64, produce));
    await mq.idle();
    await app.close();
    return { handled, samples };
  },

  /** Adds `count` messages of 10 kB to a backlog, and tells how much memory all of it takes. */
  async backlog() {
    const before = memoryUsed();
    const { app, mq } = await boot({ work: [{}, () => {}] });
    for (let n = 0; n < input.count; n++) await mq.publish('work', `${n}`.padEnd(10_000, 'x'));
    const result = { ready: (await mq.stats('work')).ready, memory: memoryUsed() - before };
    await app.close();
    return result;
  },

  /** Handles what it is given and what it finds. `poison` kills it, and so does the failure of `flaky`. */
  async handle() {
    if (input.user) process.setuid(input.user);
    const handle = async ({ data }) => {
      note('start', data);
      if (data === 'flaky') throw new Error('failed');
      // Time stands still while the others start, or on a busy machine the pacer would mix the queues' starts.
      const now = performance.now();
      performance.now = () => now;
      for (let i = 0; i < 10; i++) await nextTurn();
      delete performance.now;
      if (data === 'poison') die();
      await sleep(20);
      note('end', data);
    };
    const options = { concurrency: 8, backoff: () => YEAR };
    const { app, mq } = await boot({ a: [options, handle], b: [options, handle] });
    mq.events.subscribe(({ type }) => type === 'retrying' && die());
    for (const [queue, data] of input.messages ?? []) await mq.publish(queue, data);
    await mq.start();
    await mq.idle();
    const left = [...(await stored(mq, 'a')), ...(await stored(mq, 'b'))];
    await app.close();
    return { left };
  },
};

const result = await scenarios[scenario]().catch(({ code, message, stack }) => ({
  error: { code, message, stack },
}));
process.send(result, () => process.disconnect());
