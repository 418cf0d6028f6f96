import { describe, expect, it, jest } from '@jest/globals';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { lastValueFrom } from 'rxjs';
import {
  fileBackend,
  type MqService,
  RetryLater,
  type StepMessage,
  type TinyMqOptions,
} from '../../lib/index.js';
import { createTestKit, type TestKit, type TestKitOptions } from '../../lib/testing/index.js';
import { aborted, boot, cleanUp, range, tempDir } from '../support/app.js';

const [HOUR, DAY] = [3_600_000, 86_400_000];

async function withKit(options: TinyMqOptions = {}, kitOptions?: TestKitOptions) {
  const kit = createTestKit(kitOptions);
  return { kit, ...(await boot(options, { customise: (builder) => kit.apply(builder) })) };
}

function setDate(iso: string) {
  jest.useFakeTimers({ now: new Date(iso) });
  cleanUp(() => jest.useRealTimers());
}

it('swaps the backend, keeps the other options, and refuses what production would', async () => {
  const dir = join(tempDir(), 'data');
  const { mq } = await withKit({ backend: fileBackend({ dir }), queues: { q: {} }, maxPayloadBytes: 9 });
  await expect(mq.publish('q', () => {})).rejects.toMatchObject({ code: 'INVALID_PAYLOAD' });
  await expect(mq.publish('q', 'long enough')).rejects.toThrow('maxPayloadBytes (9)');
  expect(existsSync(dir)).toBe(false);
});

it('lets a message sleep between two steps, and records its dead letter', async () => {
  const { kit, mq } = await withKit({ queues: { alerts: {} } });
  const ran: string[] = [];
  const handler = async ({ step, postponed }: StepMessage) => {
    await step('before', () => ran.push('before'));
    if (postponed === 0) throw new RetryLater(DAY);
    await step('after', () => Promise.reject(new Error('no')));
  };
  mq.consume('q', handler, { attempts: 1, deadLetter: 'alerts' });
  await mq.publish('q', 1);
  await kit.advance(HOUR);
  expect(kit.published('alerts')).toEqual([]);
  await kit.advance(DAY);
  expect([ran, kit.published('alerts')]).toMatchObject([['before'], [{ queue: 'q', data: 1 }]]);
});

it('records without handling until drain(), with autoStart off', async () => {
  const { kit, mq, topics, events } = await withKit({}, { autoStart: false });
  mq.consume('q', () => {});
  await mq.publishMany('q', [{ data: 1n, dedupeKey: 'k' }, { data: 2, dedupeKey: 'k' }, { data: 3 }]);
  await topics.publish('t', 'nobody listens');
  await kit.advance(HOUR);
  expect([kit.published('q'), kit.published('t'), kit.published('other')]).toEqual([
    [1n, 3],
    ['nobody listens'],
    [],
  ]);
  expect(events).toEqual([]);
  await kit.drain();
  expect(events).toHaveLength(2);
});

it("counts `at` by its own clock, which began at the kit's creation", async () => {
  setDate('2030-01-01T00:00Z');
  const { kit, mq, events } = await withKit();
  jest.setSystemTime(Date.now() + 5);
  mq.consume('q', () => {});
  await mq.publish('q', 1, { at: new Date() });
  await kit.advance(4);
  expect(events).toEqual([]);
  await kit.advance(1);
  expect(events).toHaveLength(1);
});

it('records once a message whose topic and durable subscription share a name', async () => {
  const { kit, topics } = await withKit();
  topics.subscribe('audit', () => {}, { durable: 'audit' });
  await topics.publish('audit', 1);
  expect(kit.published('audit')).toEqual([1]);
});

