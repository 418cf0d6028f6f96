import { expect, it } from '@jest/globals';
import type { Engine } from '../../lib/engine/engine.js';
import { ENGINE } from '../../lib/nest/tokens.js';
import { eachBackend } from '../support/backends.js';

eachBackend('a settlement', (backend) => {
  /** Consumes `from` as a worker would, and ends each message with two publishes to `to`. */
  async function relay(ending, before?) {
    const booted = await backend.boot({ queues: { from: {}, to: { maxSize: 1, whenFull: 'reject' } } });
    const { id } = await booted.mq.publish('from', 'cause', { dedupeKey: 'k' });
    const engine = booted.app.get<Engine>(ENGINE);
    const draft = (data) => ({ payload: JSON.stringify(data), meta: { headers: { of: id } } });
    const publishes = ['a', 'b'].map((data) => ({ queue: 'to', draft: draft(data) }));
    let runs = 0;
    const worker = {
      pool: undefined,
      condemn: () => {},
      async run([lease], dispatcher) {
        if (runs++ === 0) await before?.(booted);
        lease.ended = true;
        lease.settle({ ...ending, publishes }, undefined);
        dispatcher.free([lease], worker);
      },
    };
    const stop = engine.queues.get('from').consume(worker as never);
    await booted.mq.idle();
    await stop();
    const published = await booted.mq.list('to', 'ready');
    return { runs, id, published: published.map(({ data, headers }) => [data, headers.of]) };
  }

  it.each([
    { type: 'completed', result: 1 },
    { type: 'dead', error: new Error('no'), reason: 'failed' },
  ])('publishes with a $type message, past any maxSize', async (ending) => {
    const { id, published } = await relay(ending);
    expect(published).toEqual([
      ['a', id],
      ['b', id],
    ]);
  });

  it('publishes nothing for a run that newer data has superseded', async () => {
    const { runs, published } = await relay({ type: 'completed' }, async ({ mq }) => {
      await mq.publish('from', 'newer', { dedupeKey: 'k', dedupe: 'latest' });
    });
    expect([runs, published.length]).toEqual([2, 2]);
  });
});
