// Each publish option goes by each route that could drop it, and must then still show and still work.
import { describe, expect, it, jest } from '@jest/globals';
import { run } from '../../lib/cli/run.js';
import {
  fileBackend,
  type MqService,
  type PublishItem,
  type PublishOptions,
  type QueueMessage,
  type TinyMqBackend,
  type TinyMqOptions,
} from '../../lib/index.js';
import { bootBoard } from '../board/board.js';
import { boot, cleanUp, tempDir } from '../support/app.js';
import { DAY, HOUR } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';

const START = Date.UTC(2030, 0, 1);
const setClock = (ms: number) => jest.spyOn(Date, 'now').mockReturnValue(START + ms);
const queues = { q: { attempts: 2, backoff: () => 0 }, originals: {} };

interface Case {
  /** Published at `START`. An application finds them two hours later. */
  items: PublishItem[];
  /** What `get` then shows of each message, in order of id. */
  shown: object[];
  /** The data of each handler call. */
  ran: unknown[];
  handler?(message: QueueMessage): unknown;
  afterwards?(mq: MqService): Promise<void>;
}

const isTaken = async (mq: MqService) =>
  (await mq.publish('q', 0, { dedupeKey: 'k', delayMs: DAY })).duplicate;

const delays = (after: (ms: number) => PublishOptions): Case => ({
  items: [
    { data: 'due', ...after(HOUR) },
    { data: 'early', ...after(DAY) },
  ],
  shown: [{ data: 'due' }, { state: 'delayed', dueAt: START + DAY }],
  ran: ['due'],
});

const CASES: Record<keyof PublishOptions, Case> = {
  delayMs: delays((delayMs) => ({ delayMs })),
  at: delays((ms) => ({ at: new Date(START + ms) })),
  priority: {
    items: [{ data: 'low', priority: -1000 }, { data: 'plain' }, { data: 'high', priority: 1000 }],
    shown: [{ priority: -1000 }, { priority: 0 }, { priority: 1000 }],
    ran: ['high', 'plain', 'low'],
  },
  dedupeKey: {
    items: [
      { data: 'first', dedupeKey: 'k', delayMs: DAY },
      { data: 'ignored', dedupeKey: 'k' },
    ],
    shown: [{ data: 'first', dedupeKey: 'k' }],
    ran: [],
    afterwards: async (mq) => expect(await isTaken(mq)).toBe(true),
  },
  dedupe: {
    items: [
      { data: 'stale', dedupeKey: 'k' },
      { data: 'fresh', dedupeKey: 'k', dedupe: 'latest' },
    ],
    shown: [{ data: 'fresh' }],
    ran: ['fresh'],
  },
  dedupeMs: {
    items: [{ data: 'once', dedupeKey: 'k', dedupeMs: DAY }],
    shown: [{ dedupeKey: 'k' }],
    ran: ['once'],
    async afterwards(mq) {
      setClock(DAY - 1);
      expect(await isTaken(mq)).toBe(true);
      setClock(DAY + 1);
      expect(await isTaken(mq)).toBe(false);
    },
  },
  attempts: {
    items: [
      { data: 'once', attempts: 1 },
      { data: 'endless', attempts: Infinity },
    ],
    shown: [{ attempts: 1 }, { attempts: Infinity }],
    handler: ({ attempt }) => attempt < 4 && Promise.reject(new Error('Not yet')),
    ran: ['once', 'endless', 'endless', 'endless', 'endless'],
  },
  group: {
    items: [
      { data: 'head', group: 'a:词', delayMs: DAY },
      { data: 'blocked', group: 'a:词' },
      { data: 'free', group: 'b' },
    ],
    shown: [{ group: 'a:词' }, { group: 'a:词' }, { group: 'b' }],
    ran: ['free'],
  },
  headers: {
    items: [{ data: 'traced', headers: { trace: '词' } }],
    shown: [{ headers: { trace: '词' } }],
    // A failure shows as a second call.
    handler: ({ headers }) => expect(headers).toEqual({ trace: '词' }),
    ran: ['traced'],
  },
  parts: {
    items: [
      { data: 'whole', priority: 1, parts: [{ queue: 'q', data: 'part', headers: { trace: '词' } }] },
      { data: 'waiting', parts: [{ queue: 'originals', data: 'elsewhere' }] },
    ],
    shown: [
      { state: 'delayed', parts: { total: 1, completed: 0, dead: 0, removed: 0 } },
      { data: 'part', headers: { trace: '词' }, parent: { queue: 'q' } },
      { state: 'delayed' },
    ],
    ran: ['part', 'whole'],
    async afterwards(mq) {
      const [[part], [{ id }]] = [await mq.list('originals', 'ready'), await mq.list('q', 'delayed')];
      expect(part.parent).toEqual({ queue: 'q', id });
      await mq.cancel('q', id);
      expect(await mq.get('originals', part.id)).toBeUndefined();
    },
  },
  partsMayFail: {
    items: [{ data: 'whole', partsMayFail: true, parts: [{ queue: 'q', data: 'part', attempts: 1 }] }],
    shown: [{ state: 'delayed' }, { attempts: 1 }],
    handler: ({ data }) => data === 'part' && Promise.reject(new Error('No')),
    ran: ['part', 'whole'],
  },
  signal: {
    // It is not stored, and must not get in the way of what is.
    items: [{ data: 'stored', signal: new AbortController().signal }],
    shown: [{ data: 'stored' }],
    ran: ['stored'],
  },
};

