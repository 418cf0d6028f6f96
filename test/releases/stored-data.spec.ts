// What write-data.js stored on each release. Every later release must open it, so it is never written again.
import { describe, expect, it, jest } from '@jest/globals';
import { cpSync } from 'node:fs';
import { fileBackend, type QueueMessage, type TinyMqBackend } from '../../lib/index.js';
import { type App, boot, cleanUp, tempDir, until } from '../support/app.js';
import { DAY, HOUR } from '../support/messages.js';
import { loadKeys } from '../support/redis-fixture.js';
import { clientOf, describeWithRedis } from '../support/redis.js';
import { FIXTURES, releasesFrom } from './support.js';

const START = Date.UTC(2030, 0, 1);
const ODD = 'A/词:{%} b';
const DECLARED = { cron: '0 12 * * *', timezone: 'UTC', data: 'declared' };
const rich = {
  text: 'é词😀\ud800',
  nothing: undefined,
  numbers: [-0, NaN, Infinity],
  date: new Date(DAY),
  big: 2n ** 70n,
  buffer: Buffer.from([0xff, 0]),
  map: new Map([[1, new Set(['a'])]]),
};

const cause = { message: 'Refused', code: 'ECONNREFUSED' };
const delayed = (ms: number) => ({ state: 'delayed', dueAt: START + ms });
const failed = { ...delayed(DAY), attempt: 1, startedAt: START, lastError: { message: 'Not yet', cause } };
const finished = { attempt: 1, startedAt: START, finishedAt: START, progress: { done: 1n } };
/** Handed back by the shutdown, ready after a kill, or running on Redis until its lease ends. */
const interrupted = { state: expect.stringMatching(/ready|running/), attempt: expect.any(Number) };

/** Each queue's messages, in order of id. */
const MESSAGES = {
  order: [
    { data: 'low', priority: -1000 },
    { data: rich, headers: { trace: 'abc', 词: '' } },
    { data: 'plain' },
    { data: 'urgent', priority: 1000 },
    { data: 'due', priority: 5, state: expect.stringMatching(/ready|delayed/) },
    { data: 'later', ...delayed(3 * DAY) },
  ],
  groups: [
    ...['a1', 'a2', 'a3'].map((data) => ({ data, group: ODD })),
    ...['b1', 'b2'].map((data) => ({ data, group: 'b' })),
    { data: 'c1', group: 'c', ...delayed(3 * DAY) },
    { data: 'c2', group: 'c', priority: 9 },
  ],
  keys: [
    { data: 'lasting', dedupeKey: ODD },
    { data: 'fresh', dedupeKey: 'latest', headers: { v: '2' } },
  ],
  retries: [
    { data: 'endless', attempts: Infinity, group: 'g', ...failed },
    { data: 'twice', attempts: 2, ...failed },
    { data: 'blocked', group: 'g' },
  ],
  finished: [
    { data: 'completed', ...finished, state: 'completed', dedupeKey: 'kept', result: new Date(0) },
    { data: 'dead', ...finished, state: 'dead', reason: 'failed', error: { name: 'PermanentError', cause } },
  ],
  crashed: [
    { data: 'poison', state: 'dead', attempt: 1, reason: 'crashed', error: { name: 'HandlerCrashedError' } },
  ],
  held: [{ data: 'refused', ...delayed(DAY), lastError: { code: 'RETRY_LATER' } }, { data: 'behind' }],
  [ODD]: [{ data: 'paused' }],
  timed: [],
  declared: [],
  audit: [
    { data: 'first', topic: 'word.found', headers: { trace: 'abc' }, ...interrupted },
    { data: 'second', topic: 'word.lost' },
  ],
  running: [
    { data: 'g1', group: 'g', ...interrupted },
    { data: 'g2', group: 'g' },
    { dedupeKey: 'k', ...interrupted },
  ],
};
const NAMES = Object.keys(MESSAGES);

/** Boots this long after the data was written, on a clock that stands still. */
function bootAfter(ms: number, backend: TinyMqBackend) {
  const clock = jest.spyOn(Date, 'now').mockReturnValue(START + ms);
  cleanUp(() => clock.mockRestore());
  const queues = Object.fromEntries(NAMES.map((name) => [name, {}]));
  return boot({ backend, queues: { ...queues, finished: { maxCompleted: 10 } } });
}

/** Handles all that can run, and tells what each queue ran. The queue `retries` fails four attempts. */
async function work({ mq, topics }: App) {
  const ran: Record<string, unknown[]> = {};
  for (const queue of NAMES) {
    const handler = ({ data, attempt }: Pick<QueueMessage, 'data' | 'attempt'>) => {
      if (queue === 'retries' && data !== 'blocked' && attempt < 5) throw new Error('Not yet');
      (ran[queue] ??= []).push(data);
    };
    if (queue === 'audit') topics.subscribe('word.*', handler, { durable: queue });
    else
      mq.consume(queue, handler, { backoff: () => 0, ...(queue === 'declared' && { schedule: DECLARED }) });
  }
  await mq.idle();
  return ran;
}