it('advances through delays, retries, rate limits, batches and retention', async () => {
  const { kit, mq } = await withKit();
  const seen: unknown[] = [];
  const retried = { backoff: { delayMs: HOUR, maxMs: DAY, jitter: 0 }, keepDeadMs: DAY };
  mq.consume('retried', ({ attempt }) => Promise.reject(seen.push(`attempt ${attempt}`)), retried);
  mq.consume('limited', () => seen.push('limited'), { rateLimit: { max: 1, perMs: HOUR } });
  mq.consume('batched', () => seen.push('batch'), { batch: { size: 5, waitMs: 100 } });
  await mq.publish('retried', 0, { delayMs: 40 * DAY });
  await Promise.all(['limited', 'limited', 'batched'].map((queue) => mq.publish(queue, 0)));
  const after = (ms: number) => kit.advance(ms).then(() => seen.splice(0));

  expect([await after(99), await after(1)]).toEqual([['limited'], ['batch']]);
  expect(await after(40 * DAY - 101)).toEqual(['limited']);
  expect(await after(1)).toEqual(['attempt 1']);
  expect(await after(3 * HOUR)).toEqual(['attempt 2', 'attempt 3']);
  await after(DAY - 1);
  expect((await mq.stats('retried')).dead).toBe(1);
  await after(1);
  expect((await mq.stats('retried')).dead).toBe(0);
});

describe('drain', () => {
  it('skips the waits between retries and of limits, but not a delay', async () => {
    const { kit, mq, eventsOf } = await withKit();
    let runs = 0;
    mq.consume('q', () => (++runs < 4 ? Promise.reject(runs === 1 ? new RetryLater(DAY) : 'again') : 0));
    mq.consume('held', () => {}, { batch: { size: 9, waitMs: DAY }, rateLimit: { max: 1, perMs: DAY } });
    await Promise.all([mq.publish('q', 1), mq.publish('q', 2, { delayMs: 1 })]);
    await Promise.all(range(3).map((i) => mq.publish('held', i)));
    await kit.drain();
    expect([runs, eventsOf('completed').length, (await mq.stats('q')).delayed]).toEqual([4, 4, 1]);
  });

  it('rejects, once, with the error of a message that died', async () => {
    const { kit, mq } = await withKit();
    const error = new Error('broken');
    mq.consume('q', () => Promise.reject(error));
    await mq.publish('q', 1);
    await expect(kit.drain()).rejects.toBe(error);
    await kit.drain();
  });

  it('gives up on retries that never end, and says when it has no application', async () => {
    const { kit, mq } = await withKit();
    mq.consume('q', () => Promise.reject(new RetryLater(1)));
    await mq.publish('q', 1);
    await expect(kit.drain()).rejects.toThrow('Message 1 of queue "q" is still retrying');
    await expect(createTestKit().drain()).rejects.toMatchObject({ code: 'NOT_INITIALIZED' });
  });
});

describe('schedules', () => {
  async function runsOf(cron: string, from: string, days: number) {
    setDate(from);
    const { kit, mq } = await withKit();
    const runs: string[] = [];
    mq.consume('q', ({ publishedAt }) => runs.push(new Date(publishedAt).toISOString().slice(5, 16)));
    await mq.schedule('q', 's', { cron, timezone: 'America/New_York' });
    await kit.advance(days * DAY);
    return runs;
  }

  it('fires a monthly cron on the day, not earlier', async () => {
    expect(await runsOf('0 0 1 * *', '2027-01-02T00:00Z', 60)).toEqual(['02-01T05:00', '03-01T05:00']);
  });

  it.each([
    ['30 2 * * *', '2027-03-13T00:00Z', ['03-13T07:30', '03-14T07:30', '03-15T06:30']],
    ['30 2 * * *', '2027-11-06T00:00Z', ['11-06T06:30', '11-07T07:30', '11-08T07:30']],
    ['30 1 * * *', '2027-11-06T00:00Z', ['11-06T05:30', '11-07T05:30', '11-08T06:30']],
  ])('fires %s once a day across the clock change after %s', async (cron, from, expected) => {
    expect(await runsOf(cron, from, 3)).toEqual(expected);
  });

  it('waits for room in a full queue, then fires once', async () => {
    const { kit, mq } = await withKit({ queues: { q: { maxSize: 1 } } });
    await mq.schedule('q', 's', { cron: '* * * * *' });
    await kit.advance(HOUR);
    expect(kit.published('q')).toHaveLength(1);
    const planned: number[] = [];
    mq.consume('q', ({ publishedAt }) => void planned.push(publishedAt));
    await kit.drain();
    expect([kit.published('q').length, planned[1] - planned[0]]).toEqual([2, 60_000]);
  });

  it('fires once the runs missed while down, though schedule() is called at every boot', async () => {
    const backend = fileBackend({ dir: tempDir() });
    const runs = [];
    for (const day of ['01', '01', '09', '09']) {
      setDate(`2027-01-${day}T00:00Z`);
      const { mq, app, eventsOf } = await boot({ backend, autoStart: false });
      mq.consume('q', () => {});
      await mq.schedule('q', 'daily', { cron: '0 12 * * *', timezone: 'UTC', data: { n: 1 } });
      await mq.start();
      await mq.idle();
      runs.push([eventsOf('completed').length, (await mq.schedules('q')).length]);
      await app.close();
    }
    expect(runs).toEqual([0, 0, 1, 0].map((count) => [count, 1]));
  });
});

