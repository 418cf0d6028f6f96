// Every release must open these keys. Never write them again: a new format gets a file of its own.
import { expect, it, jest } from '@jest/globals';
import { type MqService, RetryLater } from '../../lib/index.js';
import { cleanUp, until } from '../support/app.js';
import { loadFixture } from '../support/redis-fixture.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const START = Date.UTC(2030, 0, 1);
const DAY = 86_400_000;
const NIGHT = Date.UTC(2030, 0, 1, 7, 30);
const queues = { waiting: {}, handled: { keepCompletedMs: Infinity }, 'a:词': {}, crashing: {}, audit: {} };

function message(queue: string, id: number, data: unknown, rest = {}) {
  const usual = { state: 'ready', attempt: 0, publishedAt: START, headers: {}, priority: 0 };
  return { id: `${id}`, queue, data, ...usual, ...rest };
}

const rich = {
  text: 'é词😀\ud800',
  date: new Date(DAY),
  big: 2n ** 70n,
  map: new Map([[1, new Set(['a'])]]),
};
const finished = { attempt: 1, startedAt: START, finishedAt: START, progress: 50 };
const MESSAGES = [
  message('waiting', 2, 'urgent', { priority: 9 }),
  message('waiting', 1, rich, { headers: { trace: 'abc' } }),
  message('waiting', 3, 'later', { dedupeKey: 'k:1', state: 'delayed', dueAt: START + 40 * DAY }),
  message('handled', 3, 'retrying', { state: 'delayed', attempt: 1, dueAt: START + DAY }),
  message('handled', 2, 'dead', {
    ...finished,
    state: 'dead',
    reason: 'failed',
    error: { name: 'PermanentError', message: 'No such word', stack: 'PermanentError: No such word' },
  }),
  message('handled', 1, 'completed', { ...finished, state: 'completed', result: new Date(0) }),
  message('a:词', 1, 'held'),
  message('crashing', 1, 'interrupted', { state: 'running', attempt: 1, startedAt: START, progress: 'half' }),
  message('audit', 2, 'second', { topic: 'word.lost' }),
  message('audit', 1, 'first', { state: 'running', attempt: 1, startedAt: START, topic: 'word.found' }),
];

describeWithRedis('Redis keys of format version 1', (redis) => {
  async function open(now: number) {
    const clock = jest.spyOn(Date, 'now').mockReturnValue(now);
    cleanUp(() => clock.mockRestore());
    await loadFixture(clientOf(redis.server), 1, redis.prefix);
    return redis.boot({ queues }, { leaseMs: 3000 });
  }

  it('open with every value as it was stored', async () => {
    const { mq, set, logs } = await open(START);
    const states = ['ready', 'delayed', 'running', 'dead', 'completed'] as const;
    const lists = Object.keys(queues).flatMap((queue) => states.map((state) => mq.list(queue, state)));
    expect((await Promise.all(lists)).flat()).toEqual(MESSAGES);
    expect((await mq.stats('a:词')).paused).toBe(true);
    expect(await mq.schedules('waiting')).toEqual([
      { name: 'nightly', cron: '30 2 * * *', timezone: 'America/New_York', data: { n: 1n }, nextAt: NIGHT },
    ]);
    expect(new Set(set)).toEqual(new Set(['apple', '', 'two\nlines', '词', '\ud800']));
    expect(await (await set.open('Odd:Name')).claim('kept')).toBe(false);
    expect(await mq.publish('waiting', 0, { dedupeKey: 'k:1' })).toEqual({ id: '3', duplicate: true });
    expect(await mq.publish('waiting', 'new')).toEqual({ id: '5', duplicate: false });
    expect(logs).toEqual([]);
  });

  it('show their queues to an application that declares none, among many other keys', async () => {
    const client = clientOf(redis.server);
    await client.eval("for i = 1, 20000 do redis.call('SET', 'other:' .. i, 1) end", 0);
    await loadFixture(client, 1, redis.prefix);
    const { mq } = await redis.boot();
    expect((await mq.queues()).map(({ name }) => name)).toEqual(Object.keys(queues).sort());
  });

  it('are all handled, with the messages that were running', async () => {
    const { mq, topics, logs } = await open(START + 41 * DAY);
    const handled: Record<string, unknown[]> = {
      waiting: [],
      handled: [],
      'a:词': [],
      crashing: [],
      audit: [],
    };
    const note = (queue: string) => (m: { data: unknown }) => void handled[queue].push(m.data);
    // The stored subscription takes this, before any instance has subscribed.
    await topics.publish('word.new', 'third');
    topics.subscribe('word.*', note('audit'), { durable: 'audit' });
    for (const queue of ['waiting', 'handled', 'a:词', 'crashing']) mq.consume(queue, note(queue));
    expect(await mq.retryDead('handled')).toBe(1);
    await mq.idle();
    expect(handled['a:词']).toEqual([]);
    await mq.resume('a:词');
    await until(() => handled['a:词'].length > 0);
    await mq.idle();

    expect(handled.waiting).toEqual(['urgent', rich, 'later', { n: 1n }]);
    expect(handled.handled.sort()).toEqual(['dead', 'retrying']);
    expect(handled.audit.sort()).toEqual(['first', 'second', 'third']);
    expect([handled['a:词'], handled.crashing]).toEqual([['held'], ['interrupted']]);
    expect(await mq.schedules('waiting')).toMatchObject([{ nextAt: NIGHT + 41 * DAY }]);
    expect(logs).toEqual([]);
  });
});

