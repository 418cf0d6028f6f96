import { expect, it } from '@jest/globals';
import { Phase } from '../../lib/backend/backend.js';
import { type MessageInfo, PermanentError, RetryLater, type StepMessage } from '../../lib/index.js';
import { aborted, gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const backoff = () => 0;
const codeOf = (error) => error.code;

/** Steps that note each time they run, and have their name as the result unless they are given work. */
function noting() {
  const ran: string[] = [];
  const run = ({ step }: StepMessage, name: string, work: () => unknown = () => name) =>
    step(name, () => (ran.push(name), work()));
  return { ran, run };
}

eachBackend('steps', ({ boot, persistent, local }) => {
  it('runs each once over retries, a death and a restart, and gives every run the same copy', async () => {
    const options = { queues: { q: { backoff, attempts: 2, keepCompletedMs: Infinity } } };
    const booted = await boot(options);
    let { mq, seen } = booted;
    const { ran, run } = noting();
    const odd = 'b: \ud800%';
    const results: unknown[] = [];
    let tries = 0;
    const handler = async (message: StepMessage) => {
      const first = Object(await run(message, 'z', () => ({ at: new Date(1), url: new URL('a:b') })));
      results.push({ ...first }, await run(message, odd, () => {}));
      first.at = 'changed';
      if (++tries === 1) throw new RetryLater(1);
      await run(message, '__proto__', () => (tries < 4 ? Promise.reject(new Error()) : null));
    };
    mq.consume('q', handler);
    const { id } = await mq.publish('q', 1);
    await seen('dead');
    if (persistent) {
      ({ mq, seen } = await booted.app.close().then(() => boot(options)));
      mq.consume('q', handler);
    }
    expect(await mq.list('q', 'dead')).toMatchObject([{ steps: ['z', odd] }]);
    await mq.retryDead('q');
    await seen('completed');

    expect(ran).toEqual(['z', odd, '__proto__', '__proto__', '__proto__']);
    expect(results).toEqual(range(4).flatMap(() => [{ at: new Date(1), url: 'a:b' }, undefined]));
    expect(await mq.get('q', id)).not.toHaveProperty('steps');
  });

  it('shows them to get and watch, and keeps those of messages apart', async () => {
    const { mq } = await boot();
    const [go, done] = [gate(), gate()];
    mq.consume<string>(
      'q',
      async (message) => {
        const { data, step, progress } = { ...message };
        await go.opened;
        progress(await step('same', () => data));
        progress(await step(data, () => data + data));
        await done.opened;
      },
      2,
    );
    const [a, b] = await mq.publishMany('q', [{ data: 'a', dedupeKey: 'same' }, { data: 'b' }]);
    let last!: MessageInfo;
    mq.watch('q', a.id).subscribe((info) => (last = info));
    await until(() => last);
    expect(last).not.toHaveProperty('steps');
    go.open();
    await until(async () => last.progress === 'aa' && (await mq.get('q', b.id))!.progress === 'bb');
    expect([last.steps, (await mq.get('q', b.id))!.steps]).toEqual([
      ['same', 'a'],
      ['same', 'b'],
    ]);
    done.open();
    await until(() => last.state === 'completed');
    expect(last).not.toHaveProperty('steps');
  });

  it('stores a step that runs beside one that fails, before the retry', async () => {
    const { mq } = await boot();
    const { ran, run } = noting();
    const failed = gate();
    const handler = (message: StepMessage) =>
      Promise.all([
        run(message, 'slow', () => failed.opened.then(() => mq.stats('q')).then(() => 'late')),
        run(message, 'quick', () => message.attempt > 1 || Promise.reject(new Error())),
      ]).finally(failed.open);
    mq.consume('q', handler, { backoff });
    expect(await mq.request('q', 1)).toEqual(['late', true]);
    expect(ran).toEqual(['slow', 'quick', 'quick']);
  });

  it.each<[string, (step: StepMessage['step']) => unknown]>([
    ['"a" is refused. Its name is used twice', (step) => Promise.all([step('a', Date), step('a', Date)])],
    ['"fn" is refused. data.f is a function', (step) => step('fn', () => ({ f: () => {} }))],
    ['"big" is refused. The payload is larger', (step) => step('big', () => 'x'.repeat(100))],
    [
      `"b" is refused. The message's results are larger`,
      async (step) => [await step('a', () => 'é'.repeat(40)), await step('b', () => 'x'.repeat(17))],
    ],
    ['"" is refused. Its name', (step) => step('', Date)],
    ['"a" is refused. Its function', (step) => step('a', Promise.resolve() as never)],
  ])('dies at once of: Step %s', async (message, misuse) => {
    const { mq, seen } = await boot({ maxPayloadBytes: 100 });
    mq.consume('q', ({ step }) => misuse(step));
    await mq.publish('q', 1);
    await seen('dead');
    const error = { code: 'PERMANENT', message: expect.stringContaining(`Step ${message}`) };
    expect(await mq.list('q', 'dead')).toMatchObject([{ attempt: 1, error }]);
  });

  it('counts earlier attempts towards both limits', async () => {
    const { mq } = await boot({ maxPayloadBytes: 1000 });
    const refusals: string[] = [];
    const refused = (error) => refusals.push(error.message);
    const handler = async ({ step, attempt }: StepMessage) => {
      if (attempt === 1) {
        await Promise.all(range(9999).map((i) => step(`${i}`, () => (i ? undefined : 'x'.repeat(998)))));
        throw new Error();
      }
      await step('10,000', () => 1).catch(refused);
      await step('10,001', () => refusals.push('ran')).catch(refused);
    };
    mq.consume('q', handler, { backoff });
    await mq.request('q', 1);
    expect(refusals).toEqual([expect.stringContaining('in all'), expect.stringContaining('at most 10000')]);
  });

  it.each([
    ['a timeout', 'HANDLER_TIMEOUT'],
    ['a cancel', 'CANCELLED'],
  ])('neither stores nor starts one after %s', async (cause, code) => {
    const { mq } = await boot();
    const { ran, run } = noting();
    const [started, ended] = [gate(), gate<unknown[]>()];
    const handler = async (message: StepMessage) => {
      const late = run(message, 'late', () => (started.open(), aborted(message.signal).then(() => 1)));
      ended.open([await late.catch(codeOf), await run(message, 'next').catch(codeOf)]);
    };
    mq.consume('q', handler, { attempts: 1, timeoutMs: cause === 'a timeout' ? 200 : Infinity });
    const { id } = await mq.publish('q', 1);
    await started.opened;
    if (cause === 'a cancel') await mq.cancel('q', id);
    expect([await ended.opened, ran]).toEqual([[code, code], ['late']]);
    await mq.idle();
    expect((await mq.get('q', id))?.steps).toBeUndefined();
  });

  it('has none once the handler has returned, and none in a batch', async () => {
    const { mq } = await boot();
    let kept!: StepMessage;
    mq.consume('q', (message) => void (kept = message));
    await mq.request('q', 1);
    await expect(kept.step('late', Date)).rejects.toThrow('The attempt has ended');
    mq.consume('many', ([message]) => message['step']('a', Date), { batch: { size: 1, waitMs: 0 } });
    await expect(mq.request('many', 1)).rejects.toThrow('a batch have no steps');
  });

  it.each(['waits', 'runs'])('forgets them when newer data comes while the message %s', async (when) => {
    const { mq, seen } = await boot();
    const [waiting, replaced] = [gate(), gate()];
    const results: unknown[] = [];
    const handler = async ({ data, attempt, step }: StepMessage) => {
      if (data === 'old' && attempt === 2) await (waiting.open(), replaced.opened);
      const first = await step('first', () => (data === 'old' ? `old${attempt}` : data));
      if (data === 'old' && attempt === 1) throw new Error();
      results.push(first, await step('second', () => data));
    };
    mq.consume('q', handler, { backoff: () => (when === 'runs' ? 0 : 60_000) });
    const { id } = await mq.publish('q', 'old', { dedupeKey: 'k' });
    await (when === 'runs' ? waiting.opened : seen('retrying'));
    await mq.publish('q', 'repeat', { dedupeKey: 'k' });
    expect((await mq.get('q', id))!.steps).toEqual(['first']);
    await mq.pause('q');
    await mq.publish('q', 'new', { dedupeKey: 'k', dedupe: 'latest', delayMs: 0 });
    replaced.open();
    await mq.idle();
    expect(await mq.get('q', id)).not.toHaveProperty('steps');
    await mq.resume('q');
    await until(() => results.includes('new'));
    expect(results).toEqual([...(when === 'runs' ? ['old1', 'old'] : []), 'new', 'new']);
  });

  it('leaves nothing of them behind, however the message goes', async () => {
    const { app, mq, seen } = await boot();
    const handler = async ({ data, step }: StepMessage) => {
      await step('a', () => 1);
      if (data !== 'completes') throw data === 'waits' ? new RetryLater(60_000) : new PermanentError();
    };
    const consumer = mq.consume('q', handler, { maxDead: 1 });
    for (const data of ['completes', 'waits', 'dies', 'dies']) await mq.publish('q', data);
    await seen('dead', 2);
    await consumer.stop();
    expect([await mq.purge('q'), await mq.removeDead('q')]).toEqual([1, 1]);
    if (persistent) expect(await (await app.close().then(() => boot())).mq.queues()).toEqual([]);
  });

  it.each(['throws', 'returns', 'hangs'])(
    'goes back for free in a shutdown once its running steps are stored, though the handler %s',
    async (reaction) => {
      const options = { queues: { q: { attempts: 1 } }, shutdown: { drainMs: 0, graceMs: 60_000 } };
      const { app, mq, phase, eventsOf } = await boot(options);
      const { ran, run } = noting();
      const [first, slow, refused] = [gate(), gate(), gate<string>()];
      const handler = async (message: StepMessage) => {
        void run(message, 'slow', () => slow.opened);
        await run(message, 'first', () => first.opened);
        await run(message, 'next').catch((error) => {
          refused.open(error.code);
          if (reaction === 'throws') throw new PermanentError();
          if (reaction === 'hangs') return aborted(message.signal);
        });
      };
      mq.consume('q', handler);
      const { id } = await mq.publish('q', 1);
      await until(() => ran.length === 2);
      const closed = app.close();
      await until(() => phase() >= Phase.Finishing);
      first.open();
      expect(await refused.opened).toBe('CLOSED');
      expect((await mq.get('q', id))!.state).toBe('running');
      slow.open();
      await closed;
      expect([ran, eventsOf('completed'), eventsOf('dead')]).toEqual([['slow', 'first'], [], []]);
      if (!persistent) return;

      const next = await boot(options);
      expect(await next.mq.get('q', id)).toMatchObject({
        state: 'ready',
        attempt: 0,
        steps: ['first', 'slow'],
      });
      next.mq.consume('q', handler);
      await next.seen('completed');
      expect(ran).toEqual(['slow', 'first', 'next']);
    },
  );

  it('goes on for as long as a drain starts messages', async () => {
    const { app, mq, phase, eventsOf } = await boot({ shutdown: { drainMs: 60_000 } });
    const { ran, run } = noting();
    mq.consume('q', (message) =>
      run(message, 'first', () => until(() => phase() >= Phase.Draining)).then(() => run(message, 'next')),
    );
    await mq.publish('q', 1);
    await until(() => ran.length === 1);
    await app.close();
    expect([ran.length, eventsOf('completed').length]).toEqual(local ? [2, 1] : [1, 0]);
  });

  it('refuses a step within a step in a shutdown, without waiting for itself', async () => {
    const { app, mq, phase, eventsOf } = await boot({ shutdown: { drainMs: 0, graceMs: 60_000 } });
    const { ran, run } = noting();
    mq.consume('q', (message) =>
      run(message, 'outer', () => until(() => phase() >= Phase.Finishing).then(() => run(message, 'inner'))),
    );
    await mq.publish('q', 1);
    await until(() => ran.length === 1);
    await app.close();
    expect([ran, eventsOf('retrying').length]).toEqual([['outer'], 1]);
  });
});
