import { expect, it } from '@jest/globals';
import { NEVER } from 'rxjs';
import { NEVER } from 'rxjs';
import { PermanentError } from '../../lib/index.js';
import { aborted, gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const HOUR = 3_600_000;
const items = (count: number) => range(count).map((data) => ({ data }));

eachBackend('consume controls', ({ boot, local, persistent }) => {
  it('aborts the signal and fails the attempt at timeoutMs', async () => {
    const { mq, seen } = await boot({ queueDefaults: { timeoutMs: 10, attempts: 1 } });
    const reason = gate<unknown>();
    mq.consume('promise', ({ signal }) => aborted(signal).then(reason.open));
    mq.consume('observable', () => NEVER);
    await mq.publish('promise', 1);
    await mq.publish('observable', 1);
    expect(await reason.opened).toMatchObject({ code: 'HANDLER_TIMEOUT' });
    await seen('dead', 2);
    await mq.idle();
    expect(await mq.list('promise', 'dead')).toMatchObject([{ error: { name: 'HandlerTimeoutError' } }]);
  });

  it('keeps the slot and the message of a handler that ignores its signal, and names it', async () => {
    const { mq, logs, seen } = await boot();
    const release = gate();
    const starts: unknown[] = [];
    const stubborn = ({ data, attempt }: { data: unknown; attempt: number }) => {
      starts.push(data);
      return attempt === 1 && data !== 'other' ? release.opened : undefined;
    };
    mq.consume('narrow', stubborn, { timeoutMs: 10, attempts: 1 });
    mq.consume('wide', stubborn, { timeoutMs: 10, concurrency: 4, backoff: { delayMs: 0 } });
    await mq.publish('narrow', 'narrow');
    await mq.publish('narrow', 'other');
    await mq.publish('wide', 'wide');
    await until(() => logs.filter((line) => /stubborn\) is still running/.test(line)).length === 2);
    expect(starts.sort()).toEqual(['narrow', 'wide']);
    release.open();
    await seen('completed', 2);
    expect(starts.sort()).toEqual(['narrow', 'other', 'wide', 'wide']);
  });

  it('fails a whole batch at timeoutMs, and frees the slot of an Observable that never ends', async () => {
    const { mq, seen, eventsOf } = await boot();
    const options = { batch: { size: 2, waitMs: 60_000 }, timeoutMs: 20, attempts: 1 };
    mq.consume('early', () => NEVER, options);
    mq.consume('late', ([{ signal }]) => aborted(signal).then(() => NEVER), options);
    for (const queue of ['early', 'late']) await mq.publishMany(queue, [{ data: 1 }, { data: 2 }]);
    await seen('dead', 4);
    await mq.idle();
    for (const { error } of eventsOf('dead')) expect(error).toMatchObject({ code: 'HANDLER_TIMEOUT' });
  }, 5000);

  it('starts no more than the rate limit allows', async () => {
    const { mq, seen } = await boot();
    const starts: number[] = [];
    const before = Date.now();
    mq.consume('q', () => void starts.push(Date.now()), {
      concurrency: 10,
      rateLimit: { max: 3, perMs: 60 },
    });
    await mq.publishMany('q', items(7));
    await seen('completed', 7);
    expect(starts[3] - before).toBeGreaterThanOrEqual(59);
    expect(starts[6] - before).toBeGreaterThanOrEqual(118);
  });

  it('does not hold idle() or close() for a long rate limit', async () => {
    const { mq, app, eventsOf } = await boot({ shutdown: { drainMs: 60_000 } });
    mq.consume('q', () => {}, { rateLimit: { max: 2, perMs: HOUR } });
    await mq.publishMany('q', items(5));
    await mq.idle();
    expect((await mq.stats('q')).ready).toBe(3);
    await app.close();
    expect(eventsOf('completed')).toHaveLength(2);
  });

  it('hands over full batches at once, and the rest after waitMs', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', items(7));
    const batches: unknown[][] = [];
    const batch = { size: 3, waitMs: 300 };
    mq.consume('q', (messages) => void batches.push(messages.map(({ data }) => data)), { batch });
    await mq.idle();
    expect(batches).toEqual([[0, 1, 2], [3, 4, 5], [6]]);
  });

  it('fails one message of a batch with fail(), and all with a throw', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume<number>(
      'q',
      (messages) => {
        if (messages[0].data === 3) throw new Error('all');
        const { fail } = messages[1];
        fail(new PermanentError('one'));
      },
      { batch: { size: 3, waitMs: HOUR }, attempts: 1 },
    );
    await mq.publishMany('q', items(6));
    await until(async () => (await mq.stats('q')).dead === 4);
    await mq.idle();
    const dead = (await mq.list('q', 'dead')).map(({ data, error }) => `${data} ${error!.message}`);
    expect(dead.sort()).toEqual(['1 one', '3 all', '4 all', '5 all']);
    expect(eventsOf('completed')).toHaveLength(2);
  });

  it('counts each message of a batch against the rate limit', async () => {
    const { mq, seen } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', items(9));
    const sizes: number[] = [];
    const options = { batch: { size: 3, waitMs: 100 }, rateLimit: { max: 4, perMs: HOUR } };
    mq.consume('q', (messages) => void sizes.push(messages.length), options);
    await seen('completed', 4);
    await mq.idle();
    expect(sizes).toEqual([3, 1]);
  });

  it('reports progress while running, and keeps the result for keepCompletedMs', async () => {
    const { mq } = await boot();
    const release = gate();
    const handler = async ({ progress }: { progress(value: unknown): void }) => {
      progress({ done: 1n });
      await release.opened;
      return new Date(7);
    };
    mq.consume('kept', handler, { keepCompletedMs: HOUR });
    mq.consume('plain', () => 1);
    const [kept, plain] = [await mq.publish('kept', 'x'), await mq.publish('plain', 'x')];
    await until(async () => (await mq.get('kept', kept.id))?.progress);
    expect(await mq.get('kept', kept.id)).toMatchObject({
      state: 'running',
      attempt: 1,
      progress: { done: 1n },
    });
    release.open();
    await mq.idle();
    expect(await mq.get('kept', kept.id)).toMatchObject({
      state: 'completed',
      data: 'x',
      result: new Date(7),
    });
    expect(await mq.list('kept', 'completed')).toMatchObject([{ id: kept.id, attempt: 1 }]);
    expect(await mq.get('plain', plain.id)).toBeUndefined();
  });

  it('completes a message whose result cannot be kept, and says so', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume('q', () => () => {}, { keepCompletedMs: HOUR });
    const { id } = await mq.publish('q', 1);
    await mq.idle();
    expect(await mq.get('q', id)).toMatchObject({ state: 'completed' });
    expect(eventsOf('error')).toMatchObject([{ error: { code: 'INVALID_PAYLOAD' } }]);
  });

  it('forgets finished messages once their time is up', async () => {
    const { mq, eventsOf } = await boot({
      queueDefaults: { keepDeadMs: 20, keepCompletedMs: 20, attempts: 1 },
    });
    mq.consume('q', ({ data }) => (data ? Promise.reject(1) : 1));
    const ids = await mq.publishMany('q', items(2));
    await mq.idle();
    for (const { id } of ids) await until(async () => (await mq.get('q', id)) === undefined);
    expect(eventsOf('dead')).toHaveLength(1);
    expect((await mq.stats('q')).dead).toBe(0);
  });

  it('starts nothing while paused', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume('q', () => {});
    await mq.pause('q');
    await mq.pause('q');
    await mq.publish('q', 1);
    await mq.idle();
    expect(await mq.stats('q')).toMatchObject({ ready: 1, paused: true });
    await mq.resume('q');
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(1);
    expect((await mq.stats('q')).paused).toBe(false);
  });

  it('cancels a running message without retrying it, and purges only the waiting', async () => {
    const { mq, events } = await boot();
    const [started, reason] = [gate(), gate<unknown>()];
    mq.consume('q', async ({ signal }) => {
      started.open();
      reason.open(await aborted(signal));
      throw signal.reason;
    });
    const [running, ready] = await mq.publishMany('q', [...items(3), { data: 3, delayMs: HOUR }]);
    await started.opened;
    expect(await mq.cancel('q', ready.id)).toBe(true);
    expect(await mq.cancel('q', ready.id)).toBe(false);
    expect(await mq.purge('q')).toBe(2);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 0, running: 1 });
    expect(await mq.cancel('q', running.id)).toBe(true);
    expect(await reason.opened).toMatchObject({ code: 'CANCELLED' });
    await mq.idle();
    expect(await mq.stats('q')).toEqual({ ready: 0, delayed: 0, running: 0, dead: 0, paused: false });
    expect(await mq.get('q', running.id)).toBeUndefined();
    expect(events).toEqual([]);
  });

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

  it('publishes when a schedule falls due', async () => {
    const { mq } = await boot();
    const fired = gate<unknown>();
    mq.consume('q', ({ data }) => fired.open(data));
    await mq.schedule('q', 's', { cron: '* * * * * *', data: new Set([1]) });
    expect(await fired.opened).toEqual(new Set([1]));
  });

  if (local) {
    it('hands over a partial batch at shutdown', async () => {
      const { mq, app, eventsOf } = await boot();
      mq.consume('q', () => {}, { batch: { size: 10, waitMs: HOUR } });
      await mq.publishMany('q', items(2));
      await app.close();
      expect(eventsOf('completed')).toHaveLength(2);
    });
  }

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

    it('returns a message that outlasts the shutdown, at no cost in attempts', async () => {
      const first = await boot({ shutdown: { drainMs: 0, graceMs: 10 } });
      const [started, reason] = [gate(), gate<unknown>()];
      first.mq.consume('q', ({ signal }) => {
        started.open();
        return aborted(signal).then((why) => (reason.open(why), Promise.reject(why)));
      });
      await first.mq.publish('q', 1);
      await started.opened;
      await first.app.close();
      expect(await reason.opened).toMatchObject({ code: 'CLOSED' });

      const { mq, eventsOf } = await boot();
      mq.consume('q', () => {}, { attempts: 1, maxCrashes: 1 });
      await mq.idle();
      expect(eventsOf('completed')).toMatchObject([{ attempt: 1 }]);
    });
  }
});
