import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('the order of messages', ({ boot }) => {
  const dataOf = (infos) => infos.map(({ data }) => data);

  it('is that of publishing, however they became ready', async () => {
    const { mq } = await boot({ queues: { q: { backoff: () => 0 } } });
    await mq.publish('q', 'revived');
    const failing = mq.consume('q', () => Promise.reject(new PermanentError('no')));
    await mq.idle().then(() => failing.stop());
    await mq.publish('q', 'promoted', { delayMs: HOUR });
    await mq.publish('q', 'due', { delayMs: 1 });
    await mq.publish('q', 'retried');
    await mq.publishMany('q', items(12));
    await until(async () => (await mq.stats('q')).delayed === 1);
    await mq.promote('q');
    await mq.retryDead('q');
    const order = ['revived', 'promoted', 'due', 'retried'];
    expect(dataOf(await mq.list('q', 'ready'))).toEqual([...order, ...range(12)]);

    const started: unknown[] = [];
    mq.consume('q', ({ data, attempt }) => {
      started.push(data);
      if (data === 'retried' && attempt === 1) throw new Error('once');
    });
    await mq.idle();
    expect(started).toEqual([...order, 'retried', ...range(12)]);
  });

  it('is by priority for more that fall due together than one step makes ready', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const at = new Date(Date.now() + 300);
    await mq.pause('q');
    await mq.publishMany('q', [...items(2100, { at }), { data: 'urgent', at, priority: 1 }]);
    const started: unknown[] = [];
    mq.consume('q', ({ data }) => void started.push(data), 50);
    await mq.resume('q');
    await until(() => started.length === 2101);
    expect(started).toEqual(['urgent', ...range(2100)]);
  });

  it('is by time and then by id among the delayed, and among the finished', async () => {
    const { mq } = await boot({
      queues: { q: { keepCompletedMs: HOUR, batch: { size: 120, waitMs: HOUR } } },
    });
    await mq.publishMany('q', items(120, { at: new Date(Date.now() + HOUR) }));
    expect(dataOf(await mq.list('q', 'delayed', { limit: 120 }))).toEqual(range(120));
    await mq.promote('q');
    mq.consume('q', () => {});
    await mq.idle();
    expect(dataOf(await mq.list('q', 'completed', { limit: 120 }))).toEqual(range(120));
  });
});
