import { expect, it } from '@jest/globals';
import { Injectable, UseGuards } from '@nestjs/common';
import { AsyncLocalStorage } from 'node:async_hooks';
import { NEVER, of } from 'rxjs';
import { type Middleware, QueueConsumer } from '../../lib/index.js';
import { gate } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

eachBackend('middleware', ({ boot }) => {
  it("carries the caller's context to every kind of handler, and to no other call", async () => {
    const cls = new AsyncLocalStorage<string | undefined>();
    const calls: string[] = [];
    const middleware: Middleware = {
      publish(call, next) {
        calls.push(`${call.kind} ${call.name} ${call.count} ${JSON.stringify(call.headers)}`);
        call.headers.requestId = cls.getStore();
        return next();
      },
      handle: (call, next) => cls.run(call.messages[0].headers.requestId, next),
    };
    const { mq, topics } = await boot({ middleware: [middleware] });
    const seen: string[] = [];
    const note = ({ data, headers }) => void seen.push(`${data} ${cls.getStore()} ${Object.keys(headers)}`);
    mq.consume('q', note);
    topics.subscribe('t', note);
    topics.subscribe('t', note, { durable: 'd' });
    await cls.run('a', () => mq.publish('q', 1));
    await cls.run('b', () => mq.publishMany('q', [{ data: 2 }, { data: 3, headers: { requestId: 'own' } }]));
    await cls.run('c', () => mq.request('q', 4, { headers: { requestId: undefined } }));
    await cls.run('d', () => topics.publish('t', 5));
    await mq.publish('q', 6);
    await mq.idle();
    expect(seen.sort()).toEqual([
      ...['1 a', '2 b', '3 own', '4 c', '5 d', '5 d'].map((line) => `${line} requestId`),
      '6 undefined ',
    ]);
    expect(calls).toEqual(['queue q 1 {}', 'queue q 2 {}', 'queue q 1 {}', 'topic t 1 {}', 'queue q 1 {}']);
  });

  it('calls no other method of a middleware', async () => {
    class Breaker implements Middleware {
      isOpen = false;
      open() {
        this.isOpen = true;
      }
      handle = (_call, next) => (this.isOpen ? 'refused' : next());
    }
    const { mq } = await boot({ middleware: [new Breaker()] });
    mq.consume('q', () => 'handled');
    expect(await mq.request('q', 1)).toBe('handled');
  });

  it('runs the first outermost, and makes what it returns or throws the outcome', async () => {
    const order: string[] = [];
    const layer = (name: string): Middleware => ({
      async handle({ kind, name: queue, handler, messages }, next) {
        order.push(`${name} ${kind} ${queue} ${handler} ${messages.length}`);
        if (messages[0].data === 'veto') throw new Error('vetoed');
        return `${name}(${await next().catch((error) => error.message)})`;
      },
    });
    const { mq } = await boot({ middleware: [layer('a'), layer('b')], queueDefaults: { attempts: 1 } });
    mq.consume('q', function work({ data }) {
      if (data === 'throw') throw new Error('thrown');
      return of('first', 'last');
    });
    expect(await mq.request('q', 1)).toBe('a(b(last))');
    expect(order).toEqual(['a queue q consume("q", work) 1', 'b queue q consume("q", work) 1']);
    expect(await mq.request('q', 'throw')).toBe('a(b(thrown))');
    await expect(mq.request('q', 'veto')).rejects.toThrow('vetoed');
  });

  it('sees a whole batch, and lets an Observable end at the timeout', async () => {
    const ended = gate<unknown>();
    const handle = (call, next) => next().finally(() => ended.open(call.messages.map(({ data }) => data)));
    const { mq } = await boot({ middleware: [{ handle }] });
    mq.consume('q', () => NEVER, { batch: { size: 2, waitMs: 60_000 }, timeoutMs: 10, attempts: 1 });
    await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
    expect(await ended.opened).toEqual([1, 2]);
  });

  it("is outside guards, and sees a guard's refusal, which stays final", async () => {
    @Injectable()
    class Guarded {
      @QueueConsumer('q')
      @UseGuards({ canActivate: () => false })
      run() {}
    }
    const errors: string[] = [];
    const handle = (_, next) => next().catch((error) => Promise.reject((errors.push(error.name), error)));
    const { mq, seen } = await boot({ middleware: [{ handle }] }, { providers: [Guarded] });
    await mq.publish('q', 1);
    await seen('dead');
    expect(errors).toEqual(['ForbiddenException']);
  });

  it('neither hides the result of a publish nor drops a message in silence', async () => {
    let publish: Middleware['publish'] = (_, next) => void next();
    const middleware = [{ publish: (call, next) => publish!(call, next) }];
    const { mq } = await boot({ middleware, queues: { q: {} } });
    expect(await mq.publish('q', 1)).toEqual({ id: '1', duplicate: false });
    await expect(mq.publish('typo', 1)).rejects.toMatchObject({ code: 'UNKNOWN_QUEUE' });
    publish = (call) => (call.headers.id = 'a result, but not of next()');
    await expect(mq.publish('q', 2)).rejects.toThrow('did not call next()');
    publish = (call, next) => ((call.headers.n = 5 as never), next());
    await expect(mq.publish('q', 3)).rejects.toThrow('call.headers["n"] is 5');
    expect((await mq.stats('q')).ready).toBe(1);
  });

  it('copies the payload before a middleware that waits, and follows a handler whose next() is not returned', async () => {
    const middleware: Middleware[] = [
      { publish: (_, next) => Promise.resolve().then(next), handle: (_, next) => void next() },
      { handle: async (_, next) => void next() },
    ];
    const { mq } = await boot({ middleware, queueDefaults: { attempts: 1 } });
    mq.consume<{ n: number }>('q', async ({ data }) => {
      await new Promise(setImmediate);
      throw new Error(`n is ${data.n}`);
    });
    const reused = { n: 1 };
    const answer = mq.request('q', reused);
    reused.n++;
    await expect(answer).rejects.toThrow('n is 1');
  });

  it("lends no publisher's context to a timeout, an event or a watcher", async () => {
    const cls = new AsyncLocalStorage<string>();
    const { mq, seen } = await boot({ queues: { q: { timeoutMs: 5, attempts: 1 } } });
    const stores = new Set<unknown>();
    const note = () => void stores.add(cls.getStore());
    mq.events.subscribe(note);
    mq.watch('q', (await mq.publish('q', 1)).id).subscribe(note);
    await cls.run('alice', async () => {
      mq.consume(
        'q',
        ({ signal }) => new Promise((end) => signal.addEventListener('abort', () => end(note()))),
      );
      await mq.publish('q', 2);
    });
    await seen('dead', 2);
    expect([...stores]).toEqual([undefined]);
  });

  it('leaves out an undefined header without middleware too', async () => {
    const { mq, topics } = await boot({ queues: { q: {} } });
    const headers = { kept: 'yes', gone: undefined };
    const messages = topics.subscribe('t');
    await topics.publish('t', 1, { headers });
    const { id } = await mq.publish('q', 1, { headers });
    expect(Object.keys((await mq.get('q', id))!.headers)).toEqual(['kept']);
    expect(Object.keys((await messages.next()).value.headers)).toEqual(['kept']);
  });
});
