import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

const dataOf = (messages: { data: unknown }[]) => messages.map(({ data }) => data);

eachBackend('retention', ({ boot }) => {
  it('reports progress while running, and keeps the result for keepCompletedMs', async () => {
    const { mq } = await boot();
    const release = gate();
    const handler = async ({ progress }: { progress(value: unknown): void }) => {
      progress({ done: 1n });
      await release.opened;
      return new Date(7);
    };
    mq.consume('kept', handler, { keepCompletedMs: HOUR });
    mq.consume('plain', () => 1);
    const [kept, plain] = [await mq.publish('kept', 'x'), await mq.publish('plain', 'x')];
    await until(async () => (await mq.get('kept', kept.id))?.progress);
    expect(await mq.get('kept', kept.id)).toMatchObject({
      state: 'running',
      attempt: 1,
      progress: { done: 1n },
    });
    release.open();
    await mq.idle();
    expect(await mq.get('kept', kept.id)).toMatchObject({
      state: 'completed',
      data: 'x',
      result: new Date(7),
    });
    expect(await mq.list('kept', 'completed')).toMatchObject([{ id: kept.id, attempt: 1 }]);
    expect(await mq.get('plain', plain.id)).toBeUndefined();
  });

  it('completes a message whose result cannot be kept, and says so', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume('q', () => () => {}, { keepCompletedMs: HOUR });
    const { id } = await mq.publish('q', 1);
    await mq.idle();
    expect(await mq.get('q', id)).toMatchObject({ state: 'completed' });
    expect(eventsOf('error')).toMatchObject([{ error: { code: 'INVALID_PAYLOAD' } }]);
  });

  it('forgets finished messages once their time is up', async () => {
    const { mq, eventsOf } = await boot({
      queueDefaults: { keepDeadMs: 20, keepCompletedMs: 20, attempts: 1 },
    });
    mq.consume('q', ({ data }) => (data ? Promise.reject(1) : 1));
    const ids = await mq.publishMany('q', items(2));
    await mq.idle();
    for (const { id } of ids) await until(async () => (await mq.get('q', id)) === undefined);
    expect(eventsOf('dead')).toHaveLength(1);
    expect((await mq.stats('q')).dead).toBe(0);
  });

  it('keeps the last maxCompleted and maxDead', async () => {
    const { mq } = await boot();
    const handle = ({ data }) => (data % 2 ? Promise.reject(new PermanentError('odd')) : data);
    mq.consume('q', handle, { maxCompleted: 2, maxDead: 3 });
    await mq.publishMany('q', items(12));
    await mq.idle();
    expect(dataOf(await mq.list('q', 'completed'))).toEqual([8, 10]);
    expect(dataOf(await mq.list('q', 'dead'))).toEqual([7, 9, 11]);
  });

  it('keeps nothing past keepCompletedMs, nor with a maxDead of 0', async () => {
    const { mq } = await boot();
    const handle = ({ data }) => (data ? Promise.reject(new PermanentError('no')) : data);
    mq.consume('q', handle, { maxCompleted: 5, keepCompletedMs: 20, maxDead: 0 });
    await mq.request('q', 0);
    await expect(mq.request('q', 1)).rejects.toThrow('no');
    await until(async () => (await mq.list('q', 'completed')).length === 0);
    expect(await mq.list('q', 'dead')).toEqual([]);
  });
});
