// What the differential test draws from. A feature joins it with a row in one of these tables.
import fc from 'fast-check';
import {
  type MessageRef,
  PermanentError,
  type QueueOptions,
  RetryLater,
  type StepMessage,
} from '../../lib/index.js';
import type { Side } from './side.js';

const of = fc.constantFrom;
/** Leaves a field out but for once in `times`, and shrinks towards that. */
const rarely = <T>(times: number, arbitrary: fc.Arbitrary<T>) =>
  fc.oneof(
    { withCrossShrink: true },
    { weight: times - 1, arbitrary: fc.constant(undefined) },
    { weight: 1, arbitrary },
  );
const record = <T>(fields: { [K in keyof T]: fc.Arbitrary<T[K]> }) =>
  fc.record(fields).map((all) => JSON.parse(JSON.stringify(all)) as T);

/** `jobs` is published to, and `audit` is a durable subscription. */
const queue = of('jobs', 'jobs', 'jobs', 'jobs', 'jobs', 'audit');
const key = of('k', 'l:é');
const delay = of(1000, 2000, 5000);
/** A message by its dedupe key, or by how many have been seen since. */
const message = fc.oneof({ weight: 4, arbitrary: fc.nat(5) }, key);
type Message = number | string;

const group = of('g', 'h h');
const groupLimits = record({
  concurrency: rarely(2, of(2, 3)),
  rateLimit: rarely(3, record({ max: of(1, 2), perMs: of(3011) })),
});
const ofGroup = (name?: string) => (name ? { group: name } : undefined);

export const QUEUE_OPTIONS = record({
  concurrency: rarely(2, of(2, 3)),
  totalConcurrency: rarely(4, of(2, 4)),
  rateLimit: rarely(5, record({ max: of(2, 4), perMs: of(2003) })),
  perGroup: rarely(2, groupLimits),
  attempts: of(1, 2, 3),
  backoff: record({ delayMs: of(0, 1000), jitter: of(0) }),
  timeoutMs: rarely(4, of(1507)),
  abandonMs: rarely(4, of(1013)),
  maxSize: rarely(3, of(3, 4)),
  whenFull: rarely(2, of('reject' as const)),
  // What waits for a batch to fill is ready in one process, but running on Redis.
  batch: rarely(5, record({ size: of(2, 3), waitMs: of(0) })),
  keepDeadMs: rarely(3, of(0, 3000)),
  maxDead: rarely(4, of(1, 2)),
  keepCompletedMs: rarely(2, of(3000, 60_000)),
  maxCompleted: rarely(4, of(1, 2)),
  deadLetter: rarely(2, of('letters')),
}).map((options): QueueOptions => ({
  ...options,
  whenFull: options.maxSize ? options.whenFull : undefined,
  maxDead: options.keepDeadMs === 0 ? undefined : options.maxDead,
}));

const PUBLISH_OPTIONS = record({
  priority: rarely(3, of(1, 0, -1)),
  delayMs: rarely(5, delay),
  /** From now. */
  at: rarely(12, of(-1000, 3000)),
  group: rarely(2, group),
  attempts: rarely(6, of(1, 2)),
  headers: rarely(6, record({ trace: of('a', 'b') })),
  signal: rarely(8, of(true)),
  dedupe: rarely(
    2,
    record({ dedupeKey: key, dedupe: rarely(2, of('latest' as const)), dedupeMs: rarely(3, of(4000)) }),
  ),
});
type Drawn<A> = A extends fc.Arbitrary<infer T> ? T : never;

function optionsOf(side: Side, { at, signal, dedupe, ...rest }: Drawn<typeof PUBLISH_OPTIONS>) {
  if (signal) side.aborts.push(new AbortController());
  // A publish that becomes a duplicate while it waits for room ends at another time on Redis.
  const mayWait = side.options.maxSize && side.options.whenFull !== 'reject';
  return {
    ...rest,
    ...(!mayWait && dedupe),
    ...(at && { at: new Date(side.clock.now() + at), delayMs: undefined }),
    ...(signal && { signal: side.aborts.at(-1)!.signal }),
  };
}

const refOf = (side: Side, queue: string, message: Message): MessageRef =>
  typeof message === 'string' ? { dedupeKey: message } : side.id(queue, message);
const idOf = (side: Side, queue: string, back?: number) =>
  back === undefined ? undefined : side.id(queue, back);

/** Ends one of the handler calls under way. */
const end = (side: Side, queue: string, index: number) =>
  side.running(queue).splice(index % side.running(queue).length, 1)[0] as
    ReturnType<Side['running']>[0] | undefined;
/** A result that is watched but not kept takes Redis a second round trip, in which other messages overtake it. */
const resultOf = ({ watched, options, step }: Side) =>
  watched && !options.keepCompletedMs ? undefined : step;
