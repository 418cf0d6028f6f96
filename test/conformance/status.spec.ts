import { expect, it } from '@jest/globals';
import { lastValueFrom, toArray } from 'rxjs';
import { type MessageInfo, PermanentError } from '../../lib/index.js';
import { gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

const never = () => new Promise(() => {});
const quickClose = { shutdown: { drainMs: 0, graceMs: 0 } };

/** Resolves once the first value has come, with a promise of them all. */
async function watching(messages) {
  const seen: MessageInfo[] = [];
  const ended = new Promise((complete, error) =>
    messages.subscribe({ next: (m) => seen.push(m), complete, error }),
  );
  await until(() => seen.length > 0);
  return { seen, all: ended.then(() => seen) };
}

eachBackend('status', ({ boot, persistent }) => {
  it('lists the queues, with the age of the oldest ready message wherever it stands', async () => {
    const { mq } = await boot({ queues: { b: {}, a: {} } });
    const { id } = await mq.publish('a', 'old', { priority: -1 });
    const { publishedAt } = (await mq.get('a', id))!;
    await until(() => Date.now() > publishedAt + 30);
    await mq.publishMany('a', [{ data: 'new' }, { data: 'later', delayMs: HOUR }]);
    await mq.pause('b');
    const queues = await mq.queues();
    const rest = { running: 0, dead: 0, declared: true, stuck: 0 };
    expect(queues).toEqual([
      { name: 'a', ready: 2, delayed: 1, paused: false, oldestReadyMs: expect.any(Number), ...rest },
      { name: 'b', ready: 0, delayed: 0, paused: true, oldestReadyMs: 0, ...rest },
    ]);
    expect(queues[0].oldestReadyMs).toBeGreaterThanOrEqual(30);
    expect(queues[0].oldestReadyMs).toBeLessThanOrEqual(Date.now() - publishedAt);
  });

  it.each([
    ['higher priorities', { priority: -1 }, { priority: 1 }],
    ['no group', { group: 'g' }, {}],
  ])('finds the oldest ready message behind many of %s', async (_, old, newer) => {
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publish('q', 'head', { group: 'g', delayMs: HOUR });
    const { id } = await mq.publish('q', 'old', old);
    const { publishedAt } = (await mq.get('q', id))!;
    await until(() => Date.now() > publishedAt + 30);
    await mq.publishMany('q', [...items(150, newer), { data: 'last', priority: -2 }]);
    const asked = Date.now();
    expect((await mq.queues())[0].oldestReadyMs).toBeGreaterThanOrEqual(asked - publishedAt - 10);
  });

  it('is down while every slot of a queue is stuck, and after closing', async () => {
    const { app, mq, seen } = await boot();
    const release = gate();
    mq.consume('q', () => release.opened, { concurrency: 2, timeoutMs: 5, attempts: 1 });
    await mq.publish('q', 1);
    await seen('dead');
    expect(await mq.queues()).toMatchObject([{ stuck: 1 }]);
    expect(await mq.health()).toEqual({ status: 'up' });
    await mq.publish('q', 2);
    await seen('dead', 2);
    expect(await mq.health()).toEqual({ status: 'down', reason: expect.stringContaining('queue "q"') });
    release.open();
    await mq.idle();
    expect([await mq.health(), await mq.queues()]).toMatchObject([{ status: 'up' }, [{ stuck: 0 }]]);
    await app.close();
    expect(await mq.health()).toMatchObject({ status: 'down' });
  });

  it('is down when stuck handlers of several queues fill their pool', async () => {
    const queueDefaults = { pool: 'p', timeoutMs: 5, attempts: 1 };
    const { mq, seen } = await boot({ pools: { p: 2 }, queueDefaults, ...quickClose });
    const consumers = ['a', 'b'].map((queue) => mq.consume(queue, never));
    await Promise.all([mq.publish('a', 1), mq.publish('b', 1)]);
    await seen('dead', 2);
    for (const consumer of consumers) void consumer.stop();
    mq.consume('c', () => {});
    expect(await mq.health()).toMatchObject({ status: 'down' });
  });

  it('watches a message through progress and a retry, to a result that is not kept', async () => {
    const { mq } = await boot({ queues: { q: { backoff: () => HOUR } } });
    const { id } = await mq.publish('q', 'work', { dedupeKey: 'k' });
    const { seen, all } = await watching(mq.watch('q', { dedupeKey: 'k' }));
    const step = (count: number) => until(() => seen.length >= count);
    mq.consume('q', async ({ attempt, progress }) => {
      await step(attempt === 1 ? 2 : 6);
      if (attempt > 1) return 'done';
      progress(50);
      await step(3);
      throw new Error('again');
    });
    await step(4);
    await mq.pause('q');
    await mq.promote('q');
    await step(5);
    await mq.resume('q');
    expect((await all).map(({ state, progress, result }) => `${state} ${result ?? progress ?? ''}`)).toEqual([
      'ready ',
      'running ',
      'running 50',
      'delayed ',
      'ready ',
      'running ',
      'completed done',
    ]);
    expect(seen.at(-1)).toMatchObject({ id, data: 'work', attempt: 2 });
    expect(await mq.get('q', id)).toBeUndefined();
  });

  it('tells a watcher the newest of a burst of progress, without copying the payload again', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const { id } = await mq.publish('q', ['rows'], { dedupeKey: 'k' });
    const { seen, all } = await watching(mq.watch('q', id));
    const told = (value: unknown) => until(() => seen.at(-1)!.progress === value);
    const replaced = gate();
    mq.consume('q', async ({ data, progress }) => {
      if (data === 'new') return;
      for (let row = 1; row <= 2000; row++) await Promise.resolve(progress(row));
      await told(2000);
      await mq.publish('q', 'new', { dedupeKey: 'k', dedupe: 'latest' });
      progress('replaced');
      replaced.open(await told('replaced'));
    });
    await Promise.all([replaced.opened, all]);
    const burst = seen.filter(({ progress }) => typeof progress === 'number');
    expect(burst.length).toBeLessThan(100);
    expect(burst[0].data).toEqual(['rows']);
    expect(burst.at(-1)!.data).toBe(burst[0].data);
    expect(seen.find(({ progress }) => progress === 'replaced')!.data).toBe('new');
  });

  it('ends a watch at death, removal and shutdown, and at once for a message that is over', async () => {
    const { app, mq } = await boot({ queues: { q: {}, rest: {} } });
    const watchNew = async (queue: string) => watching(mq.watch(queue, (await mq.publish(queue, 1)).id));
    const [dying, cancelled, left] = [await watchNew('q'), await watchNew('rest'), await watchNew('rest')];
    mq.consume('q', () => Promise.reject(new PermanentError('no')));
    const dead = (await dying.all).at(-1)!;
    expect(dead).toMatchObject({ state: 'dead', error: { message: 'no' } });
    expect(await lastValueFrom(mq.watch('q', dead.id).pipe(toArray()))).toEqual([dead]);
    expect(await lastValueFrom(mq.watch('q', '999').pipe(toArray()))).toEqual([]);
    await mq.cancel('rest', cancelled.seen[0].id);
    expect(await cancelled.all).toMatchObject([{ state: 'ready' }]);
    await app.close();
    expect(await left.all).toMatchObject([{ state: 'ready' }]);
  });

  it('tells when an attempt started, and why the last one failed', async () => {
    const options = { queues: { q: { backoff: () => HOUR, keepCompletedMs: HOUR } } };
    let { app, mq } = await boot(options);
    const { id } = await mq.publish('q', 1);
    expect(await mq.get('q', id)).not.toHaveProperty('startedAt');
    const failing = mq.consume('q', () => Promise.reject(new Error('first', { cause: new Error('root') })));
    await mq.idle().then(() => failing.stop());
    if (persistent) ({ app, mq } = await app.close().then(() => boot(options)));
    const lastError = { message: 'first', cause: { message: 'root' } };
    const waiting = (await mq.get('q', id))!;
    expect(waiting).toMatchObject({ state: 'delayed', lastError });
    expect(waiting).not.toHaveProperty('error');

    await until(() => Date.now() > waiting.startedAt! + 1);
    const before = Date.now();
    const running = gate<MessageInfo | undefined>();
    mq.consume('q', async () => running.open(await mq.get('q', id)));
    await mq.promote('q', id);
    const { startedAt, ...rest } = (await running.opened)!;
    expect(rest).toMatchObject({ state: 'running', lastError });
    expect(startedAt).toBeGreaterThanOrEqual(before);
    await mq.idle();
    expect(await mq.get('q', id)).toMatchObject({ state: 'completed', startedAt });
    expect(await mq.get('q', id)).not.toHaveProperty('lastError');
    await app.close();
  });

  it('keeps the start of the last attempt when a batch is given up before it starts', async () => {
    const { mq } = await boot({ queues: { q: { backoff: () => HOUR } } });
    const { id } = await mq.publish('q', 1);
    const failing = mq.consume('q', () => Promise.reject(new Error('first')));
    await mq.idle().then(() => failing.stop());
    const { startedAt } = (await mq.get('q', id))!;
    await until(() => Date.now() > startedAt! + 1);
    await mq.promote('q', id);
    const collecting = mq.consume('q', never, { batch: { size: 2, waitMs: HOUR } });
    await mq.idle().then(() => collecting.stop());
    expect(await mq.get('q', id)).toMatchObject({ state: 'ready', startedAt });
  });

  it('gives each event its message, out of sight of a log', async () => {
    const { mq, events, seen } = await boot({ queueDefaults: { attempts: 2, backoff: () => 0 } });
    mq.consume('q', ({ data }) => (data === 'secret 1' ? Promise.reject(new Error('no')) : undefined));
    await mq.publish('q', 'secret 1', { headers: { h: 'v' } });
    await seen('dead');
    await mq.request('q', 'secret 2');
    await seen('completed');
    expect(events.map((event) => 'message' in event && [event.type, event.message.data])).toEqual([
      ['retrying', 'secret 1'],
      ['dead', 'secret 1'],
      ['completed', 'secret 2'],
    ]);
    expect(JSON.stringify(events)).not.toContain('secret');
  });

  if (persistent) {
    it('lists a queue that is only stored, and logs what the boot found', async () => {
      const first = await boot({ queues: { old: {} } });
      first.mq.consume('q', () => Promise.reject(new PermanentError('no')));
      await first.mq.publishMany('old', [{ data: 1 }, { data: 2, delayMs: HOUR }]);
      await first.mq.request('q', 1).catch(() => {});
      await first.app.close();
      const { mq, infos } = await boot({ queues: { q: {} } });
      expect(await mq.queues()).toMatchObject([
        { name: 'old', declared: false, ready: 1, delayed: 1 },
        { name: 'q', declared: true, dead: 1 },
      ]);
      expect(infos).toEqual([expect.stringContaining('2 waiting, 1 dead, 0 recovered from a crash')]);
      expect(infos[0]).not.toContain('new folder');
    });
  }
});
