import { expect } from '@jest/globals';
import fc from 'fast-check';
import { memoryBackend, type MessageInfo, type QueueOptions, type TinyMqBackend } from '../../lib/index.js';
import { Side } from './side.js';
import { QUEUE_OPTIONS, SEQUENCE, type Step, STEPS } from './steps.js';

export interface Scenario {
  options: QueueOptions;
  steps: Step[];
}

const LAST_STEPS: Step[] = [
  { do: 'look', queue: 'jobs' },
  { do: 'look', queue: 'audit' },
];

async function open(backend: TinyMqBackend, options: QueueOptions) {
  const side = await Side.open(backend, options);
  side.app.topics.subscribe('audit.*', side.handlerOf('audit'), { ...options, durable: 'audit' });
  await take(side, { do: 'consume' });
  return side;
}

async function take(side: Side, step: Step) {
  const run = () => STEPS[step.do].run(side, step as never);
  if (step.do === 'advance') await run();
  else side.track(step.do, step.queue ?? 'jobs', run);
  await side.quiet();
  const stats = await Promise.all(['jobs', 'audit'].map((queue) => side.mq.stats(queue).catch(String)));
  const observed = side.observed();
  for (const [channel, notes] of Object.entries(observed)) {
    if (!channel.startsWith('watch')) continue;
    observed[channel] = (side.options.batch ? withoutReturns(notes) : notes).filter(isNeverSkipped);
    if (observed[channel].length === 0) delete observed[channel];
  }
  return { step: side.step++, ...observed, stats };
}

/** A watch may skip counts of the parts that a message waits for, but not the latest. */
function isNeverSkipped(note: unknown, index: number, notes: unknown[]) {
  const { state, parts } = (note ?? {}) as Partial<MessageInfo>;
  return !(state === 'delayed' && parts) || index === notes.length - 1;
}

/** On Redis a message is running while its batch is collected, and ready again if a rate limit then refuses it. */
function withoutReturns(notes: unknown[]) {
  const seen = notes as (Partial<MessageInfo> | undefined)[];
  const returnsAt = (i: number) =>
    seen[i]?.state === 'running' &&
    seen[i + 1]?.state === 'ready' &&
    seen[i + 1]!.attempt! < seen[i].attempt!;
  return notes.filter((_, i) => !returnsAt(i) && !returnsAt(i - 1));
}

/** Takes the steps on the memory backend and on Redis, and expects the same of both after each. */
export async function compare(redis: TinyMqBackend, { options, steps }: Scenario) {
  const sides = await Promise.all([open(memoryBackend({ copy: true }), options), open(redis, options)]);
  try {
    for (const step of [...steps, ...LAST_STEPS]) {
      const [inMemory, onRedis] = await Promise.all(sides.map((side) => take(side, step)));
      expect(onRedis).toEqual(inMemory);
    }
  } finally {
    await Promise.all(sides.map((side) => side.close()));
  }
}

/** A failure gives the seed, the shortest scenario that was found, and the difference: memory is "Expected". */
export async function compareMany(freshRedis: () => TinyMqBackend, seed: number, numRuns: number) {
  const property = fc.asyncProperty(fc.record({ options: QUEUE_OPTIONS, steps: SEQUENCE }), (scenario) =>
    compare(freshRedis(), scenario),
  );
  const { failed, counterexample, errorInstance } = await fc.check(property, {
    seed,
    numRuns,
    endOnFailure: true,
    unbiased: true,
  });
  if (!failed) return;
  const { scenario, error } = await shrink(freshRedis, counterexample![0], errorInstance);
  const lines = scenario.steps.map((step, i) => `${i + 1} ${JSON.stringify(step)}`);
  throw new Error([`Seed ${seed}`, JSON.stringify(scenario.options), ...lines, String(error)].join('\n'));
}

/** Each try boots two applications, so this only leaves out steps: far fewer tries than fast-check's. */
async function shrink(freshRedis: () => TinyMqBackend, scenario: Scenario, error: unknown) {
  // The failure must be told before the test times out.
  const deadline = Date.now() + 30_000;
  const attempt = (smaller: Scenario) =>
    compare(freshRedis(), smaller).catch((thrown) => void ([scenario, error] = [smaller, thrown]));
  for (const size of [16, 8, 4, 2, 1, 1]) {
    for (let end = scenario.steps.length; end > 0 && Date.now() < deadline; end -= size) {
      const steps = scenario.steps.filter((_, i) => i < end - size || i >= end);
      await attempt({ ...scenario, steps });
    }
  }
  return { scenario, error };
}