async function unscheduleAll({ mq }: Side) {
  for (const { name } of await mq.schedules('jobs')) await mq.unschedule('jobs', name);
}

const call = { queue, index: fc.nat(2) };

/** A step: how often it is drawn, its arguments, and what it does. What it returns or throws is compared. */
function row<T>(
  weight: number,
  fields: { [K in keyof T]: fc.Arbitrary<T[K]> },
  run: (side: Side, args: T) => unknown,
) {
  return { weight, args: record(fields), run };
}

export const STEPS = {
  publish: row(16, { options: PUBLISH_OPTIONS }, (side, { options }) =>
    side.mq.publish('jobs', side.step, optionsOf(side, options)),
  ),
  publishMany: row(4, { items: fc.array(PUBLISH_OPTIONS, { maxLength: 4 }) }, (side, { items }) =>
    side.mq.publishMany(
      'jobs',
      items.map((options, i) => ({ data: [side.step, i], ...optionsOf(side, options) })),
    ),
  ),
  publishWithParts: row(
    3,
    {
      options: PUBLISH_OPTIONS,
      parts: fc.array(PUBLISH_OPTIONS, { maxLength: 2 }),
      partsMayFail: rarely(3, of(true)),
    },
    (side, { options: { group, priority, dedupe }, parts, partsMayFail }) =>
      side.mq.publish('jobs', side.step, {
        ...optionsOf(side, { group, priority, dedupe: dedupe && { ...dedupe, dedupe: undefined } } as never),
        parts: parts.map((part, i) => ({
          queue: 'jobs',
          data: [side.step, i],
          ...optionsOf(side, { ...part, dedupe: undefined }),
        })),
        partsMayFail,
      }),
  ),
  request: row(3, { options: PUBLISH_OPTIONS }, (side, { options }) =>
    side.mq.request('jobs', side.step, optionsOf(side, options)),
  ),
  topic: row(4, { topic: of('audit.a', 'audit.b', 'other'), options: PUBLISH_OPTIONS }, (side, args) =>
    side.app.topics.publish(args.topic, side.step, optionsOf(side, args.options)),
  ),
  abort: row(1, {}, (side) => side.aborts.shift()?.abort()),

  complete: row(12, call, (side, { queue, index }) => end(side, queue, index)?.resolve(resultOf(side))),
  fail: row(7, call, (side, { queue, index }) => end(side, queue, index)?.reject(new Error(`${side.step}`))),
  failForGood: row(4, call, (side, { queue, index }) =>
    end(side, queue, index)?.reject(new PermanentError(`${side.step}`)),
  ),
  retryLater: row(
    6,
    { ...call, ms: of(0, 1000, 3000), hold: rarely(2, of('wholeQueue', 'wholeGroup', 'wholeGroup')) },
    (side, args) =>
      end(side, args.queue, args.index)?.reject(new RetryLater(args.ms, args.hold && { [args.hold]: true })),
  ),
  failOneOfBatch: row(1, { queue }, (side, { queue }) =>
    side.running(queue)[0]?.messages.at(-1)!.fail?.(new Error('One')),
  ),
  progress: row(2, { queue }, (side, { queue }) => side.running(queue)[0]?.messages[0].progress(side.step)),
  step: row(5, { ...call, name: of('a', 'b:é', 'c') }, (side, { queue, index, name }) => {
    const calls = side.running(queue);
    const message = calls[index % calls.length]?.messages[0] as unknown as StepMessage | undefined;
    return message?.step(name, () => side.step);
  }),
  advance: row(8, { ms: of(1000, 1, 2000, 5000) }, (side, { ms }) => side.advance(ms)),

  consume: row(3, {}, (side) => {
    if (!side.consumers.has('jobs'))
      side.consumers.set('jobs', side.mq.consume('jobs', side.handlerOf('jobs'), side.options));
  }),
  stop: row(1, {}, async (side) => {
    // On Redis only a consumer fires them.
    await unscheduleAll(side);
    const consumer = side.consumers.get('jobs');
    side.consumers.delete('jobs');
    return consumer?.stop();
  }),
  setConcurrency: row(1, { queue, to: of(1, 2, 4) }, ({ mq }, { queue, to }) => mq.setConcurrency(queue, to)),
  setGroupLimits: row(
    2,
    { group, limits: groupLimits, clear: fc.boolean() },
    ({ mq }, { group, limits, clear }) => mq.setGroupLimits('jobs', group, clear ? undefined : limits),
  ),
  pause: row(2, { queue, group: rarely(2, group) }, ({ mq }, { queue, group }) =>
    mq.pause(queue, ofGroup(group)),
  ),
  resume: row(5, { queue, group: rarely(2, group) }, ({ mq }, { queue, group }) =>
    mq.resume(queue, ofGroup(group)),
  ),
  stats: row(2, { group }, ({ mq }, { group }) => mq.stats('jobs', { group })),
  cancel: row(4, { queue, message }, (side, { queue, message }) =>
    side.mq.cancel(queue, refOf(side, queue, message)),
  ),
  promote: row(3, { queue, message: rarely(2, message) }, (side, { queue, message }) =>
    side.mq.promote(queue, message === undefined ? message : refOf(side, queue, message)),
  ),
  purge: row(2, { queue, group: rarely(2, group) }, async (side, { queue, group }) => {
    // On Redis a purge takes several steps, between which a schedule that waits for room can fire.
    if (side.options.maxSize) await unscheduleAll(side);
    return side.withoutTakes(() => side.mq.purge(queue, ofGroup(group)));
  }),
  retryDead: row(5, { queue, back: rarely(3, fc.nat(5)) }, (side, { queue, back }) =>
    side.mq.retryDead(queue, idOf(side, queue, back)),
  ),
  removeDead: row(1, { queue, back: rarely(2, fc.nat(5)) }, (side, { queue, back }) =>
    side.mq.removeDead(queue, idOf(side, queue, back)),
  ),
  removeQueue: row(2, {}, (side) => side.mq.removeQueue('jobs')),
  // Their times never meet, as nothing says which of two schedules fires first.
  schedule: row(2, { odd: fc.nat(1), every: of(2, 4), data: of('x', 'y') }, (side, { odd, every, data }) => {
    const cron = `${odd}-59/${every} * * * * *`;
    if (side.consumers.has('jobs')) return side.mq.schedule('jobs', `s:${odd}`, { cron, data });
  }),
  unschedule: row(1, { odd: fc.nat(1) }, ({ mq }, { odd }) => mq.unschedule('jobs', `s:${odd}`)),

  watch: row(3, { queue, message }, (side, { queue, message }) => {
    side.watched = true;
    const channel = `watch of step ${side.step}`;
    const note = (value: unknown) => side.note(channel, queue, value);
    side.mq
      .watch(queue, refOf(side, queue, message))
      .subscribe({ next: note, error: note, complete: () => note('end') });
  }),
  get: row(3, { queue, message }, (side, { queue, message }) =>
    side.mq.get(queue, refOf(side, queue, message)),
  ),
  page: row(1, { queue, offset: fc.nat(3), limit: fc.nat(3) }, ({ mq }, { queue, ...page }) =>
    mq.list(queue, 'ready', page),
  ),
  // Not after every step, since a listing can tidy up, and so hide a fault.
  look: row(5, { queue }, async ({ mq }, { queue }) => {
    const seen = { queues: await mq.queues(), schedules: await mq.schedules(queue) };
    for (const state of ['dead', 'completed', 'running', 'delayed', 'ready'] as const)
      seen[state] = await mq.list(queue, state);
    // Each has an id of another queue within it.
    const letters = await mq.list('letters', 'ready');
    return {
      ...seen,
      letters: letters.map(({ data, headers }) => [{ ...(data as object), id: undefined }, headers]),
    };
  }),
};

