import { expect, it } from '@jest/globals';
import type { Engine } from '../../lib/engine/engine.js';
import { ENGINE } from '../../lib/nest/tokens.js';
import { range } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { items } from '../support/messages.js';

const large = (count: number) => range(count).map((i) => ({ data: `${i}`.repeat(2_200_000) }));

eachBackend('listing', ({ boot }) => {
  it('gives as many messages as were asked for, however large or many they are', async () => {
    const { mq } = await boot({ queues: { large: {}, many: {} } });
    await Promise.all([mq.publishMany('large', large(5)), mq.publishMany('many', items(2100))]);
    const digits = async (offset: number) =>
      (await mq.list<string>('large', 'ready', { offset, limit: 3 })).map(({ data }) => data[0]).join('');
    expect([await digits(0), await digits(3), await digits(6)]).toEqual(['012', '34', '']);
    const many = await mq.list('many', 'ready', { offset: 50, limit: Infinity });
    expect(many.map(({ data }) => data)).toEqual(range(2100).slice(50));
  });

  it.each([
    ['4 MiB', () => large(4), 2],
    ['1,000 messages', () => items(1100), 1000],
  ])('reads no more than %s ahead of the command or the dashboard', async (_, messages, read) => {
    const { app, mq } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', messages());
    const admin = app.get<Engine>(ENGINE).queues.admin('q');
    let purged: Promise<number> | undefined;
    expect(await admin.list('ready', 0, 2000, () => (purged ??= mq.purge('q')))).toHaveLength(read);
  });
});
