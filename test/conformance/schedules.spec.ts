import { expect, it, jest } from '@jest/globals';
import type { QueueOptions } from '../../lib/index.js';
import { cleanUp, gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR } from '../support/messages.js';
import { workers } from '../support/workers.js';

eachBackend('schedules', ({ boot, persistent }) => {
  it('stores, replaces and removes schedules', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const yearly = { cron: '0 0 1 1 *', timezone: 'Asia/Tokyo', data: { n: 1n } };
    await mq.schedule('q', 'a:b', yearly);
    await mq.schedule('q', 'a:b', yearly);
    await mq.schedule('q', '123', { cron: '0 0 1 * *' });
    const [monthly, stored] = await mq.schedules('q');
    expect(monthly).toMatchObject({ name: '123', data: undefined });
    expect(stored).toMatchObject({ name: 'a:b', ...yearly });
    expect(new Date(stored.nextAt).toISOString()).toMatch(/-12-31T15:00:00/);

    await mq.schedule('q', 'a:b', { ...yearly, timezone: 'UTC' });
    expect(await mq.unschedule('q', '123')).toBe(true);
    expect(await mq.unschedule('q', '123')).toBe(false);
    expect(await mq.purge('q')).toBe(0);
    expect(await mq.schedules('q')).toMatchObject([{ name: 'a:b', timezone: 'UTC' }]);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 0 });
  });

  it('publishes when a schedule falls due', async () => {
    const { mq } = await boot();
    const fired = gate<unknown>();
    mq.consume('q', ({ data }) => fired.open(data));
    await mq.schedule('q', 's', { cron: '* * * * * *', data: new Set([1]) });
    expect(await fired.opened).toEqual(new Set([1]));
  });

  it('get a message from a declared schedule', async () => {
    const { handled, setup } = workers({ schedule: { cron: '@every 1s', data: 'tick' } });
    const { mq, seen } = await boot({}, setup);
    const [{ nextAt }] = await mq.schedules('a');
    await seen('completed');
    expect(handled[0]).toBe('tick');
    const step = (await mq.schedules('a'))[0].nextAt - nextAt;
    expect([step > 0, step % 1000]).toEqual([true, 0]);
    await expect(mq.unschedule('a', '@declared')).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });

  it('tells the last run, which a change of times and a restart keep', async () => {
    const options = { queues: { q: {} } };
    const { mq, app } = await boot(options);
    await mq.schedule('q', 'unfired', { cron: '@every 1d' });
    await mq.schedule('q', 's', { cron: '* * * * * *' });
    const fired = gate<number>();
    const runs: number[] = [];
    mq.consume('q', ({ publishedAt }) => fired.open(runs.push(publishedAt)));
    await fired.opened;
    await mq.schedule('q', 's', { cron: '@every 2d' });
    await mq.idle();
    const lastRuns = async (of: typeof mq) => (await of.schedules('q')).map(({ lastAt }) => lastAt);
    expect(await lastRuns(mq)).toEqual([runs.at(-1), undefined]);
    if (!persistent) return;
    await app.close();
    expect(await lastRuns((await boot(options)).mq)).toEqual([runs.at(-1), undefined]);
  });

  it('fails the boot for a declared schedule whose data cannot be stored', async () => {
    const { setup } = workers({ schedule: { cron: '@daily', data: () => {} } });
    await expect(boot({}, setup)).rejects.toThrow('is a function');
  });

  it('follows a clock that is corrected, in a schedule', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    mq.consume('q', () => {});
    const now = Date.now.bind(Date);
    const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() + 400 * 86_400_000);
    cleanUp(() => clock.mockRestore());
    await mq.schedule('q', 's', { cron: '0 0 1 1 *', timezone: 'UTC' });
    clock.mockRestore();
    const newYear = Date.UTC(new Date().getUTCFullYear() + 1, 0, 1);
    await until(async () => (await mq.schedules('q'))[0].nextAt === newYear);
    expect(await mq.schedules('q')).toMatchObject([{ nextAt: newYear }]);
  });

  if (persistent) {
    it('keeps a pause, a schedule and a result across a restart', async () => {
      const queues = { q: { keepCompletedMs: HOUR } };
      const first = await boot({ queues });
      first.mq.consume('q', () => 'result');
      const { id } = await first.mq.publish('q', 1);
      await first.mq.idle();
      await first.mq.pause('q');
      await first.mq.schedule('q', 's', { cron: '0 0 1 1 *', data: 2 });
      const schedules = await first.mq.schedules('q');
      await first.app.close();

      const { mq } = await boot({ queues });
      expect((await mq.stats('q')).paused).toBe(true);
      expect(await mq.schedules('q')).toEqual(schedules);
      expect(await mq.get('q', id)).toMatchObject({ state: 'completed', result: 'result' });
    });

    it('bring a declared schedule into line with the code, but only where they run', async () => {
      const after = async (options: QueueOptions, module = {}) => {
        const { app, mq } = await boot(module, workers(options).setup);
        await mq.schedule('a', 'by call', { cron: '@yearly' });
        const [first, ...rest] = await mq.schedules('a');
        await app.close();
        return rest.length > 0 ? first : undefined;
      };
      const hourly = await after({ schedule: { cron: '@every 1h', data: 1 } });
      expect(hourly).toMatchObject({ name: '@declared', cron: '@every 1h', data: 1 });
      expect(await after({ schedule: { cron: '@every 1h', data: 2 } })).toEqual({ ...hourly, data: 2 });
      for (const module of [{ autoStart: false }, { autoStart: ['b'] }, { guest: true }]) {
        expect(await after({}, module)).toEqual({ ...hourly, data: 2 });
      }
      expect(await after({ schedule: { cron: '@daily' } })).toMatchObject({ cron: '@daily' });
      expect(await after({})).toBeUndefined();
    });
  }
});