export type Step = { do: keyof typeof STEPS; queue?: string };

/** A fault needs several steps to meet, so a sequence has a theme: steps that come often, and what all publishes have. */
const THEMES: { often: Step['do'][]; options?: fc.Arbitrary<object> }[] = [
  { often: [] },
  { often: ['publish', 'complete'], options: record({ group: of('g', 'h h', 'i'), delayMs: of(0) }) },
  {
    often: ['publish', 'failForGood', 'retryDead', 'get'],
    options: record({ dedupe: record({ dedupeKey: key, dedupe: rarely(2, of('latest')) }) }),
  },
  { often: ['schedule', 'advance'] },
  {
    often: ['step', 'fail', 'retryDead', 'look'],
    options: record({ dedupe: rarely(2, record({ dedupeKey: key, dedupe: of('latest') })) }),
  },
  { often: ['publishWithParts', 'complete', 'failForGood', 'retryDead', 'cancel'] },
];

export const SEQUENCE = of(...THEMES).chain(({ often, options = of({}) }) => {
  const steps = Object.entries(STEPS).map(([name, { weight, args }]) => ({
    weight: often.includes(name as Step['do']) ? 2 * weight + 16 : weight,
    arbitrary: fc.tuple(args as fc.Arbitrary<{ options?: object }>, options).map(([drawn, more]) => {
      return { do: name, ...drawn, options: drawn.options && { ...drawn.options, ...more } } as Step;
    }),
  }));
  return fc.array(fc.oneof(...steps), { minLength: 20, maxLength: 70, size: 'max' });
});
