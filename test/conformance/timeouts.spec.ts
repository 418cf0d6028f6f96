import { expect, it } from '@jest/globals';
import { NEVER } from 'rxjs';
import { aborted, gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

eachBackend('timeouts', ({ boot }) => {
  it('aborts the signal and fails the attempt at timeoutMs', async () => {
    const { mq, seen } = await boot({ queueDefaults: { timeoutMs: 10, attempts: 1 } });
    const reason = gate<unknown>();
    mq.consume('promise', ({ signal }) => aborted(signal).then(reason.open));
    mq.consume('observable', () => NEVER);
    await mq.publish('promise', 1);
    await mq.publish('observable', 1);
    expect(await reason.opened).toMatchObject({ code: 'HANDLER_TIMEOUT' });
    await seen('dead', 2);
    await mq.idle();
    expect(await mq.list('promise', 'dead')).toMatchObject([{ error: { name: 'HandlerTimeoutError' } }]);
  });

  it('keeps the slot and the message of a handler that ignores its signal, and names it', async () => {
    const { mq, logs, seen } = await boot();
    const release = gate();
    const starts: unknown[] = [];
    const stubborn = ({ data, attempt }: { data: unknown; attempt: number }) => {
      starts.push(data);
      return attempt === 1 && data !== 'other' ? release.opened : undefined;
    };
    mq.consume('narrow', stubborn, { timeoutMs: 10, attempts: 1 });
    mq.consume('wide', stubborn, { timeoutMs: 10, concurrency: 4, backoff: { delayMs: 0 } });
    await mq.publish('narrow', 'narrow');
    await mq.publish('narrow', 'other');
    await mq.publish('wide', 'wide');
    await until(() => logs.filter((line) => /stubborn\) is still running/.test(line)).length === 2);
    expect(starts.sort()).toEqual(['narrow', 'wide']);
    release.open();
    await seen('completed', 2);
    expect(starts.sort()).toEqual(['narrow', 'other', 'wide', 'wide']);
  });

  it('fails a whole batch at timeoutMs, and frees the slot of an Observable that never ends', async () => {
    const { mq, seen, eventsOf } = await boot();
    const options = { batch: { size: 2, waitMs: 60_000 }, timeoutMs: 20, attempts: 1 };
    mq.consume('early', () => NEVER, options);
    mq.consume('late', ([{ signal }]) => aborted(signal).then(() => NEVER), options);
    for (const queue of ['early', 'late']) await mq.publishMany(queue, [{ data: 1 }, { data: 2 }]);
    await seen('dead', 4);
    await mq.idle();
    for (const { error } of eventsOf('dead')) expect(error).toMatchObject({ code: 'HANDLER_TIMEOUT' });
  }, 5000);

  it.each([undefined, { size: 2, waitMs: 0 }])(
    'frees the slot, the message and its group at abandonMs, with batch %j',
    async (batch) => {
      const { mq, logs, seen, events } = await boot();
      const late = gate<string>();
      const options = { timeoutMs: 10, abandonMs: 10, backoff: () => 0, batch };
      const hangs = ({ data, attempt }) => data === 0 && attempt === 1;
      mq.consume('q', (given) => ([given].flat().some(hangs) ? late.opened : 'done'), options);
      await mq.publishMany(
        'q',
        [0, 1].map((data) => ({ data, group: 'g' })),
      );
      await seen('completed', 2);
      late.open('late');
      await mq.idle();
      expect(events.map((event) => 'result' in event && event.result)).toEqual([false, 'done', 'done']);
      expect(await mq.queues()).toMatchObject([{ stuck: 0, running: 0 }]);
      expect(logs.join()).toContain('loses its slot');
    },
  );

  it('does not abandon a handler that has ended in time', async () => {
    const { mq, logs, seen } = await boot({ queueDefaults: { timeoutMs: 1, abandonMs: 50, attempts: 1 } });
    mq.consume('prompt', ({ signal }) => aborted(signal));
    await mq.publish('prompt', 1);
    await seen('dead');
    // Its timer is set later, so it fires after any that the first handler has left behind.
    mq.consume('stubborn', () => new Promise(() => {}));
    await mq.publish('stubborn', 1);
    const abandoned = () => logs.filter((line) => line.includes('loses its slot'));
    await until(() => abandoned().length > 0);
    expect(abandoned()).toEqual([expect.stringContaining('stubborn')]);
  });

  it('names abandonMs in the warning about a stuck handler', async () => {
    const { mq, logs } = await boot({ shutdown: { drainMs: 0, graceMs: 0 } });
    mq.consume('q', () => new Promise(() => {}), { timeoutMs: 1 });
    await mq.publish('q', 1);
    await until(() => logs.some((line) => line.includes('still running')));
    expect(logs.find((line) => line.includes('still running'))).toContain('abandonMs');
  });
});
