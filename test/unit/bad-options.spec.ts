// These are refused before any backend sees them.
import { expect, it } from '@jest/globals';
import type { MqService } from '../../lib/index.js';
import { boot } from '../support/app.js';
import { workers } from '../support/workers.js';
it.each([
  [{ delayMs: '1' }, 'delayMs is "1"'],
  [{ dedupeMs: 5 }, 'given together with a dedupeKey'],
  [{ attempts: 0 }, 'attempts is 0'],
  [{ delayMs: NaN }, 'delayMs is NaN'],
  [{ delayMs: Infinity }, 'delayMs is Infinity'],
  [{ at: new Date(NaN) }, 'at is Invalid Date'],
  [{ at: new Date(), delayMs: 1 }, 'left out when delayMs is given'],
  [{ priority: 1001 }, 'priority is 1001'],
  [{ dedupe: 'latest' }, 'together with a dedupeKey'],
  [{ dedupeKey: 5 }, 'dedupeKey is 5'],
  [{ group: '' }, 'group is ""'],
  [{ headers: { a: 1 } }, 'headers["a"] is 1'],
  [{ delay: 5 }, 'unknown key "delay"'],
  [{ signal: { aborted: false } }, 'an AbortSignal'],
])('refuses %j and stores nothing', async (options, message) => {
  const { mq } = await boot({ queues: { q: {} } });
  await expect(mq.publish('q', 1, options as never)).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    message: expect.stringContaining(message),
  });
  expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 0 });
});

it.each([
  [{ autoStart: ['typo'] }, {}, 'autoStart names the queue "typo"'],
  [{ pools: { cpu: 1 } }, { pool: 'gpu' }, 'pool is "gpu"; it must be one that forRoot({ pools }) defines'],
  [{ pools: { cpu: 0 } }, {}, 'pools["cpu"] is 0'],
  [{}, { maxCompleted: 5, keepCompletedMs: 0 }, 'maxCompleted would keep nothing'],
  [{}, { maxDead: 5, keepDeadMs: 0 }, 'maxDead would keep nothing'],
  [{}, { schedule: { cron: '@every 0s' } }, 'schedule.cron is "@every 0s"'],
  [{}, { schedule: { cron: '@every 1s', timezone: 'UTC' } }, 'an interval is the same in every zone'],
  [{ queueDefaults: { schedule: { cron: '@daily' } } }, {}, 'queueDefaults.schedule'],
  [{}, { totalConcurrency: 0 }, 'totalConcurrency is 0'],
  [{}, { totalConcurrency: Infinity }, 'totalConcurrency is Infinity'],
  [{}, { perGroup: 4 as never }, 'perGroup is 4'],
  [{}, { perGroup: { concurrency: 1.5 } }, 'perGroup.concurrency is 1.5'],
  [{}, { perGroup: { max: 1 } as never }, 'unknown key "max"'],
  [{}, { perGroup: { rateLimit: { max: 1 } as never } }, 'perGroup.rateLimit.perMs is undefined'],
  [{}, { perGroup: { rateLimit: { max: 1, perMs: Infinity } } }, 'perGroup.rateLimit.perMs is Infinity'],
  [{ queueDefaults: { perGroup: { concurrency: 0 } } }, {}, 'queueDefaults.perGroup.concurrency is 0'],
  [{ middleware: [{ handler() {} } as never] }, {}, 'middleware[0]'],
])('fails the boot for %j and %j', async (module, queue, reason) => {
  await expect(boot(module, workers(queue).setup)).rejects.toThrow(reason);
});

it.each([
  [{ cron: 'every day' }, 'options.cron is "every day"'],
  [{ cron: '' }, 'options.cron is ""'],
  [{ cron: '61 * * * *' }, 'options.cron is "61 * * * *"'],
  [{ cron: '0 0 30 2 *' }, 'options.cron is "0 0 30 2 *"'],
  [{ cron: '* * * * *', timezone: 'Mars/Olympus' }, 'options.timezone is "Mars/Olympus"'],
  [{}, 'options.cron is undefined'],
])('refuses the schedule %j', async (options, message) => {
  const { mq } = await boot({ queues: { q: {} } });
  await expect(mq.schedule('q', 's', options as never)).rejects.toThrow(message);
  expect(await mq.schedules('q')).toEqual([]);
});

it.each<[string, (mq: MqService) => Promise<unknown>]>([
  ['options.group is undefined', (mq) => mq.purge('q', { group: undefined as never })],
  ['options.group is ""', (mq) => mq.pause('q', { group: '' })],
  ['unknown key "tenant"', (mq) => mq.purge('q', { tenant: 'a' } as never)],
  ['options is "a"', (mq) => mq.purge('q', 'a' as never)],
  ['group is undefined', (mq) => mq.setGroupLimits('q', undefined as never, { concurrency: 2 })],
  ['limits.concurrency is 0', (mq) => mq.setGroupLimits('q', 'a', { concurrency: 0 })],
  ['limits is null', (mq) => mq.setGroupLimits('q', 'a', null as never)],
])('refuses a call on a group in which %s, and leaves the queue alone', async (message, call) => {
  const { mq } = await boot({ queues: { q: {} } });
  await mq.publish('q', 1, { group: 'a' });
  await expect(call(mq)).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    message: expect.stringContaining(message),
  });
  expect(await mq.stats('q')).toMatchObject({ ready: 1, paused: false });
});
