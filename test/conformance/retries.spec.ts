import { expect, it } from '@jest/globals';
import { PermanentError, type QueueMessage, RetryLater } from '../../lib/index.js';
import { range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const EMPTY_STATS = { ready: 0, delayed: 0, running: 0, dead: 0, paused: false };
const noWait = { delayMs: 0 };

eachBackend('retries', ({ boot, persistent }) => {
  it.each([
    ['alone', undefined],
    ['in batches', { size: 4, waitMs: 0 }],
  ])("gives a message the publisher's attempts, %s", async (_, batch) => {
    const options = { queues: { q: { attempts: 2, backoff: () => 0, batch } } };
    let { app, mq, seen } = await boot(options);
    await mq.publishMany('q', [
      { data: 'once', attempts: 1, group: 'g' },
      { data: 'often', attempts: 4, group: 'g' },
      { data: 'usual' },
      { data: 'endless', attempts: Infinity },
    ]);
    if (persistent) ({ app, mq, seen } = await app.close().then(() => boot(options)));
    mq.consume('q', (given) => {
      for (const { attempt, fail } of [given].flat()) fail(attempt < 9 ? new Error() : new PermanentError());
    });
    await seen('dead', 4);
    const dead = (await mq.list('q', 'dead')).map(
      ({ data, attempt, attempts }) => `${data} ${attempt} ${attempts}`,
    );
    expect(dead.sort()).toEqual(['endless 9 Infinity', 'often 4 4', 'once 1 1', 'usual 2 undefined']);
    await app.close();
  });

  it('retries with backoff, then keeps the message as dead with its error', async () => {
    const { mq, eventsOf, seen, logs } = await boot();
    const attempts: number[] = [];
    const handler = ({ attempt }: QueueMessage) => {
      attempts.push(attempt);
      throw new TypeError(`try ${attempt}`);
    };
    mq.consume('q', handler, { attempts: 4, backoff: { delayMs: 5, factor: 3, maxMs: 20, jitter: 0 } });
    const { id } = await mq.publish('q', 'x');
    await seen('dead');

    expect(attempts).toEqual([1, 2, 3, 4]);
    expect(eventsOf('retrying').map(({ delayMs }) => delayMs)).toEqual([5, 15, 20]);
    expect(eventsOf('dead')).toMatchObject([{ queue: 'q', id, attempt: 4, reason: 'failed' }]);
    expect(await mq.stats('q')).toEqual({ ...EMPTY_STATS, dead: 1 });
    const error = { name: 'TypeError', message: 'try 4', stack: expect.stringContaining('retries.spec') };
    expect(await mq.list('q', 'dead')).toMatchObject([
      { id, data: 'x', state: 'dead', attempt: 4, reason: 'failed', error },
    ]);
    expect(logs.at(-1)).toMatch(/^error: consume\("q", handler\) failed attempt 4.*try 4[^]*retries\.spec/);
  });

  it('asks a backoff function, and survives one that misbehaves', async () => {
    const { mq, eventsOf, seen } = await boot();
    const backoff = (attempt: number, error: unknown) => (attempt === 1 ? (error as number) : NaN);
    mq.consume('q', () => Promise.reject(7), { backoff });
    await mq.publish('q', 1);
    await seen('retrying', 2);
    expect(eventsOf('retrying').map(({ delayMs }) => delayMs)).toEqual([7, 1000]);
    expect(eventsOf('error')).toMatchObject([{ queue: 'q', error: { code: 'INVALID_OPTION' } }]);
  });

  it('skips the remaining attempts on PermanentError, and spends none on RetryLater', async () => {
    const { mq, seen } = await boot();
    const attempts: number[] = [];
    mq.consume('q', ({ attempt }) => {
      throw attempts.push(attempt) < 5 ? new RetryLater(1) : new PermanentError('never');
    });
    await mq.publish('q', 1);
    await seen('dead');
    expect(attempts).toEqual([1, 1, 1, 1, 1]);
    expect(await mq.list('q', 'dead')).toMatchObject([{ attempt: 1, error: { name: 'PermanentError' } }]);
  });

  it("retries as usual a foreign error that happens to have RetryLater's code", async () => {
    const { mq } = await boot();
    let runs = 0;
    const busy = Object.assign(new Error('busy'), { code: 'RETRY_LATER' });
    mq.consume('q', () => (++runs < 10 ? Promise.reject(busy) : 'too late'), { backoff: { delayMs: 0 } });
    await expect(mq.request('q', 1)).rejects.toThrow('busy');
    expect(runs).toBe(3);
  });

  it('records whatever was thrown, bounded', async () => {
    const { mq } = await boot();
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const thrown = ['text', undefined, { status: 5n }, new Error('x'.repeat(1e6)), proxy];
    mq.consume<number>(
      'q',
      ({ data }) => {
        throw thrown[data];
      },
      { attempts: 1 },
    );
    for (const i of thrown.keys()) await mq.publish('q', i);
    await mq.idle();
    const dead = await mq.list<number>('q', 'dead');
    const errors = dead.sort((a, b) => a.data - b.data).map(({ error }) => error!);
    expect(errors.slice(0, 3).map(({ message }) => message)).toEqual(['text', 'undefined', '{ status: 5n }']);
    expect([errors[3].message.length, errors[3].stack.length]).toEqual([2000, 8000]);
    expect(errors[4].message).toContain('could not be read');
  });

  it('retries and removes dead messages, one or all', async () => {
    const { mq } = await boot();
    let broken = true;
    const done: unknown[] = [];
    const handler = ({ data, attempt }: QueueMessage) =>
      broken ? Promise.reject(1) : done.push([data, attempt]);
    mq.consume('q', handler, { attempts: 2, backoff: noWait });
    const ids = (await Promise.all(range(5).map((i) => mq.publish('q', i)))).map(({ id }) => id);
    await until(async () => (await mq.stats('q')).dead === 5);
    broken = false;

    expect(await mq.retryDead('q', ids[1])).toBe(1);
    expect(await mq.removeDead('q', ids[2])).toBe(1);
    expect(await mq.retryDead('q', ids[2])).toBe(0);
    expect(await mq.removeDead('q', 'no such id')).toBe(0);
    await mq.idle();
    expect(done).toEqual([[1, 1]]);
    expect(await mq.retryDead('q')).toBe(3);
    await mq.idle();
    expect(done.sort()).toEqual([0, 1, 3, 4].map((data) => [data, 1]));

    broken = true;
    await mq.publish('q', 5);
    await until(async () => (await mq.stats('q')).dead === 1);
    expect(await mq.removeDead('q')).toBe(1);
    expect(await mq.stats('q')).toEqual(EMPTY_STATS);
  });

  it('is not idle while a long retryDead is under way', async () => {
    const { mq } = await boot();
    const failing = mq.consume('q', () => Promise.reject(), { attempts: 1, concurrency: 500 });
    await mq.publishMany(
      'q',
      range(2100).map((data) => ({ data })),
    );
    await mq.idle();
    await failing.stop();
    let handled = 0;
    mq.consume('q', () => handled++, 500);
    await Promise.all([mq.retryDead('q'), mq.idle().then(() => expect(handled).toBe(2100))]);
  });

  if (persistent) {
    it('keeps waiting and dead messages, with their attempts, across a restart', async () => {
      const first = await boot({ queues: { idle: {} } });
      first.mq.consume('retry', () => Promise.reject(1), { backoff: { delayMs: 60_000 } });
      first.mq.consume('dead', () => Promise.reject(new Error('why')), { attempts: 1 });
      const { id } = await first.mq.publish('idle', 1n, { headers: { a: 'b' } });
      await first.mq.publish('retry', 2);
      await first.mq.publish('dead', 3);
      await first.mq.idle();
      await first.app.close();

      const { mq } = await boot({ queues: { idle: {}, retry: {}, dead: {} } });
      expect(await mq.list('idle', 'ready')).toMatchObject([{ id, data: 1n, headers: { a: 'b' } }]);
      expect(await mq.list('retry', 'delayed')).toMatchObject([{ data: 2, attempt: 1 }]);
      expect(await mq.list('dead', 'dead')).toMatchObject([{ data: 3, error: { message: 'why' } }]);
      await mq.purge('idle');
      expect(Number((await mq.publish('idle', 4)).id)).toBeGreaterThan(Number(id));
    });
  }
});
