import { expect, it } from '@jest/globals';
import { PermanentError } from '../../lib/index.js';
import { until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('batches', ({ boot }) => {
  it('hands over full batches at once, and the rest after waitMs', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publishMany('q', items(7));
    const batches: unknown[][] = [];
    const batch = { size: 3, waitMs: 300 };
    mq.consume('q', (messages) => void batches.push(messages.map(({ data }) => data)), { batch });
    await mq.idle();
    expect(batches).toEqual([[0, 1, 2], [3, 4, 5], [6]]);
  });

  it('fails one message of a batch with fail(), and all with a throw', async () => {
    const { mq, eventsOf } = await boot();
    mq.consume<number>(
      'q',
      (messages) => {
        if (messages[0].data === 3) throw new Error('all');
        const { fail } = messages[1];
        fail(new PermanentError('one'));
      },
      { batch: { size: 3, waitMs: HOUR }, attempts: 1 },
    );
    await mq.publishMany('q', items(6));
    await until(async () => (await mq.stats('q')).dead === 4);
    await mq.idle();
    const dead = (await mq.list('q', 'dead')).map(({ data, error }) => `${data} ${error!.message}`);
    expect(dead.sort()).toEqual(['1 one', '3 all', '4 all', '5 all']);
    expect(eventsOf('completed')).toHaveLength(2);
  });
});
