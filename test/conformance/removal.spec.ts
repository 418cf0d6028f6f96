import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { aborted, gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('removal', ({ boot, persistent }) => {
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

  it('are refused while their queue is being removed, which would take their messages too', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', items(2500));
    const removing = mq.removeQueue('q');
    expect(() => mq.consume('q', () => {})).toThrow('is being removed');
    await removing;
    expect(await mq.queues()).toEqual([]);
  });

  it('get nothing in a removed queue from a publish that waited for room in another', async () => {
    const { mq, topics } = await boot();
    topics.subscribe('t', () => {}, { durable: 'a', maxSize: 1 });
    const b = topics.subscribe('t', () => {}, { durable: 'b' });
    await mq.pause('a');
    await topics.publish('t', 1);
    const waiting = topics.publish('t', 2).catch(() => {});
    b.unsubscribe();
    await mq.removeQueue('b');
    await mq.resume('a');
    await waiting.then(() => mq.idle());
    mq.consume('b', () => {});
    expect((await mq.queues()).map(({ ready }) => ready)).toEqual([0, 0]);
  });

  it('must be stopped before their queue is removed, which leaves nothing', async () => {
    const { mq } = await boot();
    const reason = gate<unknown>();
    const options = { maxCompleted: 5, maxSize: 3 };
    const consumer = mq.consume(
      'q',
      ({ data, signal }) => {
        if (data === 'dies') throw new PermanentError('no');
        return data === 'runs' ? aborted(signal).then(reason.open) : data;
      },
      options,
    );
    await mq.request('q', 'completes', { dedupeKey: 'k', dedupeMs: HOUR });
    await mq.publishMany('q', [{ data: 'dies' }, { data: 'runs', group: 'g' }, { data: 1, delayMs: HOUR }]);
    await until(async () => (await mq.list('q', 'running'))[0]?.data === 'runs');
    await mq.schedule('q', 's', { cron: '@yearly' });
    await mq.pause('q');
    const requests = Promise.allSettled([
      mq.request('q', 'waits', { group: 'g' }),
      mq.request('q', 'no room'),
    ]);
    await until(async () => (await mq.stats('q')).ready === 1);
    await expect(mq.removeQueue('q')).rejects.toMatchObject({ code: 'CONFIGURATION' });

    const stopping = consumer.stop();
    await mq.removeQueue('q');
    await stopping;
    expect(await reason.opened).toMatchObject({ code: 'CANCELLED' });
    expect(await requests).toMatchObject([{ status: 'rejected' }, { status: 'rejected' }]);
    expect(await mq.queues()).toEqual([]);
    await expect(mq.publish('q', 1)).rejects.toMatchObject({ code: 'UNKNOWN_QUEUE' });
    await expect(mq.removeQueue('q')).rejects.toMatchObject({ code: 'UNKNOWN_QUEUE' });

    mq.consume('q', ({ data }) => data);
    expect(await mq.request('q', 'anew', { dedupeKey: 'k', group: 'g' })).toBe('anew');
    expect([await mq.schedules('q'), await mq.list('q', 'dead')]).toEqual([[], []]);
  });

  if (persistent) {
    it('remove a queue that is only stored, for good', async () => {
      const first = await boot({ queues: { old: {} } });
      await first.mq.publish('old', 1);
      await first.app.close();
      const second = await boot();
      await second.mq.removeQueue('old');
      await second.app.close();
      expect(await (await boot()).mq.queues()).toEqual([]);
    });
  }
});
