// What limits cost, and how well they are used. With a `port` the backend is Redis, and otherwise files.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { setTimeout as sleep } from 'node:timers/promises';
import { redisBackend } from '../dist/esm/backend/redis/index.js';
import { fileBackend } from '../dist/esm/index.js';
import { bootTiny, CONCURRENCY, payload, Tally, throughput } from './support.js';

const HOUR = 3_600_000;
const GROUPS = 100_000;
const SLOTS = 4;
/** Never reached, so a row shows what the counting costs. */
const GENEROUS = { max: 1e9, perMs: 1000 };

const boot = ({ dir, port }) =>
  bootTiny({
    backend: port ? redisBackend({ connection: { host: '127.0.0.1', port } }) : fileBackend({ dir }),
    queues: { q: {} },
  });

async function rate(setup, options, optionsOf, prepare) {
  const tally = new Tally();
  const { mq } = await boot(setup);
  mq.consume('q', async () => tally.count(), { concurrency: CONCURRENCY, ...options });
  await prepare?.(mq, tally);
  return throughput(tally, 64, (i) => mq.publish('q', payload(i), optionsOf?.(i)));
}

const tenant = (i) => ({ group: `tenant-${i % 1000}` });

export const unlimited = (setup) => rate(setup);
export const rateLimit = (setup) => rate(setup, { rateLimit: GENEROUS });
export const strictGroups = (setup) => rate(setup, {}, tenant);
export const groupConcurrency = (setup) => rate(setup, { perGroup: { concurrency: 4 } }, tenant);
export const groupRateLimit = (setup) =>
  rate(setup, { perGroup: { concurrency: 4, rateLimit: GENEROUS } }, tenant);

const ONE_AN_HOUR = { perGroup: { rateLimit: { max: 1, perMs: HOUR } } };

export const besideNoGroups = (setup) => rate(setup, ONE_AN_HOUR);

/** Each group has used its one start, and has another message waiting. */
export const besideLimitedGroups = (setup) =>
  rate(setup, ONE_AN_HOUR, undefined, async (mq, tally) => {
    const handled = tally.expect(GROUPS);
    for (let from = 0; from < 2 * GROUPS; from += 1000) {
      const item = (_, i) => ({ data: payload(i), group: `tenant-${(from + i) % GROUPS}` });
      await mq.publishMany('q', Array.from({ length: 1000 }, item));
    }
    await handled;
    const { ready } = await mq.stats('q');
    if (ready !== GROUPS) throw new Error(`${ready} messages wait, and not ${GROUPS}`);
  });

/** One of the instances of `slotsInUse`. It reports when each call began and ended, by a clock that all share. */
export async function instance(setup) {
  const { mq } = await boot(setup);
  const calls = [];
  const now = () => Number(process.hrtime.bigint()) / 1e6;
  const handle = async () => {
    const began = now();
    await sleep(20);
    calls.push([began, now()]);
  };
  mq.consume('q', handle, { totalConcurrency: SLOTS, concurrency: setup.concurrency });
  await mq.idle();
  process.send('ready');
  await once(process, 'message');
  await new Promise((resolve) => process.send(calls, resolve));
}

/** The share of the time for which the slots of three instances are in use, while there is a backlog. */
export async function slotsInUse(setup) {
  const script = fileURLToPath(new URL('measure.js', import.meta.url));
  const start = () =>
    fork(script, ['limits', 'instance', JSON.stringify(setup)], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
  const instances = [start(), start(), start()];
  const answers = () => Promise.all(instances.map(async (child) => (await once(child, 'message'))[0]));
  await answers();
  const { mq } = await boot(setup);
  await mq.publishMany(
    'q',
    Array.from({ length: 1000 }, (_, i) => ({ data: payload(i) })),
  );
  await mq.idle();
  for (const child of instances) child.send('report');
  const calls = (await answers()).flat();
  const span = Math.max(...calls.map(([, ended]) => ended)) - Math.min(...calls.map(([began]) => began));
  const busy = calls.reduce((sum, [began, ended]) => sum + ended - began, 0);
  return { percent: (100 * busy) / (SLOTS * span) };
}
