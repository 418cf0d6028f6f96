import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { DAY, holdingFirst, HOUR } from '../support/messages.js';

const key = { dedupeKey: 'k' };
const held = { ...key, dedupeMs: HOUR };
const latest = { dedupeKey: 'k', dedupe: 'latest' } as const;

eachBackend('dedupe', ({ boot, persistent }) => {
  it('find, promote and cancel a message', async () => {
    const { mq } = await boot({ queues: { q: {}, other: {} } });
    const { id } = await mq.publish('q', 1, { ...key, delayMs: HOUR });
    expect(await mq.get('q', key)).toMatchObject({ id, state: 'delayed' });
    expect(await mq.get('other', key)).toBeUndefined();
    expect([await mq.promote('q', key), await mq.promote('q', key)]).toEqual([1, 0]);
    expect([await mq.cancel('q', key), await mq.cancel('q', key)]).toEqual([true, false]);
    expect(await mq.get('q', key)).toBeUndefined();
    await expect(mq.get('q', { key: 'k' } as never)).rejects.toThrow('unknown key "key"');
    await expect(mq.cancel('q', 5 as never)).rejects.toThrow('id is 5');
  });

  it('find the unfinished message first, and else the newest that is kept', async () => {
    const { mq } = await boot({ queues: { q: { keepCompletedMs: HOUR } } });
    mq.consume('q', ({ data }) => (data === 'dies' ? Promise.reject(new PermanentError('no')) : 'result'));
    await mq.request('q', 'dies', key).catch(() => {});
    expect(await mq.get('q', key)).toMatchObject({ state: 'dead' });
    await mq.request('q', 'lives', key);
    expect(await mq.get('q', key)).toMatchObject({ state: 'completed', result: 'result' });
    await mq.pause('q');
    await mq.retryDead('q');
    expect(await mq.get('q', key)).toMatchObject({ data: 'dies', state: 'ready' });
  });

  it.each([
    ['alone', {}, {}],
    ['in a group', { group: 'g' }, {}],
    ["with 'latest'", { dedupe: 'latest' as const }, {}],
    ['in a batch', {}, { batch: { size: 5, waitMs: 0 } }],
    ['in a full queue', {}, { maxSize: 1, whenFull: 'reject' as const }],
  ])('stay taken for dedupeMs, past completion and a restart: %s', async (_, more, q) => {
    let { app, mq } = await boot({ queues: { q } });
    const consumer = mq.consume('q', () => {});
    const { id } = await mq.publish('q', 1, { ...held, ...more });
    await mq.idle().then(() => consumer.stop());
    if (persistent) ({ app, mq } = await app.close().then(() => boot({ queues: { q } })));
    await mq.publish('q', 'filler');
    expect(await mq.publish('q', 2, { ...held, ...more })).toEqual({ id, duplicate: true });
    expect(await mq.publishMany('q', [{ data: 3, ...key }])).toEqual([{ id, duplicate: true }]);
    expect(await mq.request('q', 4, key)).toBeUndefined();
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'filler' }]);
    await app.close();
  });

  it('give a repeated request the kept result', async () => {
    const { mq } = await boot();
    mq.consume('q', ({ data }) => new Date(data as number), { maxCompleted: 1 });
    expect([await mq.request('q', 1, held), await mq.request('q', 2, held)]).toEqual([
      new Date(1),
      new Date(1),
    ]);
    await mq.request('q', 3);
    await until(async () => (await mq.list('q', 'completed')).length === 1);
    expect(await mq.publish('q', 4, held)).toMatchObject({ duplicate: true });
  });

  it('are free after dedupeMs, but never while the message is unfinished', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const brief = { ...key, dedupeMs: 30 };
    const passed = (ms: number, from = Date.now()) => until(() => Date.now() > from + ms);
    await mq.publish('q', 1, brief);
    await passed(30);
    expect(await mq.publish('q', 2, brief)).toMatchObject({ duplicate: true });
    const handled: unknown[] = [];
    mq.consume('q', ({ data }) => void handled.push(data));
    await mq.idle();
    await mq.request('q', 3, brief);
    await passed(30);
    await mq.request('q', 4, brief);
    expect(handled).toEqual([1, 3, 4]);
  });

  it('are freed by death, cancel and purge', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const isNew = async () => !(await mq.publish('q', 1, held)).duplicate;
    expect([await isNew(), await mq.cancel('q', key), await isNew()]).toEqual([true, true, true]);
    expect([await mq.purge('q'), await isNew()]).toEqual([1, true]);
    mq.consume('q', () => Promise.reject(new PermanentError('no')));
    await mq.idle();
    expect(await isNew()).toBe(true);
  });

  it('ignores a duplicate while its key is waiting or running, and not afterwards', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const [first, twin] = await mq.publishMany('q', [
      { data: 1, dedupeKey: 'k' },
      { data: 2, dedupeKey: 'k' },
    ]);
    expect(twin).toEqual({ id: first.id, duplicate: true });
    const { handler, seen, started, release } = holdingFirst();
    mq.consume('q', handler);
    await started;
    expect(await mq.publish('q', 3, { dedupeKey: 'k' })).toEqual(twin);
    release();
    await mq.idle();
    expect((await mq.publish('q', 4, { dedupeKey: 'k' })).duplicate).toBe(false);
    await mq.idle();
    expect(seen).toEqual([1, 4]);
  });

  it('frees the key of a message that died, was cancelled or was purged', async () => {
    const { mq } = await boot({ queues: { waiting: {} } });
    mq.consume('q', () => Promise.reject(new PermanentError()));
    await mq.publish('q', 1, { dedupeKey: 'k' });
    await mq.idle();
    expect((await mq.publish('q', 2, { dedupeKey: 'k' })).duplicate).toBe(false);

    const { id } = await mq.publish('waiting', 1, latest);
    await mq.publish('waiting', 2, latest);
    expect(await mq.cancel('waiting', id)).toBe(true);
    expect((await mq.publish('waiting', 3, latest)).duplicate).toBe(false);
    expect(await mq.purge('waiting')).toBe(1);
    expect((await mq.publish('waiting', 4, latest)).duplicate).toBe(false);
  });

  it("replaces a waiting message's data with 'latest', and its delay only if one is given", async () => {
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publish('q', 1, latest);
    expect((await mq.publish('q', 2, latest)).duplicate).toBe(true);
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 2 }]);
    await mq.publish('q', 3, { ...latest, delayMs: DAY });
    await mq.publish('q', 4, latest);
    expect(await mq.list('q', 'delayed')).toMatchObject([{ data: 4 }]);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 1 });
    await mq.publish('q', 5, { ...latest, delayMs: 0 });
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 5 }]);
  });

  it.each([
    ['completes', () => {}],
    ['fails', () => Promise.reject(new Error('stale'))],
    ['fails for good', () => Promise.reject(new PermanentError('stale'))],
  ])("runs once more with the 'latest' data when the running attempt %s", async (_, end) => {
    const { mq, seen: emitted } = await boot();
    const { handler, seen, started, release } = holdingFirst(({ data }) => data === 1 && end());
    mq.consume('q', handler, { concurrency: 5, backoff: { delayMs: 1 } });
    await mq.publish('q', 1, latest);
    await started;
    expect((await mq.publish('q', 2, latest)).duplicate).toBe(true);
    await mq.publish('q', 3, latest);
    expect(seen).toEqual([1]);
    release();
    await until(() => seen.length > 1);
    await emitted('completed');
    await mq.idle();
    expect(seen).toEqual([1, 3]);
    expect(await mq.stats('q')).toMatchObject({ ready: 0, delayed: 0 });
  });

  it('puts a revived message back at its place, and leaves its key with the newer one', async () => {
    const latest = { dedupeKey: 'doc', dedupe: 'latest' as const, group: 'doc' };
    const first = await boot();
    let { mq } = first;
    const failing = mq.consume('q', () => Promise.reject(new PermanentError('no')));
    await mq.publish('q', 'v1', latest);
    await mq.idle().then(() => failing.stop());
    const newer = await mq.publish('q', 'v2', latest);
    await mq.retryDead('q');
    if (persistent) ({ mq } = await first.app.close().then(() => boot({ queues: { q: {} } })));
    expect(await mq.publish('q', 'v3', latest)).toEqual({ id: newer.id, duplicate: true });
    const handled: unknown[] = [];
    mq.consume('q', ({ data }) => handled.push(data));
    await mq.idle();
    expect(handled).toEqual(['v1', 'v3']);
  });
});