/** Publishes the items, closes what it booted, and gives the backend on which they are now. */
type Route = (items: PublishItem[]) => Promise<TinyMqBackend>;

function survive(route: Route, except: (keyof PublishOptions)[] = []) {
  const cases = Object.entries(CASES).filter(([option]) => !(except as string[]).includes(option));
  it.each(cases)('%s', async (_, { items, shown, ran, handler, afterwards }) => {
    const clock = setClock(0);
    cleanUp(() => clock.mockRestore());
    const backend = await route(items);
    setClock(2 * HOUR);
    const { mq } = await boot({ backend, queues });

    const waiting = [...(await mq.list('q', 'ready')), ...(await mq.list('q', 'delayed'))];
    const ids = waiting.map(({ id }) => id).sort((a, b) => +a - +b);
    expect(await Promise.all(ids.map((id) => mq.get('q', id)))).toMatchObject(shown);

    const calls: unknown[] = [];
    mq.consume('q', (message) => (calls.push(message.data), handler?.(message)));
    await mq.idle();
    expect(calls).toEqual(ran);
    await afterwards?.(mq);
  });
}

const folder = (dir = tempDir()) => fileBackend({ dir });

async function oneByOne(backend: TinyMqBackend, items: PublishItem[], options?: TinyMqOptions) {
  const { app, mq } = await boot({ backend, queues, ...options });
  for (const { data, ...rest } of items) await mq.publish('q', data, rest);
  await app.close();
  return backend;
}

async function allAtOnce(backend: TinyMqBackend, items: PublishItem[], options?: TinyMqOptions) {
  const { app, mq } = await boot({ backend, queues, ...options });
  await mq.publishMany('q', items);
  await app.close();
  return backend;
}

it('has a case for every publish option', async () => {
  const { mq } = await boot({ queues });
  const { message } = await mq.publish('q', 1, { unknown: 1 } as PublishOptions).catch((error) => error);
  expect(Object.keys(CASES).sort()).toEqual(/allowed are (.*)\./.exec(message)![1].split(', ').sort());
});

for (const [method, publish] of Object.entries({ publish: oneByOne, publishMany: allAtOnce })) {
  describe(`an option of ${method} survives a restart`, () => survive((items) => publish(folder(), items)));

  describeWithRedis(`an option of ${method} survives a restart on Redis`, (redis) =>
    survive((items) => publish(redis.backend(), items)),
  );

  describe(`an option of ${method} survives the way from a guest`, () =>
    survive(async (items) => {
      const backend = folder();
      const owner = await boot({ backend, queues });
      await publish(backend, items, { guest: true });
      await owner.app.close();
      return backend;
    }));
}

describeWithRedis('an option survives the move to Redis', (redis) =>
  survive(async (items) => {
    const dir = tempDir();
    await oneByOne(folder(dir), items);
    const progress = jest.spyOn(console, 'error').mockImplementation(() => {});
    cleanUp(() => progress.mockRestore());
    await run(['move', '--dir', dir, '--to', redis.server.url, '--prefix', redis.prefix], () => {});
    return redis.backend();
  }),
);

type Board = Awaited<ReturnType<typeof bootBoard>>;

/** Adds each item on the dashboard, with the options that `optionsFor` gives. */
function throughBoard(optionsFor: (options: PublishOptions, board: Board) => Promise<object>): Route {
  return async (items) => {
    const backend = folder();
    const board = await bootBoard(boot, { backend, queues });
    for (const { data, ...given } of items) {
      const options = await optionsFor(given, board);
      expect(await board.call('POST', 'queues/q/add', { data, options })).toMatchObject({ status: 200 });
    }
    await board.app.close();
    return backend;
  };
}

describe(`an option survives the dashboard's "Add job"`, () =>
  survive(
    throughBoard(async (options) => ({
      ...options,
      attempts: options.attempts === Infinity ? 'Infinity' : options.attempts,
    })),
    // JSON has no AbortSignal.
    ['signal'],
  ));

describe(`an option survives the dashboard's "Duplicate"`, () =>
  survive(
    throughBoard(async (options, { mq, view }) => {
      await mq.purge('originals');
      await mq.publish('originals', 0, options);
      return (await view('originals')).jobs[0].opts;
    }),
    // It copies what `get` shows, but for the key that would make the copy a duplicate.
    ['dedupeKey', 'dedupe', 'dedupeMs', 'parts', 'partsMayFail'],
  ));