describeWithRedis('Redis keys of format version 2', (redis) => {
  it('open with their groups, attempts, taken keys, holds and intervals', async () => {
    const clock = jest.spyOn(Date, 'now').mockReturnValue(START + DAY / 2);
    cleanUp(() => clock.mockRestore());
    await loadFixture(clientOf(redis.server), 2, redis.prefix);
    const { mq, logs } = await redis.boot({ queues: { grouped: {}, keyed: {}, held: {} } });
    expect(await mq.list('grouped', 'ready')).toEqual([
      message('grouped', 1, 'first', { group: 'g:1', attempts: Infinity }),
      message('grouped', 2, 'second', { group: 'g:1', priority: 5 }),
    ]);
    expect(await mq.get('held', '1')).toMatchObject({ lastError: { code: 'RETRY_LATER' }, startedAt: START });
    expect(await mq.get('keyed', { dedupeKey: 'k:1' })).toMatchObject({ id: '2', state: 'completed' });
    expect(await mq.request('keyed', 'again', { dedupeKey: 'k:1' })).toBe('result');

    const handled: unknown[] = [];
    const note = ({ data }: { data: unknown }) => void handled.push(data);
    for (const queue of ['grouped', 'held']) mq.consume(queue, note, 2);
    await mq.idle();
    expect(handled.splice(0)).toEqual(['first', 'second']);

    clock.mockReturnValue(START + 5 * DAY);
    mq.consume('keyed', note, { schedule: { cron: '@every 2d', data: 'tick' } });
    await mq.idle();
    expect(handled.sort()).toEqual(['behind', 'refused', 'tick']);
    expect(await mq.schedules('keyed')).toMatchObject([{ nextAt: START + 6 * DAY }]);
    expect(logs).toEqual([]);
  });

  it('come from any option that version 1 would get wrong, and from no other', async () => {
    const client = clientOf(redis.server);
    const formatAfter = async (name: string, use: (mq: MqService) => Promise<unknown>) => {
      const prefix = `${redis.prefix}-${name}`;
      await use((await redis.boot({ queues: { q: { maxCompleted: 1 } } }, { prefix })).mq);
      return client.get(`{${prefix}}:format`);
    };
    const handle = (mq: MqService, error: Error) => {
      mq.consume('q', () => Promise.reject(error), { schedule: { cron: '0 0 1 1 *' } });
      return mq.publish('q', 1, { dedupeKey: 'k' }).then(() => mq.idle());
    };
    const formats = await Promise.all([
      formatAfter('none', (mq) => handle(mq, new RetryLater(DAY))),
      formatAfter('hold', (mq) => handle(mq, new RetryLater(DAY, { wholeQueue: true }))),
      formatAfter('attempts', (mq) => mq.publish('q', 1, { attempts: 1 })),
      formatAfter('dedupeMs', (mq) => mq.publish('q', 1, { dedupeKey: 'k', dedupeMs: DAY })),
      formatAfter('interval', (mq) => mq.schedule('q', 's', { cron: '@every 1d' })),
    ]);
    expect(formats).toEqual(['1', '2', '2', '2', '2']);
  });
});
