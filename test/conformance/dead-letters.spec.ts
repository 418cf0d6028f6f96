import { expect, it } from '@jest/globals';
import { type DeadLetter, PermanentError, type QueueMessage, type StepMessage } from '../../lib/index.js';
import { aborted, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { holdingFirst } from '../support/messages.js';

const die = () => {
  throw new PermanentError('no');
};

eachBackend('dead letters', ({ boot, persistent }) => {
  const queues = { q: { deadLetter: 'alerts', backoff: () => 0 }, alerts: {} };
  const letters = async (mq, queue = 'alerts'): Promise<DeadLetter[]> =>
    (await mq.list(queue, 'ready')).map(({ data }) => data);

  it('publishes one for each death, and leaves the original to be retried', async () => {
    const { app, mq, seen } = await boot({ queues });
    const data = { at: new Date(5), $mq: 1 };
    const headers = { trace: 't' };
    const { id } = await mq.publish('q', data, { headers, group: 'g', priority: 3, dedupeKey: 'k' });
    mq.consume('q', (message: QueueMessage<{ at?: Date }>) => {
      delete message.data.at;
      throw new TypeError(`try ${message.attempt}`);
    });
    await seen('dead');
    expect(await mq.retryDead('q', id)).toBe(1);
    await seen('dead', 2);
    const later = persistent ? (await app.close().then(() => boot({ queues }))).mq : mq;

    const { error, state } = (await later.get('q', id))!;
    expect([state, error!.message]).toEqual(['dead', 'try 3']);
    const letter = { queue: 'q', id, data, error, reason: 'failed', attempt: 3, group: 'g' };
    const found = await later.list('alerts', 'ready');
    expect(found.map((m) => [m.headers, m.group, m.priority, m.dedupeKey])).toEqual(
      range(2).map(() => [headers, undefined, 0, undefined]),
    );
    expect(found[1].data).toEqual(letter);
  });

  it.each([undefined, null, 'text', { $mq: 'Date' }, [1n]])('carries the data %p', async (data) => {
    const { mq, seen } = await boot({ queues });
    mq.consume('q', die);
    const { id } = await mq.publish('q', data);
    await seen('dead');
    const error = expect.objectContaining({ code: 'PERMANENT' });
    expect(await letters(mq)).toEqual([{ queue: 'q', id, data, error, reason: 'failed', attempt: 1 }]);
  });

  it('tells of a timeout, of one message of a batch, and of a death that is not kept', async () => {
    const { mq, seen } = await boot({ queueDefaults: { deadLetter: 'alerts', attempts: 1 }, queues });
    mq.consume('slow', ({ signal }) => aborted(signal), { timeoutMs: 1 });
    mq.consume('many', (batch) => batch[1].fail(new Error()), { batch: { size: 2, waitMs: 10_000 } });
    mq.consume('unkept', die, { keepDeadMs: 0 });
    await Promise.all([mq.publish('slow', 1), mq.publishMany('many', [{ data: 2 }, { data: 3 }])]);
    await mq.publish('unkept', 4);
    await seen('dead', 3);
    const told = (await letters(mq)).map(({ queue, data }) => `${queue} ${data}`);
    expect(told.sort()).toEqual(['many 3', 'slow 1', 'unkept 4']);
  });

  it('tells nothing of a cancel, or of a failure of data that has been replaced', async () => {
    const { mq, seen } = await boot({ queues });
    const { handler, started, release } = holdingFirst(({ data }) => data === 'old' && die());
    mq.consume('q', handler);
    await mq.publish('q', 'old', { dedupeKey: 'k' });
    await started;
    await mq.cancel('q', (await mq.publish('q', 'other')).id);
    await mq.publish('q', 'new', { dedupeKey: 'k', dedupe: 'latest' });
    release();
    await mq.idle();
    await seen('completed');
    expect(await letters(mq)).toEqual([]);
  });

  it.each([{ plain: '$dead %1' }, new Map([[1, 2n]])])(
    'tells of a parent that dies of its parts, with %p',
    async (data) => {
      const [name, group] = ['a "\\:%词', 'g\n\ud800 "'];
      const queues = { [name]: { deadLetter: 'a:b' }, 'a:b': {}, part: {} };
      const first = await boot({ queues });
      let { mq } = first;
      const parts = [{ queue: 'part', data: 1 }];
      const { id } = await mq.publish(name, data, { parts, group, headers: { trace: 't' } });
      // As the command does, this application knows nothing of the parent's options.
      if (persistent)
        ({ mq } = await first.app.close().then(() => boot({ queues: { part: {}, [name]: {}, 'a:b': {} } })));
      await mq.purge('part');
      const { error, attempt } = (await mq.get(name, id))!;
      const found = (await mq.list('a:b', 'ready')).map(({ data, headers }) => [data, headers]);
      expect(found).toEqual([
        [{ queue: name, id, data, error, reason: 'failed', attempt, group }, { trace: 't' }],
      ]);
    },
  );

  it("goes by the consumer's option for such a parent, though its queue is paused", async () => {
    const { mq } = await boot({ queues: { whole: {}, part: {}, alerts: {} } });
    await mq.publish('whole', 1, { parts: [{ queue: 'part', data: 2 }] });
    await mq.pause('whole');
    mq.consume('whole', () => {}, { deadLetter: 'alerts' });
    await mq.purge('part');
    expect(await letters(mq)).toMatchObject([{ queue: 'whole', data: 1 }]);
  });

  it('works with parts, steps and limits: a part dies, tells, is retried, and its parent runs', async () => {
    const { mq, seen } = await boot({ queueDefaults: { deadLetter: 'alerts' }, queues: { alerts: {} } });
    const happened: string[] = [];
    let [running, most, mended] = [0, 0, false];
    const embed = async ({ data, step }: StepMessage) => {
      most = Math.max(most, ++running);
      await step('fetch', () => mq.stats('embed').then(() => happened.push(`fetch ${data}`)));
      running--;
      await step('store', () => (data === 2 && !mended ? die() : happened.push(`store ${data}`)));
    };
    mq.consume('embed', embed, { concurrency: 4, perGroup: { concurrency: 2 } });
    mq.consume('assemble', ({ parts }) => happened.push(`assemble ${parts!.completed}`));
    const parts = range(4).map((data) => ({ queue: 'embed', data, group: 'tenant' }));
    const { id } = await mq.publish('assemble', 'doc', { parts });
    await until(async () => (await mq.get('assemble', id))!.state === 'dead');
    const told = await letters(mq);
    expect(told).toMatchObject([
      { queue: 'embed', data: 2, group: 'tenant' },
      { queue: 'assemble', id, data: 'doc' },
    ]);
    expect([happened.splice(0).length, most]).toEqual([7, 2]);

    mended = true;
    await mq.retryDead(told[0].queue, told[0].id);
    await seen('completed', 5);
    expect([happened, await letters(mq)]).toEqual([['store 2', 'assemble 4'], told]);
  });

  it('is refused neither by maxSize nor for its size or depth', async () => {
    const alerts = { maxSize: 1, whenFull: 'reject' as const };
    const { mq, seen } = await boot({ queues: { ...queues, alerts }, maxPayloadBytes: 400 });
    const payloads = ['x'.repeat(398), range(199).reduce<unknown>((inner) => [inner], 0)];
    await mq.publish('alerts', { data: 'full' });
    mq.consume('q', die);
    for (const data of payloads) await mq.publish('q', data);
    await seen('dead', 2);
    expect((await letters(mq)).map(({ data }) => data)).toEqual(['full', ...payloads]);
  });

  it('spares the target of the default, and follows a line of queues', async () => {
    const { mq, seen } = await boot({
      queueDefaults: { deadLetter: 'last' },
      queues: { ...queues, last: {} },
    });
    for (const queue of ['q', 'alerts', 'last']) mq.consume(queue, die);
    await mq.publish('q', new Date(1));
    await seen('dead', 3);
    await mq.idle();
    expect(await mq.list('last', 'dead')).toMatchObject([
      { data: { queue: 'alerts', data: { queue: 'q', data: new Date(1) } } },
    ]);
  });

  it.each([
    [{ queues: { q: { deadLetter: 'typo' } } }, 'Queue "q" has the deadLetter "typo", which is not declared'],
    [{ queues: { q: {} }, queueDefaults: { deadLetter: 'typo' } }, '"typo", which is not declared'],
    [{ queues: { q: { deadLetter: 'q' } } }, 'a cycle: "q" to "q"'],
    [{ queues: { a: { deadLetter: 'b' }, b: {} }, queueDefaults: { deadLetter: 'a' } }, '"a" to "b" to "a"'],
    [{ queues: { q: { deadLetter: '' } } }, 'deadLetter'],
  ])('fails the boot with %j', async (options, error) => {
    await expect(boot(options)).rejects.toThrow(error);
  });

  it('refuses the same after the boot, and the removal of a target', async () => {
    const { mq } = await boot({ queues });
    expect(() => mq.consume('new', die, { deadLetter: 'typo' })).toThrow('not declared');
    expect(() => mq.consume('alerts', die, { deadLetter: 'q' })).toThrow('a cycle');
    await expect(mq.removeQueue('alerts')).rejects.toThrow('it is the deadLetter of "q"');
    await mq.removeQueue('q');
    await mq.removeQueue('alerts');
    expect(await mq.queues()).toEqual([]);
  });
});
