import { beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { cleanUp, tempDir, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { run } from '../support/typescript.js';
import { type Instance, pairsFrom, releaseFolder, startRelease } from './support.js';

const rich = { text: 'é词😀\ud800', date: new Date(0), big: 2n ** 70n, nothing: undefined };
const queues = {
  q: { maxCompleted: 10 },
  small: { maxSize: 1 },
  full: { maxSize: 1, whenFull: 'reject' },
} as const;

describe.each(pairsFrom('0.2.0'))('a guest on %s, with an owner on %s', (guestVersion, ownerVersion) => {
  let guest: Instance;
  let owner: Instance;
  let dir: string;
  beforeAll(async () => {
    [guest, owner] = await Promise.all([startRelease(guestVersion), startRelease(ownerVersion)]);
  });
  beforeEach(async () => {
    dir = tempDir();
    await owner.boot({ dir, queues });
    cleanUp(owner.close);
    await guest.boot({ dir, queues, guest: true });
    cleanUp(guest.close);
  });

  /** Answers with the data, and fails for `'bad'`. */
  const consume = () =>
    owner.run(({ mq, tiny, note }) => {
      mq.consume('q', ({ data, progress }) => {
        note(data);
        progress(50);
        if (data === 'bad') throw new tiny.PermanentError('No good', { cause: new Error('Behind it') });
        return data;
      });
    });

  it.each(['publish', 'publishMany'])('sends every option with %s', async (method) => {
    const at = new Date(Date.now() + 2 * HOUR);
    const items = [
      { data: rich, headers: { a: '词' }, attempts: Infinity, group: 'g' },
      { data: 'urgent', priority: 7, attempts: 2, dedupeKey: 'held', dedupeMs: HOUR },
      { data: 'stale', dedupeKey: 'k', delayMs: HOUR },
      { data: 'at', at },
      { data: 'fresh', dedupeKey: 'k', dedupe: 'latest' as const, delayMs: HOUR },
    ];
    const results = method === 'publishMany' ? await guest.mq.publishMany('q', items) : [];
    for (const { data, ...options } of items.slice(results.length)) {
      results.push(await guest.mq.publish('q', data, options));
    }
    expect(results[4]).toEqual({ id: results[2].id, duplicate: true });

    const waiting = async ({ mq }: Instance) => [
      ...(await mq.list('q', 'ready')),
      ...(await mq.list('q', 'delayed')),
    ];
    const stored = await waiting(owner);
    expect(stored).toMatchObject([
      { data: 'urgent', priority: 7, attempts: 2, dedupeKey: 'held' },
      items[0],
      { data: 'fresh', state: 'delayed' },
      { data: 'at', dueAt: at.getTime() },
    ]);
    expect(stored[2].dueAt! - stored[2].publishedAt).toBeGreaterThan(HOUR - 60_000);
    expect(await waiting(guest)).toEqual(stored);

    await consume();
    await guest.mq.idle();
    expect(await guest.mq.publish('q', 0, { dedupeKey: 'held' })).toEqual({ ...results[1], duplicate: true });
    expect(owner.notes).toEqual(['urgent', rich]);
  });

  it("gets the result of a request, its error, and the library's own errors", async () => {
    await consume();
    expect(await guest.mq.request('q', rich, { priority: 1, attempts: Infinity })).toEqual(rich);
    await expect(guest.mq.request('q', 'bad')).rejects.toMatchObject({ message: 'No good' });
    await guest.mq.publish('full', 1);
    await expect(guest.mq.publish('full', 2)).rejects.toMatchObject({ code: 'QUEUE_FULL', ofLibrary: true });
  });

  if (ownerVersion === '0.2.0' && guestVersion !== '0.2.0') {
    it('is told that the owner is too old for parts', async () => {
      const parts = [{ queue: 'q', data: 1 }];
      await expect(guest.mq.publish('q', 0, { parts })).rejects.toMatchObject({
        message: expect.stringContaining('too old'),
      });
      expect(await owner.mq.stats('q')).toMatchObject({ ready: 0, delayed: 0 });
    });
  }

  it('gives up waiting for room when its signal aborts', async () => {
    await guest.mq.publish('small', 1);
    const waiting = guest.run(({ mq }) => mq.publish('small', 2, { signal: AbortSignal.timeout(50) }));
    await expect(waiting).rejects.toMatchObject({ name: 'TimeoutError' });
    expect([await guest.mq.purge('small'), await guest.mq.purge('small')]).toEqual([1, 0]);
  });

  it('inspects and controls queues', async () => {
    const { mq } = guest;
    await consume();
    const [good, bad] = await mq.publishMany('q', [{ data: 'good' }, { data: 'bad' }, { data: 'bad' }]);
    await mq.idle();
    await mq.pause('q');
    expect(await mq.get('q', good.id)).toMatchObject({ state: 'completed', result: 'good', progress: 50 });
    expect(await mq.get('q', bad.id)).toMatchObject({ error: { cause: { message: 'Behind it' } } });
    expect(await mq.get('q', '999')).toBeUndefined();
    expect(await mq.list('q', 'dead', { offset: 1, limit: 1 })).toHaveLength(1);
    expect([await mq.retryDead('q', bad.id), await mq.removeDead('q'), await mq.retryDead('q')]).toEqual([
      1, 1, 0,
    ]);

    await mq.publishMany(
      'q',
      [...'abcd'].map((data) => ({ data, dedupeKey: data, delayMs: HOUR })),
    );
    expect([await mq.cancel('q', bad.id), await mq.cancel('q', { dedupeKey: 'a' })]).toEqual([true, true]);
    expect(await mq.promote('q', { dedupeKey: 'b' })).toBe(1);
    expect(await mq.get('q', { dedupeKey: 'b' })).toMatchObject({ data: 'b', state: 'ready' });
    const stats = { ready: 1, delayed: 2, running: 0, dead: 0, paused: true };
    expect(await mq.stats('q')).toEqual(stats);
    expect(await mq.queues()).toMatchObject([{ name: 'full' }, { name: 'q', ...stats }, { name: 'small' }]);
    expect([await mq.promote('q'), await mq.purge('q')]).toEqual([2, 3]);
    await mq.resume('q');
    expect(await owner.mq.stats('q')).toMatchObject({ ready: 0, paused: false });
    expect(await mq.health()).toEqual({ status: 'up' });

    await mq.publish('small', 1);
    await mq.removeQueue('small');
    expect(await owner.mq.queues()).toMatchObject([{ name: 'full' }, { name: 'q' }]);
  });

  it('schedules, publishes to topics and uses sets', async () => {
    const schedule = { cron: '0 0 1 1 *', timezone: 'Europe/Paris', data: rich };
    await guest.mq.schedule('q', 'yearly', schedule);
    expect(await owner.mq.schedules('q')).toMatchObject([{ name: 'yearly', ...schedule }]);
    expect(await guest.mq.schedules('q')).toEqual(await owner.mq.schedules('q'));
    expect([await guest.mq.unschedule('q', 'yearly'), await owner.mq.schedules('q')]).toEqual([true, []]);

    await owner.run(({ topics, note }) => {
      for (const options of [{}, { durable: 'audit' }]) {
        topics.subscribe('word.*', ({ data, headers }) => note([data, headers.a]), options);
      }
    });
    await guest.topics.publish('word.found', rich, { headers: { a: 'b' } });
    await until(() => owner.notes.length === 2);
    expect(owner.notes).toEqual(Array(2).fill([rich, 'b']));

    await owner.run(async ({ set }) => (await set.open('A/词')).claim('theirs'));
    const seen = await guest.run(async ({ set }) => {
      const named = await set.open('A/词');
      const seen = [[...named], await named.claim('theirs'), await named.claim('claimed')];
      named.clear();
      named.add('deleted');
      await named.flush();
      named.add('added');
      named.delete('deleted');
      await named.flush();
      return seen;
    });
    expect(seen).toEqual([['theirs'], false, true]);
    expect(await owner.run(async ({ set }) => [...(await set.open('A/词'))])).toEqual(['added']);
  });

  it('opens the folder while the owner is stopped, and hands it back', async () => {
    await owner.close();
    await guest.mq.publish('q', 'meanwhile', { attempts: Infinity });
    await owner.boot({ dir, queues });
    await consume();
    await guest.mq.request('q', 'after');
    expect(owner.notes).toEqual(['meanwhile', 'after']);
  });

  it('is served as the command too', async () => {
    const cwd = releaseFolder(guestVersion);
    const { bin } = JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8'));
    await owner.mq.publish('q', 1);
    const { stdout } = await run(
      process.execPath,
      [bin['nestjs-tiny-mq'], 'status', '--json', '--dir', dir],
      { cwd },
    );
    expect(JSON.parse(stdout)).toMatchObject([{ name: 'full' }, { name: 'q', ready: 1 }, { name: 'small' }]);
  });
});
