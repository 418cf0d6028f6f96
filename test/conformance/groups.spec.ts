import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { eachBackend } from '../support/backends.js';
import { DAY, holdingFirst } from '../support/messages.js';

const latest = { dedupeKey: 'k', dedupe: 'latest' } as const;

eachBackend('groups', ({ boot, persistent }) => {
  it('runs a group one at a time and in order, through the retries of its head', async () => {
    const { mq, seen: emitted } = await boot();
    const seen: string[] = [];
    mq.consume<string>(
      'q',
      async ({ data, attempt }) => {
        seen.push(data);
        if (data === 'a1' && attempt < 3) throw new Error('again');
        if (data === 'a2') throw new PermanentError();
      },
      { concurrency: 8, backoff: { delayMs: 10 } },
    );
    const items = ['a1', 'a2', 'a3', 'b1'].map((data, priority) => ({ data, priority, group: data[0] }));
    await mq.publishMany('q', items);
    await emitted('completed', 3);
    expect(seen).toEqual(['b1', 'a1', 'a1', 'a1', 'a2', 'a3']);
  });

  it('lets groups take turns, also after a restart or a cancel', async () => {
    const first = await boot({ queues: { q: {} } });
    let { mq } = first;
    const items = ['a1', 'a2', 'a3', 'a4', 'a5', 'b1', 'b2', 'b3'].map((data) => ({ data, group: data[0] }));
    const ids = await mq.publishMany('q', items);
    await mq.cancel('q', ids[2].id);
    if (persistent) {
      await first.app.close();
      ({ mq } = await boot({ queues: { q: {} } }));
    }
    expect((await mq.stats('q')).ready).toBe(7);
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    await mq.idle();
    expect(seen.join(' ')).toBe('a1 b1 a2 b2 a4 b3 a5');
  });

  it("holds a group until a cancelled head's handler has settled", async () => {
    const { mq } = await boot();
    const { handler, seen, started, release } = holdingFirst();
    mq.consume('q', handler, 4);
    const [head] = await mq.publishMany('q', [
      { data: 1, group: 'g' },
      { data: 2, group: 'g' },
    ]);
    await started;
    await mq.cancel('q', head.id);
    expect(await mq.stats('q')).toMatchObject({ ready: 1, running: 0 });
    release();
    await mq.idle();
    expect(seen).toEqual([1, 2]);
  });

  it('holds a group until the handler of a head that timed out has settled', async () => {
    const { mq, seen: emitted } = await boot();
    const { handler, seen, release } = holdingFirst();
    mq.consume('q', handler, { concurrency: 4, timeoutMs: 20, attempts: 1 });
    await mq.publishMany('q', [
      { data: 1, group: 'g' },
      { data: 2, group: 'g' },
    ]);
    await emitted('dead');
    expect(await mq.stats('q')).toMatchObject({ ready: 1, running: 0, dead: 1 });
    release();
    await mq.idle();
    expect(seen).toEqual([1, 2]);
  });

  it('holds a group behind a delayed message, and reports the rest as ready or delayed', async () => {
    const { mq } = await boot();
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data), { rateLimit: { max: 4, perMs: DAY } });
    const [head, due] = await mq.publishMany('q', [
      { data: 'head', group: 'g: 1', delayMs: 2 * DAY },
      { data: 'due', group: 'g: 1', delayMs: 5 },
      { data: 'now', group: 'g: 1' },
      { data: 'old', group: 'g: 1', ...latest },
      { data: 'later', group: 'g: 1', delayMs: DAY, ...latest },
    ]);
    await mq.request('q', 'free', { delayMs: 10 });
    await mq.idle();
    const listed = async (state: 'ready' | 'delayed') => (await mq.list('q', state)).map(({ data }) => data);
    expect([await listed('ready'), await listed('delayed')]).toEqual([
      ['due', 'now'],
      ['later', 'head'],
    ]);
    expect(await mq.stats('q')).toMatchObject({ ready: 2, delayed: 2, running: 0 });
    expect(await mq.get('q', due.id)).toMatchObject({ state: 'ready', group: 'g: 1', attempt: 0 });
    await mq.publish('q', 'newest', { ...latest, delayMs: 0 });
    await mq.cancel('q', head.id);
    await mq.idle();
    expect(seen).toEqual(['free', 'due', 'now', 'newest']);
  });

  it("runs a head's 'latest' data before the rest of its group", async () => {
    const { mq } = await boot();
    const { handler, seen, started, release } = holdingFirst();
    mq.consume('q', handler, 4);
    await mq.publish('q', 'old', { group: 'g', ...latest });
    await mq.publish('q', 'next', { group: 'g' });
    await started;
    await mq.publish('q', 'new', { group: 'g', ...latest });
    release();
    await mq.idle();
    expect(seen).toEqual(['old', 'new', 'next']);
  });

  it('puts at most one message of a group in a batch', async () => {
    const { mq, seen: emitted } = await boot({ queues: { q: {} } });
    await mq.publishMany(
      'q',
      ['a1', 'a2', 'b1', 'b2', 'a3'].map((data) => ({ data, group: data[0] })),
    );
    const batches: string[] = [];
    mq.consume('q', (messages) => void batches.push(messages.map(({ data }) => data).join(' ')), {
      batch: { size: 2, waitMs: 500 },
    });
    await emitted('completed', 5);
    expect(batches).toEqual(['a1 b1', 'a2 b2', 'a3']);
  });
});
