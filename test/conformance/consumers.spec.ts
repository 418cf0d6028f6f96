import { expect, it } from '@jest/globals';
import { gate } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { workers } from '../support/workers.js';

eachBackend('consumers', ({ boot }) => {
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

  it('start only for the queues of autoStart, until start()', async () => {
    const { handled, setup } = workers();
    const { mq, topics, infos } = await boot({ autoStart: ['a'] }, setup);
    await Promise.all([mq.publish('b', 'b'), mq.request('a', 'a'), topics.publish('t', 't')]);
    await mq.idle();
    expect(handled.sort()).toEqual(['a', 't']);
    expect(infos[0]).toContain('"a", "b" (not started)');
    await mq.start();
    await mq.idle();
    expect(handled.at(-1)).toBe('b');
  });

  it('only publishes until start() when autoStart is off', async () => {
    const { mq } = await boot({ autoStart: false });
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    await mq.publish('q', 1);
    await mq.idle();
    expect(seen).toEqual([]);
    await mq.start();
    await mq.idle();
    expect(seen).toEqual([1]);
  });

  it('stops a consumer once its running handlers have finished, and takes another', async () => {
    const { mq } = await boot();
    const [started, release] = [gate(), gate()];
    const seen: unknown[] = [];
    const consumer = mq.consume('q', async ({ data }) => {
      started.open();
      await release.opened;
      seen.push(data);
    });
    expect(() => mq.consume('q', () => {})).toThrow('both consume queue "q"');
    await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
    await started.opened;
    const stopped = consumer.stop().then(() => seen.push('stopped'));
    await mq.stats('q');
    release.open();
    await stopped;
    await mq.idle();
    expect(seen).toEqual([1, 'stopped']);
    mq.consume('q', ({ data }) => void seen.push(data));
    await mq.idle();
    expect(seen).toEqual([1, 'stopped', 2]);
  });
});