function opensWhole(load: () => Promise<TinyMqBackend>) {
  it('opens with every value as it was stored, and again after that', async () => {
    const backend = await load();
    for (let boots = 0; boots < 2; boots++) {
      const { app, mq, set, logs } = await bootAfter(2 * HOUR, backend);
      const usual = { state: 'ready', attempt: 0, publishedAt: START, headers: {}, priority: 0 };
      for (const [queue, messages] of Object.entries(MESSAGES)) {
        const states = ['ready', 'delayed', 'running', 'dead', 'completed'] as const;
        const stored = (await Promise.all(states.map((state) => mq.list(queue, state)))).flat();
        expect(stored.sort((a, b) => +a.id - +b.id)).toMatchObject(
          messages.map((message) => ({ queue, ...usual, ...message })),
        );
      }
      expect((await mq.queues()).filter(({ paused }) => paused)).toMatchObject([{ name: ODD }]);
      expect([...(await mq.schedules('timed')), ...(await mq.schedules('declared'))]).toMatchObject([
        { name: ODD, cron: '30 2 * * *', timezone: 'America/New_York', nextAt: START + 7.5 * HOUR },
        { name: 'interval', cron: '@every 2d', data: 'interval', nextAt: START + 2 * DAY },
        { ...DECLARED, nextAt: START + 12 * HOUR },
      ]);
      for (const each of [set, await set.open(ODD), await set.open('..')]) {
        expect(new Set(each)).toEqual(new Set(['apple', '', 'two\nlines', '词', '\ud800']));
      }
      await app.close();
      expect(logs).toEqual([]);
    }
  });

  it('runs what is due in order, and the rest when its time has come', async () => {
    const backend = await load();
    const taken = ({ mq }: App) =>
      Promise.all(
        [
          ['keys', 'gone'],
          ['keys', ODD],
          ['finished', 'kept'],
        ].map(async ([queue, dedupeKey]) => {
          return (await mq.publish(queue, 'repeat', { dedupeKey, delayMs: DAY })).duplicate;
        }),
      );

    const soon = await bootAfter(2 * HOUR, backend);
    const ran = await work(soon);
    await until(
      () => ran.audit?.length === 2 && ran.running?.includes('replacement') && ran.running.includes('g2'),
    );
    await soon.topics.publish('word.new', 'third');
    await soon.mq.idle();
    const { audit, running, ...others } = ran;
    expect(others).toEqual({
      order: ['urgent', 'due', rich, 'plain', 'low'],
      groups: ['a1', 'b1', 'a2', 'b2', 'a3'],
      keys: ['lasting', 'fresh'],
    });
    // On Redis, the second need not wait for the lease of the first to end.
    expect(backend.kind === 'redis' ? audit.sort() : audit).toEqual(['first', 'second', 'third']);
    expect(running.filter((data) => `${data}`.startsWith('g'))).toEqual(['g1', 'g2']);
    expect(await taken(soon)).toEqual([true, true, true]);
    expect(await soon.mq.request('finished', 'repeat', { dedupeKey: 'kept' })).toEqual(new Date(0));
    await soon.app.close();

    const late = await bootAfter(3 * DAY, backend);
    await late.mq.resume(ODD);
    expect([await late.mq.retryDead('finished'), await late.mq.retryDead('crashed')]).toEqual([1, 1]);
    const { held, timed, ...rest } = await work(late);
    expect(rest).toEqual({
      order: ['later'],
      groups: ['c1', 'c2'],
      retries: ['endless', 'blocked'],
      finished: ['dead'],
      crashed: ['poison'],
      [ODD]: ['paused'],
      declared: ['declared'],
    });
    expect([held.sort(), timed.sort()]).toEqual([
      ['behind', 'refused'],
      ['interval', 'nightly'],
    ]);
    expect(await late.mq.list('retries', 'dead')).toMatchObject([{ data: 'twice', attempt: 2 }]);
    expect(await taken(late)).toEqual([false, false, false]);
  });
}

for (const version of releasesFrom('0.2.0')) {
  describe.each(['closed', 'killed'])(`a folder of ${version} that was %s`, (name) =>
    opensWhole(async () => {
      const dir = tempDir();
      cpSync(`${FIXTURES}/${version}/${name}`, dir, { recursive: true });
      return fileBackend({ dir });
    }),
  );

  describeWithRedis(`what a killed instance of ${version} left on Redis`, (redis) =>
    opensWhole(async () => {
      await loadKeys(clientOf(redis.server), `${FIXTURES}/${version}/redis.json`, redis.prefix);
      return redis.backend({ leaseMs: 1000 });
    }),
  );
}
