import { expect, it } from '@jest/globals';
import { gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('pools', ({ boot }) => {
  it('share the slots of a pool, and take turns', async () => {
    const { mq, seen } = await boot({ pools: { cpu: 2 }, queueDefaults: { pool: 'cpu' }, autoStart: false });
    const [order, ends] = [[] as string[], [] as (() => void)[]];
    let most = 0;
    const handle = (given) => {
      order.push([given].flat()[0].queue);
      return new Promise<void>((resolve) => (most = Math.max(most, ends.push(resolve))));
    };
    mq.consume('a', handle);
    mq.consume('b', handle, { batch: { size: 2, waitMs: 0 } });
    mq.consume('c', handle);
    await mq.publishMany('a', items(12));
    await mq.publishMany('b', items(24));
    await mq.publishMany(
      'c',
      items(12).map((item) => ({ ...item, group: `${item.data % 3}` })),
    );
    await mq.start();
    while (order.length < 36) {
      await until(() => ends.length === 2 || order.length === 36);
      ends.shift()!();
    }
    for (const end of ends) end();
    await seen('completed', 48);
    expect(most).toBe(2);
    for (const queue of 'abc')
      expect(order.slice(0, 18).filter((q) => q === queue).length).toBeGreaterThan(4);
  });

  it('are not held up by a queue of the pool that is paused, limited or stopped', async () => {
    const queueDefaults = { pool: 'p' };
    const { mq } = await boot({ pools: { p: 1 }, queueDefaults, shutdown: { drainMs: 0 } });
    const [started, release] = [gate(), gate()];
    mq.consume('busy', () => (started.open(), release.opened));
    mq.consume('paused', () => {});
    mq.consume('limited', () => {}, { rateLimit: { max: 1, perMs: HOUR } });
    const stopped = mq.consume('stopped', () => {});
    await mq.publish('busy', 1).then(() => started.opened);
    for (const queue of ['paused', 'limited', 'stopped']) await mq.publishMany(queue, items(3));
    await Promise.all([mq.pause('paused'), stopped.stop()]);
    release.open();
    await Promise.all(range(5).map((n) => mq.request('busy', n)));
    await mq.idle();
    expect((await mq.queues()).map(({ ready }) => ready)).toEqual([0, 2, 3, 3]);
  });
});
