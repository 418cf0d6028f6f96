import { expect, it, jest } from '@jest/globals';
import { type QueueMessage, RetryLater } from '../../lib/index.js';
import { cleanUp, gate, range, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

describeWithRedis('schedules on Redis', (redis) => {
  const queues = { q: {} };
  /** Moves the clock on, and stops it there. */
  function pass(ms: number) {
    const time = Date.now() + ms;
    const now = jest.spyOn(Date, 'now').mockReturnValue(time);
    cleanUp(() => now.mockRestore());
  }

  it('fire each run once among several consumers, as an ordinary message', async () => {
    const all = await Promise.all(range(3).map(() => redis.boot()));
    const runs: QueueMessage[] = [];
    for (const { mq } of all) mq.consume('q', (run) => void runs.push(run));
    await all[0].mq.schedule('q', 's', { cron: '@every 1h' });
    const [{ nextAt }] = await all[0].mq.schedules('q');
    for (const count of [1, 2, 3]) {
      pass(HOUR);
      await until(() => Promise.all(all.map(({ mq }) => mq.idle())).then(() => runs.length >= count));
    }
    expect(runs.map(({ publishedAt }) => publishedAt)).toEqual(range(3).map((n) => nextAt + n * HOUR));
    expect(runs.map(({ id }) => id).join()).toMatch(/^\d+,\d+,\d+$/);
  });

  it('fire while every slot is taken, and go on after a run is cancelled', async () => {
    const { mq } = await redis.boot();
    const release = gate();
    cleanUp(release.open);
    mq.consume('q', () => release.opened);
    await mq.publish('q', 'slow');
    await mq.schedule('q', 's', { cron: '* * * * * *', data: 'tick' });
    await until(async () => (await mq.stats('q')).ready === 1);
    const [run] = await mq.list('q', 'ready');
    expect([run.data, await mq.cancel('q', run.id)]).toEqual(['tick', true]);
    await until(async () => (await mq.stats('q')).ready === 1);
  });

  it('fire more than one operation takes, also while the queue is paused', async () => {
    const { mq } = await redis.boot({ queues });
    await Promise.all(range(250).map((n) => mq.schedule('q', `s${n}`, { cron: '@every 1h' })));
    await mq.pause('q');
    pass(HOUR);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 0 });
    mq.consume('q', () => {});
    await mq.idle();
    expect([await mq.purge('q'), (await mq.schedules('q')).length]).toEqual([250, 250]);
  });

  it('wait for room in a full queue', async () => {
    const { mq, seen, eventsOf } = await redis.boot();
    mq.consume('q', ({ data }) => data === 'fills' && Promise.reject(new RetryLater(9 * HOUR)), {
      maxSize: 1,
    });
    const { id } = await mq.publish('q', 'fills');
    await mq.schedule('q', 's', { cron: '@every 1h' });
    await mq.idle();
    pass(HOUR);
    await mq.idle();
    expect(eventsOf('completed')).toEqual([]);
    await mq.cancel('q', id);
    await seen('completed');
  });

  // An instance of 0.2.0 makes the job that is stored ahead ready, takes it, and only then stores the next.
  it.each([
    ['made ready', (client, key, id) => client.zadd(`${key}prioritized`, 1001 * 2 ** 32, id), 1],
    ['taken', (client, key, id) => client.lpush(`${key}active`, id), 0],
  ])('run once when an earlier release has just %s the job', async (_, act, runsHere) => {
    const { mq, eventsOf } = await redis.boot({ queues });
    await mq.schedule('q', 's', { cron: '@every 1h' });
    const [{ nextAt }] = await mq.schedules('q');
    const [client, key, id] = [clientOf(redis.server), `{${redis.prefix}}:queue:q:`, `repeat:s:${nextAt}`];
    expect(await client.zrem(`${key}delayed`, id)).toBe(1);
    await act(client, key, id);
    pass(HOUR);
    mq.consume('q', () => {});
    await until(async () => (await mq.schedules('q'))[0].nextAt === nextAt + HOUR);
    await client.del(`${key}active`);
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(runsHere);
  });
});
