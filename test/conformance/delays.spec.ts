import { expect, it } from '@jest/globals';
import { eachBackend } from '../support/backends.js';
import { DAY, HOUR } from '../support/messages.js';

const latest = { dedupeKey: 'k', dedupe: 'latest' } as const;

eachBackend('delays', ({ boot, persistent }) => {
  it('starts a delayed message no sooner than it is due', async () => {
    const { mq, seen } = await boot();
    const starts = new Map<unknown, number>();
    mq.consume('q', ({ data }) => void starts.set(data, Date.now()));
    const now = Date.now();
    const far = await mq.publish('q', 'far', { delayMs: 40 * DAY });
    await mq.publish('q', 'at', { at: new Date(now + 80) });
    await mq.publish('q', 'delay', { delayMs: 40 });
    await mq.publish('q', 'past', { at: new Date(0) });
    await seen('completed', 3);
    await mq.idle();
    expect([...starts.keys()].sort()).toEqual(['at', 'delay', 'past']);
    expect(starts.get('at')).toBeGreaterThanOrEqual(now + 80);
    expect(starts.get('delay')).toBeGreaterThanOrEqual(now + 40);
    const info = await mq.get('q', far.id);
    expect(info).toMatchObject({ state: 'delayed' });
    expect(info!.dueAt).toBeGreaterThanOrEqual(now + 40 * DAY);
  });

  it('starts higher priorities first, in publish order within one', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const priorities = [0, -1000, 1000, 5, undefined, 5, -1];
    for (const [i, priority] of priorities.entries()) await mq.publish('q', i, { priority });
    const order = [2, 3, 5, 0, 4, 6, 1];
    expect((await mq.list('q', 'ready')).map(({ data }) => data)).toEqual(order);
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    await mq.idle();
    expect(seen).toEqual(order);
  });

  it('promotes one delayed message or all, and keeps the order of a group', async () => {
    const { mq } = await boot();
    const handled: unknown[] = [];
    mq.consume('q', ({ data }) => void handled.push(data), 4);
    const later = (data: string, group?: string) => mq.publish('q', data, { delayMs: HOUR, group });
    const [, second, alone] = [await later('first', 'g'), await later('second', 'g'), await later('alone')];
    await mq.publish('q', 'negative', { delayMs: -5 });
    await mq.idle();
    expect([await mq.promote('q', second.id), await mq.promote('q', alone.id)]).toEqual([1, 1]);
    await mq.idle();
    expect(handled).toEqual(['negative', 'alone']);
    expect([await mq.promote('q', alone.id), await mq.promote('q')]).toEqual([0, 1]);
    await mq.idle();
    expect(handled.slice(2)).toEqual(['first', 'second']);
  });

  if (persistent) {
    it('keeps delays, priorities and keys across a restart', async () => {
      const first = await boot({ queues: { q: {} } });
      const at = new Date(Date.now() + DAY);
      await first.mq.publish('q', 'late', { at });
      await first.mq.publish('q', 'old', latest);
      await first.mq.publish('q', 'urgent', { priority: 9 });
      await first.mq.publish('q', 'new', latest);
      await first.app.close();

      const { mq } = await boot({ queues: { q: {} } });
      expect((await mq.publish('q', 'twin', { dedupeKey: 'k' })).duplicate).toBe(true);
      expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'urgent', priority: 9 }, { data: 'new' }]);
      const [late] = await mq.list('q', 'delayed');
      expect(late).toMatchObject({ data: 'late', dueAt: at.getTime() });
    });
  }
});
