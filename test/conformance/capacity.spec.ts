import { expect, it } from '@jest/globals';
import { getEventListeners } from 'node:events';
import { gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { DAY } from '../support/messages.js';

eachBackend('capacity', ({ boot }) => {
  it('get a message all at once, when the last of them has room', async () => {
    const { topics, mq } = await boot();
    const release = gate();
    const seen: unknown[] = [];
    topics.subscribe('t', () => release.opened, { durable: 'slow', maxSize: 1 });
    topics.subscribe('t', ({ data }) => void seen.push(data), { durable: 'unbounded' });
    await topics.publish('t', 1);
    const second = topics.publish('t', 2);
    await mq.stats('slow');
    await until(() => seen.length > 0);
    expect([seen, (await mq.stats('unbounded')).ready]).toEqual([[1], 0]);
    release.open();
    await second;
    await mq.idle();
    expect(seen).toEqual([1, 2]);
  });

  it('refuse at once what one of them rejects, though another would make it wait', async () => {
    const { topics, mq } = await boot({ autoStart: false });
    topics.subscribe('t', () => {}, { durable: 'waits', maxSize: 1 });
    topics.subscribe('t', () => {}, { durable: 'rejects', maxSize: 1, whenFull: 'reject' });
    await topics.publish('t', 1);
    await expect(topics.publish('t', 2)).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    expect((await mq.stats('waits')).ready).toBe(1);
  });

  it("refuses a publish to a full queue with 'reject', but not a duplicate", async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 2, whenFull: 'reject' } } });
    await mq.publish('q', 1, { dedupeKey: 'k' });
    await expect(mq.publishMany('q', [{ data: 2 }, { data: 3 }])).rejects.toMatchObject({
      code: 'QUEUE_FULL',
    });
    await mq.publish('q', 2, { delayMs: DAY });
    await expect(mq.publish('q', 3)).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    expect((await mq.publish('q', 3, { dedupeKey: 'k' })).duplicate).toBe(true);
    expect(await mq.stats('q')).toMatchObject({ ready: 1, delayed: 1 });
  });

  it('makes publishers wait for room, in order, unless their signal aborts', async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 2 } } });
    const controller = new AbortController();
    const stored: unknown[] = [];
    const publishes = range(6).map((i) =>
      mq.publish('q', i, { signal: i === 2 ? controller.signal : undefined }).then(
        () => stored.push(i),
        (reason) => stored.push(reason),
      ),
    );
    await Promise.all(publishes.slice(0, 2));
    controller.abort('gave up');
    await publishes[2];
    await mq.idle();
    expect(stored).toEqual([0, 1, 'gave up']);
    const tooMany = range(3).map((data) => ({ data }));
    await expect(mq.publishMany('q', tooMany)).rejects.toMatchObject({ code: 'QUEUE_FULL' });

    const seen: unknown[] = [];
    mq.consume('q', async ({ data }) => {
      const { ready, running } = await mq.stats('q');
      seen.push(ready + running <= 2 ? data : 'over');
    });
    await Promise.all(publishes);
    await mq.idle();
    expect(seen).toEqual([0, 1, 3, 4, 5]);
  });

  it("lets no 'latest' data overtake older data that is waiting for room", async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 1 } } });
    const latest = (data: string) => mq.publish('q', data, { dedupeKey: 'k', dedupe: 'latest' });
    const { id } = await mq.publish('q', 'blocker');
    const publishes = [latest('first'), mq.publish('q', 'other'), latest('second')];
    await mq.cancel('q', id);
    await publishes[0];
    publishes.push(latest('newest'));
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => seen.push(data));
    await Promise.all(publishes);
    await mq.idle();
    expect(seen.at(-1)).toBe('newest');
  });

  it('revives a dead message though its key is taken, its group has moved on and the queue is full', async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 1, attempts: 1 } } });
    const options = { dedupeKey: 'k', group: 'g' };
    const failing = mq.consume('q', () => Promise.reject());
    await mq.publish('q', 'old', options);
    await mq.idle();
    await failing.stop();
    const { id } = await mq.publish('q', 'new', options);
    expect(await mq.retryDead('q')).toBe(1);
    expect(await mq.publish('q', 'again', options)).toEqual({ id, duplicate: true });
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => seen.push(data), 2);
    await mq.idle();
    expect(seen).toEqual(['old', 'new']);
  });

  it('is publish order in each of several bounded durable subscriptions', async () => {
    const { mq, topics } = await boot();
    const got: Record<string, unknown[]> = { a: [], b: [] };
    for (const name of ['a', 'b']) {
      topics.subscribe('t.*', ({ data }) => got[name].push(data), { durable: name, maxSize: 1 });
      await mq.pause(name);
    }
    // Each publish finds another of the two queues full.
    await mq.publish('b', 'filler');
    const first = topics.publish('t.x', 1);
    await mq.publish('a', 'filler');
    const second = topics.publish('t.y', 2);
    for (const name of ['b', 'a']) await mq.purge(name).then(() => mq.resume(name));
    await Promise.all([first, second]);
    await mq.idle();
    expect(got).toEqual({ a: [1, 2], b: [1, 2] });
  });

  it('never makes a publish wait for a queue that it does not go to', async () => {
    const { mq, topics } = await boot();
    const [audited, waiting] = [[] as string[], gate()];
    const invoice = ({ data }: { data: unknown }) =>
      waiting.opened.then(() => topics.publish('invoice', data));
    topics.subscribe('order', invoice, { durable: 'invoices', maxSize: 1 });
    topics.subscribe('*', ({ topic, data }) => audited.push(`${topic} ${data}`), {
      durable: 'audit',
      maxSize: 1,
    });
    const orders = range(3).map((n) => topics.publish('order', n));
    waiting.open();
    await Promise.all(orders);
    await mq.idle();
    expect(audited).toEqual(range(3).flatMap((n) => [`order ${n}`, `invoice ${n}`]));
  });

  it('keeps room for a large publish, and follows the keys that it holds', async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 3 } } });
    const keyed = (...keys: string[]) => keys.map((key) => ({ data: key, dedupeKey: key }));
    const [a, b] = await mq.publishMany('q', keyed('a', 'b', 'x'));
    const large = mq.publishMany('q', keyed('a', 'c'));
    const small = mq.publish('q', 'small');
    await mq.cancel('q', a.id);
    expect((await mq.list('q', 'ready')).map(({ data }) => data)).toEqual(['b', 'x']);
    await mq.cancel('q', b.id);
    await large;
    const handled: unknown[] = [];
    mq.consume('q', ({ data }) => handled.push(data));
    await small.then(() => mq.idle());
    expect(handled).toEqual(['x', 'a', 'c', 'small']);
  });

  it('puts one listener on a signal, however many calls wait with it', async () => {
    const { mq } = await boot({ queues: { q: { maxSize: 1 } } });
    const controller = new AbortController();
    const { signal } = controller;
    const requests = Promise.allSettled(range(20).map((n) => mq.request('q', n, { signal })));
    await until(async () => (await mq.stats('q')).ready === 1);
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort('stop');
    expect(await requests).toEqual(range(20).map(() => ({ status: 'rejected', reason: 'stop' })));
    await until(() => getEventListeners(signal, 'abort').length === 0);
  });
});
