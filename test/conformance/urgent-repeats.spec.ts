import { expect, it } from '@jest/globals';
import { gate } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { openQueue } from '../support/open-queue.js';

const latest = { dedupeKey: 'k', dedupe: 'latest' } as const;

eachBackend("the priority of a repeat with 'latest'", ({ boot, persistent }) => {
  it.each([
    ['moves its message up', { ...latest, priority: 9 }, ['new', 'high', 'first', 'last', 'low']],
    ['moves it down, also to 0', { ...latest, priority: 0 }, ['high', 'first', 'last', 'new', 'low']],
    ['stays if the repeat gives none', latest, ['high', 'first', 'new', 'last', 'low']],
    ["is ignored without 'latest'", { dedupeKey: 'k', priority: 9 }, ['high', 'first', 'old', 'last', 'low']],
  ])('%s', async (_, repeat, expected) => {
    let { app, mq } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', [
      { data: 'high', priority: 5 },
      { data: 'first', priority: 3 },
      { data: 'old', priority: 3, dedupeKey: 'k' },
      { data: 'last', priority: 3 },
      { data: 'low' },
    ]);
    await mq.publish('q', 'new', repeat);
    expect((await mq.list('q', 'ready')).map(({ data }) => data)).toEqual(expected);
    if (persistent) ({ app, mq } = await app.close().then(() => boot()));
    const order: unknown[] = [];
    mq.consume('q', ({ data }) => void order.push(data));
    await mq.idle().then(() => app.close());
    expect(order).toEqual(expected);
  });

  it.each(['running', 'delayed'])('holds for the next run of a %s message', async (state) => {
    const { mq } = await boot({ queues: { q: {} } });
    const [started, finish] = [gate(), gate()];
    const order: unknown[] = [];
    const { id } = await mq.publish('q', 'old', { ...latest, delayMs: state === 'delayed' ? 3_600_000 : 0 });
    if (state === 'delayed') await mq.publish('q', 'busy');
    mq.consume('q', ({ data }) => (order.push(data), started.open(), finish.opened));
    await started.opened;
    await mq.publish('q', 'other', { priority: 5 });
    await mq.publish('q', 'new', { ...latest, priority: 9 });
    expect(await mq.get('q', id)).toMatchObject({ state, priority: 9 });
    await mq.promote('q');
    finish.open();
    await mq.idle();
    expect(order.slice(1)).toEqual(['new', 'other']);
  });
});

it('takes back the priority of a repeat that a full disk refuses', async () => {
  const { disk, mq, commit } = await openQueue();
  await mq.publishMany('q', [{ data: 'first' }, { data: 'old', ...latest }]);
  disk.full = true;
  await expect(mq.publish('q', 'new', { ...latest, priority: 9 })).rejects.toMatchObject({ code: 'STORAGE' });
  disk.full = false;
  await commit();
  for (const each of [mq, (await openQueue(disk.after('kill'))).mq]) {
    expect((await each.list('q', 'ready')).map(({ data }) => data)).toEqual(['first', 'old']);
  }
});
