// What a backlog costs the file backend, and how soon a message starts when there is none.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileBackend } from '../dist/esm/index.js';
import { bootTiny, CONCURRENCY, payload, produce, quantile, seconds, Tally } from './support.js';

const YEAR_MS = 365 * 86_400_000;

const boot = (dir) => bootTiny({ backend: fileBackend({ dir }), queues: { q: {} } });

function memoryInUse() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

function mibOnDisk(dir) {
  const sizeOf = (name) => statSync(join(dir, name), { throwIfNoEntry: false })?.size ?? 0;
  return readdirSync(dir, { recursive: true }).reduce((sum, name) => sum + sizeOf(name), 0) / 2 ** 20;
}

/** The longest gap, in ms, between the ticks of a 1 ms timer while `work` runs. */
async function longestStall(work) {
  let [last, longest] = [performance.now(), 0];
  const timer = setInterval(() => {
    longest = Math.max(longest, performance.now() - last);
    last = performance.now();
  }, 1);
  await work();
  await sleep(5);
  clearInterval(timer);
  return longest;
}

function drain(mq, count) {
  const tally = new Tally();
  const done = tally.expect(count);
  mq.consume('q', async () => tally.count(), CONCURRENCY);
  return done;
}

/** Fills the queue with 1 kB messages behind one that stays delayed, then drains it. */
export async function backlog({ dir, count }) {
  const { mq } = await boot(dir);
  const text = 'x'.repeat(1000);
  await mq.publish('q', 'old', { delayMs: YEAR_MS });
  const before = memoryInUse();
  const fill = await seconds(() => produce(CONCURRENCY, count, (id) => mq.publish('q', { id, text })));
  const bytes = (memoryInUse() - before) / count;
  let drained;
  const stallMs = await longestStall(async () => {
    drained = await seconds(() => drain(mq, count));
    await sleep(3000);
  });
  return {
    fillUs: (fill * 1e6) / count,
    drainUs: (drained * 1e6) / count,
    bytes,
    stallMs,
    mib: mibOnDisk(dir),
  };
}

export async function bootTime({ dir, count }) {
  const first = await boot(dir);
  await produce(CONCURRENCY, count, (i) => first.mq.publish('q', payload(i)));
  await first.app.close();
  return { ms: 1000 * (await seconds(() => boot(dir))) };
}

const scatter = (i, range) => (i * 2654435761) % range;

const CONTROLS = {
  plain: () => undefined,
  // Due in scattered order within the second after `start`.
  delayed: (i, _, start) => ({ at: new Date(start + scatter(i, 1000)) }),
  priorities: (i) => ({ priority: scatter(i, 2001) - 1000 }),
  groups: (i, count) => ({ group: `g${scatter(i, count / 10)}` }),
};

/** Microseconds to publish and to handle one of `count` messages that all wait at once. */
export async function control({ dir, count, kind }) {
  const { mq } = await boot(dir);
  // Late enough for a slow run to publish them all before the first is due.
  const start = Date.now() + 1000 + count / 30;
  const publish = (i) => mq.publish('q', payload(i), CONTROLS[kind](i, count, start));
  const fill = await seconds(() => produce(CONCURRENCY, count, publish));
  if (kind !== 'delayed') return { us: ((fill + (await seconds(() => drain(mq, count)))) * 1e6) / count };

  if ((await mq.stats('q')).delayed !== count) throw new Error('Messages fell due while being published');
  // Processor time, since most of the wall time is spent waiting for the messages to fall due.
  const before = process.cpuUsage();
  await drain(mq, count);
  const { user, system } = process.cpuUsage(before);
  return { us: (fill * 1e6 + user + system) / count };
}

/** Microseconds from the call of publish to the start of the handler, at 1,000 messages a second. */
export async function latency({ dir, fsync }) {
  const { mq } = await bootTiny({ backend: fileBackend({ dir, fsync }) });
  const samples = [];
  mq.consume('q', async ({ data }) => void samples.push(1000 * (performance.now() - data.at)), CONCURRENCY);
  const start = performance.now();
  for (let sent = 0; sent < 4000; await sleep(1)) {
    for (; sent < performance.now() - start; sent++)
      void mq.publish('q', { ...payload(sent), at: performance.now() });
  }
  await mq.idle();
  const warm = samples.slice(1000);
  return { p50: quantile(warm, 0.5), p99: quantile(warm, 0.99) };
}
