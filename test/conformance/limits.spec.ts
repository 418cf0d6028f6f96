import { expect, it } from '@jest/globals';
import { PermanentError, type QueueOptions, RetryLater } from '../../lib/index.js';
import { Side } from '../differential/side.js';
import { cleanUp } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR } from '../support/messages.js';

eachBackend('limits', ({ fresh, persistent }) => {
  /** A consumer on a clock that stands still, whose handlers wait to be ended. A payload's letter is its group. */
  async function open(options: QueueOptions, backend = fresh(), clockAhead = 0) {
    const side = await Side.open(backend, { concurrency: 50, backoff: () => 1000, ...options });
    cleanUp(() => side.close());
    await side.advance(clockAhead);
    const { mq } = side;
    const started: unknown[] = [];
    const handle = side.handlerOf('q');
    const note = (given) => {
      const messages = [given].flat();
      started.push(messages.map(({ data }) => data).join('+'));
      return handle(given);
    };
    mq.consume('q', note, side.options);
    const callOf = (data: string) => side.running('q').find(({ messages }) => messages[0].data === data)!;
    /** Does something, and gives what has started since the last time. */
    const after = async (action?: unknown) => {
      await action;
      await side.quiet();
      return started.splice(0).join(' ');
    };
    return {
      mq,
      side,
      after,
      callOf,
      publish: (names: string, more = {}) =>
        after(
          mq.publishMany(
            'q',
            names.split(' ').map((data) => ({ data, group: /^[a-z]/.exec(data)?.[0], ...more })),
          ),
        ),
      advance: (ms: number) => after(side.advance(ms)),
      end(data: string, error?: Error) {
        const [call] = side.running('q').splice(side.running('q').indexOf(callOf(data)), 1);
        return after(error ? call.reject(error) : call.resolve(undefined));
      },
      async restart(next = options) {
        const ahead = side.clock.now() - Side.START;
        await side.close();
        return open(next, backend, ahead);
      },
    };
  }
  const itIfStored = persistent ? it : () => {};

  it('cap the calls of a handler at totalConcurrency, and count one that outlasts its timeout', async () => {
    const q = await open({ totalConcurrency: 2, timeoutMs: HOUR, attempts: 1 });
    expect(await q.publish('1 2 3 4 5')).toBe('1 2');
    expect(await q.end('1')).toBe('3');
    expect(await q.advance(HOUR)).toBe('');
    expect(await q.end('2')).toBe('4');
  });

  it('let no setConcurrency exceed totalConcurrency', async () => {
    const q = await open({ concurrency: 1, totalConcurrency: 3 });
    expect([await q.publish('1 2 3 4 5'), await q.after(q.mq.setConcurrency('q', 9))]).toEqual(['1', '2 3']);
  });

  it('apply to a durable subscription', async () => {
    const { side, after, advance } = await open({});
    const { topics } = side.app;
    const options = { durable: 'audit', totalConcurrency: 2, rateLimit: { max: 3, perMs: HOUR } };
    topics.subscribe('t', side.handlerOf('audit'), options);
    const calls = side.running('audit');
    for (const data of [1, 2, 3, 4, 5]) await after(topics.publish('t', data));
    const endAll = () => calls.splice(0).map((call) => (call.resolve(undefined), call.messages[0].data));
    const rounds = [endAll(), await after().then(endAll), await after().then(endAll)];
    expect([...rounds, await advance(HOUR).then(endAll)]).toEqual([[1, 2], [3], [], [4, 5]]);
  });

  it("run a group's messages side by side and in order, while groups take turns", async () => {
    const q = await open({ concurrency: 4, perGroup: { concurrency: 3 } });
    expect(await q.publish('a1 a2 a3 a4 a5 b1 b2')).toBe('a1 b1 a2 b2');
    expect([await q.end('b1'), await q.end('b2'), await q.end('a2')]).toEqual(['a3', '', 'a4']);
    expect(await q.mq.stats('q', { group: 'a' })).toEqual({
      ready: 1,
      delayed: 0,
      running: 3,
      dead: 0,
      paused: false,
    });
  });

  it('let a delayed or retrying message hold up its group only in strict order', async () => {
    const q = await open({ perGroup: { concurrency: 2 } });
    await q.mq.setGroupLimits('q', 's', { concurrency: 1 });
    expect([await q.publish('a1 s1', { delayMs: 500 }), await q.publish('a2 a3 a4 a5 s2')]).toEqual([
      '',
      'a2 a3',
    ]);
    expect(await q.end('a2', new Error('again'))).toBe('a4');
    expect(await q.advance(1000)).toBe('s1');
    expect([await q.end('a3'), await q.end('a4'), await q.end('a1')]).toEqual(['a1', 'a2', 'a5']);
  });

  it('never start a retry beside its own aborted handler', async () => {
    const q = await open({ perGroup: { concurrency: 3 }, timeoutMs: HOUR });
    await q.publish('a1');
    expect([await q.advance(HOUR + 1000), await q.publish('a2 a3 a4')]).toEqual(['', 'a2 a3']);
    expect(await q.end('a1')).toBe('a1');
  });

  it('let no such retry hold up a group that has since left strict order', async () => {
    const q = await open({ timeoutMs: HOUR });
    expect([await q.publish('a1 a2'), await q.advance(HOUR + 1000)]).toEqual(['a1', '']);
    expect(await q.after(q.mq.setGroupLimits('q', 'a', { concurrency: 2 }))).toBe('a2');
    expect(await q.end('a1')).toBe('a1');
  });

  it("let no such retry hold up its group, if it fell due in the group's wait while no slot was free", async () => {
    const perGroup = { concurrency: 3, rateLimit: { max: 1, perMs: HOUR + 5000 } };
    const q = await open({ concurrency: 2, perGroup, timeoutMs: HOUR });
    expect([await q.publish('a1 a2'), await q.advance(10_000), await q.publish('1')]).toEqual([
      'a1',
      '',
      '1',
    ]);
    expect([await q.advance(HOUR - 1), await q.end('1')]).toEqual(['', 'a2']);
  });

  it('let a retry keep its turn if it fell due before others of its group timed out', async () => {
    const q = await open({ concurrency: 2, perGroup: { concurrency: 3 }, timeoutMs: HOUR });
    expect([await q.publish('a1 a2 a3'), await q.publish('1')]).toEqual(['a1 a2', '']);
    expect([await q.end('a1', new Error('Again')), await q.advance(HOUR)]).toEqual(['a3', '']);
    expect(await q.end('a2')).toBe('a1');
  });

  it('start at most max in any perMs, for the queue and for each group', async () => {
    const q = await open({
      rateLimit: { max: 5, perMs: HOUR },
      perGroup: { concurrency: 9, rateLimit: { max: 2, perMs: 60_000 } },
    });
    expect([await q.publish('a1'), await q.advance(50_000), await q.publish('a2 a3 a4 b1')]).toEqual([
      'a1',
      '',
      'a2 b1',
    ]);
    expect([await q.advance(9999), await q.advance(1), await q.advance(49_999)]).toEqual(['', 'a3', '']);
    expect([await q.advance(1), await q.publish('1 2 3')]).toEqual(['a4', '']);
    expect([await q.advance(HOUR - 110_000), await q.advance(50_000)]).toEqual(['1', '2 3']);
  });

  it('put a group whose wait ends while no slot is free behind what is ready by then', async () => {
    const q = await open({ concurrency: 1, perGroup: { rateLimit: { max: 1, perMs: 3000 } } });
    expect([await q.publish('a1 1 2'), await q.end('a1', new Error('Again'))]).toEqual(['a1', '1']);
    await q.advance(5000);
    expect([await q.end('1'), await q.end('2')]).toEqual(['2', 'a1']);
  });

  it("count a group's wait until both its hold and its rate limit have ended", async () => {
    const q = await open({ concurrency: 1, perGroup: { rateLimit: { max: 1, perMs: 3000 } } });
    const hold = (ms: number) => new RetryLater(ms, { wholeGroup: true });
    expect([await q.publish('a1 1 2'), await q.end('a1', hold(2000))]).toEqual(['a1', '1']);
    await q.advance(5000);
    expect([await q.end('1'), await q.end('2')]).toEqual(['2', 'a1']);
  });

  it('let a group whose wait is over take its turn when it gets a message', async () => {
    const q = await open({ concurrency: 1, perGroup: { rateLimit: { max: 1, perMs: 3000 } } });
    expect([await q.publish('a1 a2 1'), await q.end('a1'), await q.advance(5000)]).toEqual(['a1', '1', '']);
    await q.publish('a3 2');
    expect([await q.end('1'), await q.end('a2')]).toEqual(['a2', '2']);
  });

  it('let no such group go on for new data alone', async () => {
    const q = await open({ concurrency: 1, perGroup: { rateLimit: { max: 1, perMs: 3000 } } });
    await q.publish('a1').then(() => q.publish('a2', { dedupeKey: 'k' }));
    expect([await q.publish('1 2'), await q.end('a1'), await q.advance(5000)]).toEqual(['', '1', '']);
    await q.publish('a3', { dedupeKey: 'k', dedupe: 'latest' });
    expect([await q.end('1'), await q.end('2')]).toEqual(['2', 'a3']);
  });

  it('send a parent to the back if it had to wait for its part in their group', async () => {
    const q = await open({ concurrency: 1 });
    const parts = [{ queue: 'q', data: 'a1', group: 'a' }];
    expect(await q.after(q.mq.publish('q', 'a0', { group: 'a', parts }))).toBe('a1');
    expect([await q.publish('1'), await q.end('a1'), await q.end('1')]).toEqual(['', '1', 'a0']);
  });

  it('err towards fewer starts where a large max is rounded', async () => {
    const q = await open({ concurrency: 200, rateLimit: { max: 70, perMs: 100_000 } });
    for (let i = 0; i < 70; i++) await q.publish(`${i}`).then(() => q.advance(100));
    await q.publish(Array.from({ length: 70 }, (_, i) => `${100 + i}`).join(' '));
    const count = async (ms: number) => (await q.advance(ms)).split(' ').filter(Boolean).length;
    // The first fifty are kept exactly. The rest are free within a fiftieth of perMs after their time.
    expect([await count(92_999), await count(1), await count(4800)]).toEqual([0, 1, 48]);
    expect(await count(2100)).toBe(21);
  });

  itIfStored('count starts across a restart, and apply new limits at once', async () => {
    const limits = (max: number) => ({
      rateLimit: { max: 2 * max, perMs: HOUR },
      perGroup: { concurrency: 9, rateLimit: { max, perMs: HOUR } },
    });
    let q = await open(limits(2));
    expect(await q.publish('a1 a2 a3 a4 1 2')).toBe('a1 1 2 a2');
    expect(await q.publish('3')).toBe('');
    for (const data of ['a1', '1', '2', 'a2']) await q.end(data);
    q = await q.restart();
    expect(await q.after()).toBe('');
    q = await q.restart(limits(3));
    expect((await q.after()).split(' ').sort()).toEqual(['3', 'a3']);
  });

  itIfStored("apply a deploy's perGroup to the groups that wait", async () => {
    let q = await open({});
    await q.publish('a1', { delayMs: HOUR });
    expect(await q.publish('a2 a3 a4')).toBe('');
    q = await q.restart({ perGroup: { concurrency: 2 } });
    expect([await q.after(), await q.after(q.mq.pause('q')), await q.end('a2'), await q.end('a3')]).toEqual([
      'a2 a3',
      '',
      '',
      '',
    ]);
    q = await q.restart({});
    expect([await q.after(q.mq.resume('q')), await q.advance(HOUR), await q.end('a1')]).toEqual([
      '',
      'a1',
      'a4',
    ]);
  });

  it('give one group its own, field by field, and take them back', async () => {
    let q = await open({ perGroup: { rateLimit: { max: 4, perMs: HOUR } } });
    await q.mq.setGroupLimits('q', 'a', { concurrency: 2 });
    if (persistent) q = await q.restart();
    expect(await q.publish('a1 a2 a3 a4 a5 a6 b1 b2')).toBe('a1 b1 a2');
    expect(await q.after(q.mq.setGroupLimits('q', 'a', { concurrency: 9 }))).toBe('a3 a4');
    await q.mq.setGroupLimits('q', 'a', undefined);
    expect([await q.advance(HOUR), await q.end('a1'), await q.end('a2'), await q.end('a3')]).toEqual([
      '',
      '',
      '',
      '',
    ]);
    expect(await q.end('a4')).toBe('a5');
  });

  it('pause, count and purge one group', async () => {
    let q = await open({});
    await q.publish('a0').then(() => q.end('a0', new PermanentError('no')));
    await q.mq.pause('q', { group: 'a' });
    if (persistent) q = await q.restart();
    expect([await q.publish('a1 a2 b1 b2 1'), await q.publish('a3 b3', { delayMs: HOUR })]).toEqual([
      'b1 1',
      '',
    ]);
    expect(await q.mq.stats('q', { group: 'a' })).toEqual({
      ready: 2,
      delayed: 1,
      running: 0,
      dead: 1,
      paused: true,
    });
    expect(await q.mq.stats('q')).toMatchObject({ ready: 3, paused: false });
    expect([await q.mq.purge('q', { group: 'b' }), await q.end('b1')]).toEqual([2, '']);
    expect(await q.after(q.mq.resume('q', { group: 'a' }))).toBe('a1');
  });

  it('hold only the group of a RetryLater with wholeGroup, visibly, until its time or a resume', async () => {
    let q = await open({ perGroup: { concurrency: 2 } });
    const refusal = new RetryLater(5000, { wholeGroup: true, cause: new Error('429') });
    await q.publish('a1 b1 1');
    const heldUntil = q.side.clock.now() + 5000;
    for (const data of ['a1', 'b1', '1']) await q.end(data, refusal);
    if (persistent) q = await q.restart();
    expect(await q.publish('a2 b2 c1 2')).toBe('c1 2');
    expect(await q.mq.stats('q', { group: 'a' })).toMatchObject({ ready: 1, delayed: 1, heldUntil });
    expect(await q.mq.stats('q')).not.toHaveProperty('heldUntil');
    expect((await q.mq.list('q', 'delayed'))[0].lastError).toMatchObject({ cause: { message: '429' } });
    expect([await q.after(q.mq.resume('q', { group: 'b' })), await q.advance(4999)]).toEqual(['b2', '']);
    expect((await q.advance(1)).split(' ').sort()).toEqual(['1', 'a1', 'a2', 'b1']);
    expect(await q.mq.stats('q', { group: 'a' })).not.toHaveProperty('heldUntil');
  });

  it("show a queue's hold in stats, queues() and the boot's log, and end it at a resume", async () => {
    let q = await open({});
    await q.publish('1').then(() => q.end('1', new RetryLater(HOUR, { wholeQueue: true })));
    const heldUntil = q.side.clock.now() + HOUR;
    if (persistent) q = await q.restart();
    if (persistent)
      expect(q.side.app.infos[0]).toContain(`"q" is held until ${new Date(heldUntil).toISOString()}`);
    const listed = async () => (await q.mq.queues()).find(({ name }) => name === 'q');
    expect([await q.mq.stats('q'), await listed()]).toMatchObject([{ heldUntil }, { heldUntil }]);
    expect([await q.publish('2'), await q.after(q.mq.resume('q'))]).toEqual(['', '2']);
    expect(await listed()).not.toHaveProperty('heldUntil');
  });

  it.each([
    ['its queue', '1 2 3', { wholeQueue: true }, ['1', '2']],
    ['its group', 'a1 a2 a3', { wholeGroup: true }, ['a1', 'a2']],
    ['a group in strict order', 's1 s2', { wholeGroup: true }, ['s1', 's1']],
  ])('send a message that is refused twice in a row behind %s', async (_, names, hold, expected) => {
    const q = await open({ concurrency: 1, perGroup: { concurrency: 2 } });
    await q.mq.setGroupLimits('q', 's', { concurrency: 1 });
    const [first, ...rest] = names.split(' ');
    await q.publish(first, { priority: 5 }).then(() => q.publish(rest.join(' ')));
    const refuse = () => q.end(first, new RetryLater(1000, hold)).then(() => q.advance(1000));
    expect([await refuse(), await refuse()]).toEqual(expected);
  });

  it('tell a handler its group, its attempts and how often it was put off', async () => {
    let q = await open({ attempts: 7 });
    await q.publish('1').then(() => q.publish('a1', { attempts: Infinity }));
    expect(q.callOf('1').messages[0]).toMatchObject({ group: undefined, maxAttempts: 7, postponed: 0 });
    for (const error of [new RetryLater(1000), new Error('no'), new RetryLater(1000)]) {
      await q.advance(1000).then(() => q.end('a1', error));
    }
    if (persistent) q = await q.restart();
    await q.advance(1000);
    expect(q.callOf('a1').messages[0]).toMatchObject({
      group: 'a',
      maxAttempts: Infinity,
      attempt: 2,
      postponed: 2,
    });
  });

  it('count a batch as one call, and each of its messages for its group', async () => {
    const q = await open({
      totalConcurrency: 2,
      perGroup: { concurrency: 4 },
      batch: { size: 3, waitMs: 1000 },
    });
    expect([await q.publish('a1 a2 a3 a4 a5'), await q.advance(1000)]).toEqual(['a1+a2+a3', 'a4']);
    expect([await q.publish('1 2 3'), await q.end('a4')]).toEqual(['', '1+2+3']);
  });

  it('count a batch against the rate limit when it starts, not while it fills', async () => {
    const q = await open({ rateLimit: { max: 2, perMs: 60_000 }, batch: { size: 3, waitMs: 50_000 } });
    expect([await q.publish('1 2'), await q.advance(50_000), await q.publish('3 4')]).toEqual([
      '',
      '1+2',
      '',
    ]);
    expect([await q.advance(59_999), await q.advance(1)]).toEqual(['', '3+4']);
  });

  it('leave nothing of a group once its window and its hold have passed', async () => {
    const q = await open({ perGroup: { rateLimit: { max: 9, perMs: 60_000 } } });
    await q.publish('a1').then(() => q.end('a1', new RetryLater(1000, { wholeGroup: true })));
    await q.advance(1000).then(() => q.end('a1'));
    await q.mq.pause('q', { group: 'b' }).then(() => q.mq.resume('q', { group: 'b' }));
    expect(await q.side.storedOf('q')).not.toEqual([]);
    await q.advance(60_000);
    expect(await q.side.storedOf('q')).toEqual([]);
  });

  it('go with their queue', async () => {
    const q = await open({ rateLimit: { max: 1, perMs: HOUR } });
    const consume = () => q.mq.consume('r', () => {}, { rateLimit: { max: 1, perMs: HOUR } });
    const first = consume();
    await q.mq.request('r', 1);
    await q.mq.pause('r', { group: 'a' });
    await first.stop().then(() => q.mq.removeQueue('r'));
    consume();
    await expect(q.mq.request('r', 2, { group: 'a' })).resolves.toBeUndefined();
  });
});