it('follows declared schedules, held keys and holds by its own clock', async () => {
  const { kit, mq } = await withKit();
  mq.consume('tick', () => {}, { schedule: { cron: '@every 90m', data: 'now' } });
  const handled: unknown[] = [];
  mq.consume('q', ({ data }) => {
    if (handled.push(data) === 1) throw new RetryLater(HOUR, { wholeQueue: true });
  });
  await mq.publishMany('q', [{ data: 1, dedupeKey: 'k', dedupeMs: DAY }, { data: 2 }]);
  await kit.advance(HOUR - 1);
  expect(handled).toEqual([1]);
  await kit.advance(DAY - HOUR);
  await mq.publish('q', 'too soon', { dedupeKey: 'k' });
  await kit.advance(1);
  await mq.publish('q', 3, { dedupeKey: 'k' });
  expect([kit.published('q'), kit.published('tick').length]).toEqual([[1, 2, 3], 16]);
});

it('drains through the hold of a RetryLater, and records a queue made anew only once', async () => {
  const { kit, mq, eventsOf } = await withKit({ queues: { q: {} } });
  await mq.removeQueue('q');
  let calls = 0;
  mq.consume('q', () => (calls++ < 2 ? Promise.reject(new RetryLater(DAY, { wholeQueue: true })) : 'done'));
  await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
  await kit.drain();
  expect([kit.published('q'), eventsOf('completed').length]).toEqual([[1, 2], 2]);
});

describe('a handler that waits for another', () => {
  const WAITS = {
    request: (mq: MqService) => mq.request('inner', 1),
    watch: async (mq: MqService) => lastValueFrom(mq.watch('inner', (await mq.publish('inner', 1)).id)),
    'room in a full queue': (mq: MqService) => Promise.all([mq.publish('inner', 1), mq.publish('inner', 2)]),
  };
  const MOVES = { drain: (kit: TestKit) => kit.drain(), advance: (kit: TestKit) => kit.advance(HOUR) };

  describe.each(Object.entries(MOVES))('does not keep %s from a retry', (_, move) => {
    it.each(Object.entries(WAITS))('with %s', async (name, wait) => {
      const { kit, mq, topics } = await withKit({}, { patienceMs: name === 'watch' ? 1 : DAY });
      const inner = ({ attempt }) => (attempt < 3 ? Promise.reject('503') : sleep(5));
      mq.consume('inner', inner, { maxSize: 1, whenFull: 'wait' });
      const ended: string[] = [];
      mq.consume('outer', () => wait(mq).then(() => ended.push('consumer')));
      topics.subscribe('t', () => wait(mq).then(() => ended.push('subscriber')));
      await mq.publish('outer', 1);
      await move(kit);
      expect(ended).toEqual(['consumer']);
      await topics.publish('t', 1);
      await move(kit);
      expect(ended).toEqual(['consumer', 'subscriber']);
    });
  });

  it('is waited for when it works beside a watch', async () => {
    const { kit, mq, eventsOf } = await withKit({}, { patienceMs: DAY });
    mq.consume('q', async ({ id }) => {
      mq.watch('q', id).subscribe();
      await sleep(30);
    });
    await mq.publish('q', 1);
    await kit.drain();
    expect(eventsOf('completed')).toHaveLength(1);
  });

  it('is timed out when the clock reaches its timeoutMs', async () => {
    const { kit, mq, eventsOf } = await withKit({ queues: { inner: {} } }, { patienceMs: DAY });
    mq.consume('outer', ({ signal }) => mq.request('inner', 1, { signal }), { timeoutMs: HOUR, attempts: 1 });
    await mq.publish('outer', 1);
    await kit.advance(HOUR - 1);
    expect(eventsOf('dead')).toEqual([]);
    await kit.advance(1);
    expect(eventsOf('dead')).toMatchObject([{ error: { code: 'HANDLER_TIMEOUT' } }]);
  });
});

