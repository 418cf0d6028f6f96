import { expect, it } from '@jest/globals';
import { lastValueFrom, toArray } from 'rxjs';
import { type Part, PermanentError, type PublishOptions, type QueueMessage } from '../../lib/index.js';
import { aborted, gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const counts = (total: number, completed = 0, dead = 0, removed = 0) => ({ total, completed, dead, removed });
const partsOf = (data: unknown[], more?: object): Part[] =>
  data.map((data) => ({ queue: 'part', data, ...more }));
const whole = { dedupeKey: 'k' };

eachBackend('parts', (backend) => {
  /** A part whose data is in `failing` dies. */
  async function setUp(queues = {}) {
    const app = await backend.boot({ queues: { whole: {}, part: {}, ...queues } });
    const { mq } = app;
    const failing = new Set<unknown>(['bad']);
    const ran: QueueMessage[] = [];
    return {
      ...app,
      failing,
      ran,
      publish: (data: unknown[], options?: PublishOptions) =>
        mq.publish('whole', 'doc', { ...whole, parts: partsOf(data), ...options }),
      parent: () => mq.get('whole', whole),
      async work(...names: string[]) {
        for (const name of names) {
          mq.consume(name, (message) => {
            if (failing.has(message.data)) throw new PermanentError('No');
            if (name === 'whole') ran.push(message);
          });
        }
        await mq.idle();
      },
    };
  }

  it('delay their parent until the last has completed, and it then runs once', async () => {
    const { mq, publish, parent, work, ran } = await setUp();
    const { id } = await publish([1, 2, 3]);
    await work('whole');
    expect([await mq.promote('whole', id), await mq.promote('whole')]).toEqual([0, 0]);
    expect(await parent()).toMatchObject({ state: 'delayed', parts: counts(3) });
    expect(await parent()).not.toHaveProperty('dueAt');
    expect(await mq.stats('whole')).toMatchObject({ ready: 0, delayed: 1 });
    expect(await mq.list('part', 'ready')).toMatchObject(
      [1, 2, 3].map((data) => ({ data, parent: { queue: 'whole', id } })),
    );
    await work('part');
    expect(ran).toMatchObject([{ id, attempt: 1, parts: counts(3, 3) }]);
  });

  it('are not waited for if there are none', async () => {
    const { publish, work, ran } = await setUp();
    await publish([]);
    await work('whole');
    expect(ran).toMatchObject([{ parts: counts(0) }]);
  });

  it('are not stored for a duplicate, whose newer data starts nothing', async () => {
    const { mq, publish, parent, work, ran } = await setUp();
    const { id } = await publish([1]);
    expect(await publish([2, 3])).toEqual({ id, duplicate: true });
    await mq.publish('whole', 'newer', { ...whole, dedupe: 'latest', delayMs: 0, priority: 5 });
    expect(await parent()).toMatchObject({ state: 'delayed', data: 'newer', priority: 5 });
    await work('part', 'whole');
    expect(ran).toMatchObject([{ data: 'newer', parts: counts(1, 1) }]);
  });

  it('show their progress to a watch, and the result to a request', async () => {
    const { mq } = await setUp();
    const answer = mq.request('whole', 'doc', { ...whole, parts: partsOf([0, 1]) });
    await until(() => mq.get('whole', whole));
    const seen: number[] = [];
    const watch = mq.watch('whole', whole);
    watch.subscribe(({ parts }) => seen.push(parts!.completed));
    const all = lastValueFrom(watch.pipe(toArray()));
    mq.consume<number>('part', ({ data }) => until(() => seen.includes(data)));
    mq.consume('whole', ({ parts }) => parts!.completed);
    expect(await answer).toBe(2);
    expect((await all).map(({ state, parts }) => `${state} ${parts!.completed}`)).toEqual([
      'delayed 0',
      'delayed 1',
      'ready 2',
      'running 2',
      'completed 2',
    ]);
  });

  it('kill their parent once all have ended, if some are dead or removed', async () => {
    const { mq, parent, work } = await setUp();
    const parts = [...partsOf(['bad', 1]), ...partsOf([2], { delayMs: 60_000 })];
    const failure = mq.request('whole', 'doc', { ...whole, parts }).catch((error) => error);
    await until(parent);
    await work('part');
    expect(await mq.removeDead('part')).toBe(1);
    expect(await parent()).toMatchObject({ state: 'delayed', parts: counts(3, 1, 1) });
    const last = lastValueFrom(mq.watch('whole', whole));
    await mq.purge('part');
    const message = 'Not all of its 3 part(s) completed: 1 completed, 1 dead, 1 removed.';
    const dead = {
      state: 'dead',
      reason: 'failed',
      attempt: 0,
      error: { message },
      parts: counts(3, 1, 1, 1),
    };
    expect([await parent(), await last]).toMatchObject([dead, dead]);
    expect(await failure).toBeInstanceOf(PermanentError);
    expect((await failure).message).toBe(message);
  });

  it('may fail with partsMayFail', async () => {
    const { publish, work, ran } = await setUp();
    await publish(['bad', 1], { partsMayFail: true });
    await work('part', 'whole');
    expect(ran).toMatchObject([{ parts: counts(2, 1, 1) }]);
  });

  it.each(['part', 'whole'])('and their parent go on after retryDead on the %s', async (queue) => {
    const { mq, publish, parent, work, ran, failing } = await setUp();
    await publish(['bad', 1, 'bad']);
    await work('part', 'whole');
    await mq.pause('part');
    await mq.retryDead(queue);
    expect(await parent()).toMatchObject({ state: 'delayed', parts: counts(3, 1) });
    expect(await publish([])).toMatchObject({ duplicate: true });
    failing.clear();
    await mq.resume('part');
    await mq.idle();
    expect(ran).toMatchObject([{ attempt: 1, parts: counts(3, 3) }]);
  });

  it('let a retried parent run if none of them can be retried', async () => {
    const { mq, publish, work, ran } = await setUp();
    await publish(['bad', 1]);
    await work('part', 'whole');
    await mq.removeDead('part');
    await mq.retryDead('whole');
    await mq.idle();
    expect(ran).toMatchObject([{ parts: counts(2, 1, 1) }]);
  });

  it.each(['cancel', 'purge', 'purge a group', 'removeQueue'])('go with their parent at %s', async (how) => {
    const { mq, publish } = await setUp();
    await mq.publish('part', 'other', { delayMs: 60_000 });
    await publish(['bad', ...range(1500)], { group: 'g' });
    const started = gate<AbortSignal>();
    mq.consume('part', ({ data, signal }) => {
      if (data === 'bad') throw new PermanentError('No');
      started.open(signal);
      return aborted(signal);
    });
    const signal = await started.opened;
    if (how === 'cancel') await mq.cancel('whole', whole);
    else if (how === 'removeQueue') await mq.removeQueue('whole');
    else expect(await mq.purge('whole', how === 'purge' ? undefined : { group: 'g' })).toBe(1);
    expect(await mq.stats('part')).toMatchObject({ ready: 0, running: 0, delayed: 1, dead: 1 });
    await aborted(signal);
  });

  it('leave no dead parent when the queue that they share is purged', async () => {
    const { mq } = await setUp();
    await mq.publish('part', 'doc', { parts: partsOf([1, 2]) });
    expect(await mq.purge('part')).toBe(1);
    expect(await mq.stats('part')).toMatchObject({ ready: 0, delayed: 0, dead: 0 });
  });

  it('count as removed with their queue', async () => {
    const { mq, publish, parent } = await setUp();
    await publish([1, 2]);
    await mq.removeQueue('part');
    expect(await parent()).toMatchObject({ state: 'dead', parts: counts(2, 0, 0, 2) });
  });

  it('are all retried, however many died', async () => {
    const { mq, publish, parent, work } = await setUp({ part: { concurrency: 100 } });
    await publish(range(700).map(() => 'bad'));
    await work('part');
    await mq.pause('part');
    await mq.retryDead('whole');
    expect(await parent()).toMatchObject({ state: 'delayed', parts: counts(700) });
  });

  it('hold up no group, not even their own', async () => {
    const { mq, work } = await setUp({ part: { keepCompletedMs: 60_000 } });
    await mq.publish('part', 'doc', { group: 'g', parts: partsOf([1, 2], { group: 'g' }) });
    expect(await mq.stats('part', { group: 'g' })).toMatchObject({ ready: 2, delayed: 1 });
    await work('part');
    expect(await mq.list('part', 'completed')).toHaveLength(3);
  });

  it('wait for room together with their parent', async () => {
    const { mq, publish, parent, work, ran } = await setUp({ part: { maxSize: 3 } });
    await mq.publishMany('part', [{ data: 1 }, { data: 2 }]);
    const stop = new AbortController();
    const stopped = mq.publish('whole', 0, { parts: partsOf([1, 2], { signal: stop.signal }) });
    const waiting = publish([3, 4]);
    expect([await parent(), (await mq.stats('part')).ready]).toEqual([undefined, 2]);
    stop.abort(new Error('Enough'));
    await expect(stopped).rejects.toThrow('Enough');
    await work('part', 'whole');
    await waiting;
    await mq.idle();
    expect(ran).toMatchObject([{ parts: counts(2, 2) }]);
  });

  it.each([
    ['whole', {}],
    ['part', { maxSize: 5 }],
  ])('stop waiting for room when the queue %s is removed', async (queue, whole) => {
    const { mq, publish } = await setUp({ whole, part: { maxSize: 1 } });
    await mq.publish('part', 1);
    const waiting = publish([2]).catch((error) => error.message);
    await mq.stats('part');
    await mq.removeQueue(queue);
    if (queue === 'whole') await mq.purge('part');
    expect(await waiting).toBe(`Queue "${queue}" was removed while a publish waited for room.`);
    expect(await mq.queues()).toMatchObject([{ ready: 0, delayed: 0 }]);
  });

  it.each<[string, object]>([
    ['is not declared', { parts: [...partsOf([1]), { queue: 'unknown', data: 1 }] }],
    ['at most 100000', { parts: new Array(100_001) }],
    ['unknown key "dedupeKey"', { parts: partsOf([1], whole) }],
    ['unknown key "parts"', { parts: partsOf([1], { parts: [] }) }],
    ['left out when parts', { parts: [], delayMs: 0 }],
    ['left out when parts', { parts: [], at: new Date() }],
    ['left out when parts', { parts: [], ...whole, dedupe: 'latest' }],
    ['together with parts', { partsMayFail: true }],
    ['no room for 3 more', { parts: partsOf([1, 2, 3]) }],
  ])('are refused, and nothing is stored: %s', async (text, options) => {
    const { mq } = await setUp({ part: { maxSize: 2, whenFull: 'reject' } });
    await expect(mq.publish('whole', 0, options)).rejects.toThrow(text);
    expect(await mq.queues()).toMatchObject(range(2).map(() => ({ ready: 0, delayed: 0 })));
  });

  if (!backend.persistent) return;

  it('keep their counts across a restart', async () => {
    const first = await setUp();
    await first.publish([], {
      parts: [...partsOf(['bad', 'bad', 1]), ...partsOf([2, 3], { delayMs: 60_000 })],
    });
    await first.work('part');
    await first.mq.removeDead('part', (await first.mq.list('part', 'dead'))[0].id);
    await first.mq.cancel('part', (await first.mq.list('part', 'delayed'))[0].id);
    await first.app.close();
    const { parent } = await setUp();
    expect(await parent()).toMatchObject({ state: 'delayed', parts: counts(5, 1, 2, 1) });
  });
});
