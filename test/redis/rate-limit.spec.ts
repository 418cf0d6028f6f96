import { expect, it } from '@jest/globals';
import { RetryLater } from '../../lib/index.js';
import { gate, until } from '../support/app.js';
import { HOUR, items } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';

describeWithRedis('holds on Redis', (redis) => {
  it("hold a whole queue on every instance, and return another's collected batch", async () => {
    const [a, b] = [await redis.boot(), await redis.boot()];
    const [started, refuse] = [gate(), gate()];
    const refusal = () => Promise.reject(new RetryLater(HOUR, { wholeQueue: true }));
    const first = a.mq.consume('q', () => (started.open(), refuse.opened.then(refusal)));
    await a.mq.publish('q', 'refused').then(() => started.opened);
    const handled: unknown[] = [];
    b.mq.consume('q', (batch) => void handled.push(...batch), { batch: { size: 2, waitMs: HOUR } });
    await a.mq.publish('q', 'collected');
    await until(async () => (await a.mq.stats('q')).running === 2);
    refuse.open();
    await until(async () => (await a.mq.stats('q')).running === 0);
    await b.mq.publishMany('q', items(2));
    await b.mq.idle();
    expect([handled, await b.mq.stats('q')]).toMatchObject([[], { ready: 3, delayed: 1 }]);
    await first.stop();
    await a.mq.promote('q');
    await until(() => handled.length === 4);
  });
});
