// These are refused before any backend sees them.
import { expect, it } from '@jest/globals';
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