describe('a handler that waits for something else', () => {
  it('is timed out, abandoned and retried by advance, once patience has run out', async () => {
    const { kit, mq, events } = await withKit({}, { patienceMs: 5 });
    const options = { timeoutMs: HOUR, abandonMs: HOUR, backoff: () => 0 };
    mq.consume('q', ({ attempt }) => attempt > 1 || new Promise(() => {}), options);
    await mq.publish('q', 1);
    await kit.advance(2 * HOUR - 1);
    expect(events).toMatchObject([{ type: 'retrying', error: { code: 'HANDLER_TIMEOUT' } }]);
    await kit.advance(1);
    expect(events).toMatchObject([{}, { type: 'completed' }]);
  });

  it.each([
    [HOUR, DAY],
    [2 * DAY, 0],
  ])('is waited for with timeoutMs %d and patienceMs %d', async (timeoutMs, patienceMs) => {
    const { kit, mq, events } = await withKit({}, { patienceMs });
    mq.consume('q', () => sleep(20), { timeoutMs });
    await mq.publish('q', 1);
    await kit.advance(DAY);
    expect(events).toMatchObject([{ type: 'completed' }]);
  });

  it('is timed out by real time too', async () => {
    const { kit, mq } = await withKit();
    mq.consume('q', ({ signal }) => aborted(signal), { timeoutMs: 5, attempts: 1 });
    await mq.publish('q', 1);
    await expect(kit.drain()).rejects.toMatchObject({ code: 'HANDLER_TIMEOUT' });
  });
});

describe('limits', () => {
  const rateLimit = { max: 2, perMs: HOUR };
  async function withTenants() {
    const app = await withKit();
    const handled: unknown[] = [];
    const handle = ({ data, postponed }) => {
      if (data === 'h1' && postponed < 2) throw new RetryLater(DAY, { wholeGroup: true });
      handled.push(data);
    };
    app.mq.consume('q', handle, { totalConcurrency: 1, perGroup: { concurrency: 2, rateLimit } });
    await app.mq.pause('q', { group: 'p' });
    const items = ['a1', 'a2', 'a3', 'h1', 'h2', 'p1'].map((data) => ({ data, group: data[0] }));
    await app.mq.publishMany('q', items);
    return { ...app, handled };
  }

  it("advance() goes by each group's window and hold", async () => {
    const { kit, handled } = await withTenants();
    const after = (ms: number) => kit.advance(ms).then(() => handled.splice(0).join(' '));
    expect([await after(HOUR - 1), await after(1), await after(DAY)]).toEqual(['a1 a2', 'a3', '']);
    expect(await after(DAY)).toBe('h2 h1');
  });

  it('drain() skips those, but not the pause of a group', async () => {
    const { kit, handled } = await withTenants();
    await kit.drain();
    expect(handled.sort()).toEqual(['a1', 'a2', 'a3', 'h1', 'h2']);
  });
});
