import { describe, expect, it, jest } from '@jest/globals';
import { Controller, Global, Inject, Injectable, Module, Post, Sse } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  fileBackend,
  memoryBackend,
  MqService,
  PersistentSetService,
  PubSubService,
  QueueConsumer,
  type QueueMessage,
  Subscribe,
  TinyMqModule,
  type TopicMessage,
} from '../../lib/index.js';
import { aborted, boot, cleanUp, compile, gate, range, tempDir, until } from '../support/app.js';

const onDisk = () => fileBackend({ dir: tempDir(), lockTimeoutMs: 0 });

function moduleOf(metadata: Parameters<typeof Module>[0], global = false) {
  class SomeModule {}
  Module(metadata)(SomeModule);
  if (global) Global()(SomeModule);
  return SomeModule;
}

describe('booting', () => {
  it("starts no handler before every module's bootstrap hook has ended", async () => {
    const backend = onDisk();
    const first = await boot({ backend, queues: { q: {} } });
    await first.mq.publish('q', 1);
    await first.app.close();

    const order: string[] = [];
    const slow = (name: string) => ({
      provide: name,
      useValue: { onApplicationBootstrap: () => sleep(20).then(() => order.push(name)) },
    });
    @Injectable()
    class Consumer {
      @QueueConsumer('q')
      handle() {
        order.push('handler');
      }
    }
    const imports = [
      moduleOf({ providers: [Consumer, slow('feature')] }),
      moduleOf({ providers: [slow('global')] }, true),
    ];
    const { mq } = await boot({ backend }, { imports, providers: [slow('root')] });
    await mq.idle();
    expect(order).toEqual(['global', 'feature', 'root', 'handler']);
  });

  it('delivers what a constructor or any hook publishes, even past a bound', async () => {
    const seen: unknown[] = [];
    @Injectable()
    class Early {
      constructor(
        private readonly mq: MqService,
        private readonly topics: PubSubService,
      ) {
        void this.publish('constructor');
      }
      onModuleInit = () => this.publish('init');
      onApplicationBootstrap = () => this.publish('bootstrap');
      publish(data: string) {
        return Promise.all([this.mq.publish('q', data), this.topics.publish('t', data)]);
      }
    }
    @Injectable()
    class Handlers {
      @QueueConsumer('q', { maxSize: 1 })
      @Subscribe('t', { buffer: 1, stallMs: Infinity })
      handle({ data }: QueueMessage | TopicMessage) {
        seen.push(data);
      }
    }
    const root = TinyMqModule.forRoot({ backend: onDisk() });
    const { mq } = await boot(null, {
      imports: [moduleOf({ providers: [Early] }, true), root],
      providers: [Handlers],
    });
    await mq.idle();
    expect(seen.sort()).toEqual(['bootstrap', 'bootstrap', 'constructor', 'constructor', 'init', 'init']);
  });

  it('says that idle() and request() need init(), and frees the folder without it', async () => {
    const backend = onDisk();
    const { mq, app } = await compile({ backend, queues: { q: {} } });
    const refusal = { code: 'NOT_INITIALIZED', message: expect.stringContaining('app.init()') };
    await expect(mq.idle()).rejects.toMatchObject(refusal);
    await expect(mq.request('q', 1)).rejects.toMatchObject(refusal);
    await mq.publish('q', 2);
    await app.close();
    expect(await (await boot({ backend, queues: { q: {} } })).mq.list('q', 'ready')).toMatchObject([
      { data: 2 },
    ]);
  });

  it('holds a start() made during the boot until the boot has ended', async () => {
    const { mq, app, events } = await compile({ autoStart: false });
    mq.consume('q', () => {});
    await mq.start();
    await mq.publish('q', 1);
    expect(await mq.stats('q')).toMatchObject({ ready: 1 });
    await app.init();
    await mq.idle();
    expect(events).toMatchObject([{ type: 'completed' }]);
  });

  it('keeps two applications in one process apart', async () => {
    const [a, b] = [
      await boot({ backend: onDisk() }),
      await boot({ backend: memoryBackend(), queues: { q: {} } }),
    ];
    const seen: unknown[] = [];
    a.mq.consume('q', ({ data }) => void seen.push(data));
    a.topics.subscribe('t', ({ data }) => void seen.push(data));
    await Promise.all([b.mq.publish('q', 'b'), b.topics.publish('t', 'b'), b.set.claim('b')]);
    await b.app.close();
    await a.mq.publish('q', 'a');
    await a.mq.idle();
    expect([seen, a.set.size]).toEqual([['a'], 0]);
  });
});

describe('closing', () => {
  const layouts = ['root', 'feature', 'global'].flatMap((place) => [
    [place, 'before'],
    [place, 'after'],
  ]);
  it.each(layouts)(
    'drains before a database in a %s module, imported %s ours, closes',
    async (place, order) => {
      const steps: string[] = [];
      @Injectable()
      class Database {
        onModuleDestroy = () => steps.push('destroy');
        onApplicationShutdown = () => steps.push('shutdown');
        @QueueConsumer('q')
        @Subscribe('t')
        async use() {
          steps.push(await sleep(5, 'handled'));
        }
      }
      const imports: never[] = [TinyMqModule.forRoot({ backend: onDisk() }) as never];
      const host = moduleOf({ providers: place === 'root' ? [] : [Database] }, place === 'global') as never;
      imports.splice(order === 'before' ? 0 : 1, 0, host);
      const { mq, topics, app } = await boot(null, {
        imports,
        providers: place === 'root' ? [Database] : [],
      });
      await Promise.all(range(2).flatMap((i) => [mq.publish('q', i), topics.publish('t', i)]));
      await app.close();
      expect(steps).toEqual([...range(4).map(() => 'handled'), 'destroy', 'shutdown']);
    },
  );

  it('lets a handler publish and use sets, and every shutdown hook too', async () => {
    const backend = onDisk();
    @Injectable()
    class Late {
      constructor(
        private readonly mq: MqService,
        private readonly set: PersistentSetService,
      ) {}
      onModuleDestroy = () => this.note('destroy');
      onApplicationShutdown = () => this.note('shutdown');
      @QueueConsumer('q')
      async handle({ data }: QueueMessage<string>) {
        await sleep(5);
        if (data === 'first') await this.note('follow-up');
      }
      note(what: string) {
        this.set.add(what);
        return this.mq.publish('q', what);
      }
    }
    const imports = [moduleOf({ providers: [Late] }, true), TinyMqModule.forRoot({ backend })];
    const first = await boot(null, { imports });
    await first.mq.publish('q', 'first');
    await first.app.close();
    expect(first.eventsOf('completed')).toHaveLength(2);

    const { mq, set } = await boot({ backend, queues: { q: {} } });
    expect([...set].sort()).toEqual(['destroy', 'follow-up', 'shutdown']);
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'destroy' }, { data: 'shutdown' }]);
  });

  it('starts nothing after drainMs, and gives running handlers their grace', async () => {
    const { mq, app, eventsOf, logs } = await boot({ shutdown: { drainMs: 0, graceMs: Infinity } });
    const release = gate();
    mq.consume('q', () => release.opened);
    await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
    const closed = app.close();
    await until(() =>
      mq.request('q', 0, { signal: AbortSignal.abort() }).catch(({ code }) => code === 'CLOSED'),
    );
    release.open();
    await closed;
    expect(eventsOf('completed')).toHaveLength(1);
    expect(logs).toEqual([expect.stringContaining('abandoned 1 unfinished')]);
  });

  it('aborts what outlasts the grace, and does not wait for a handler that never ends', async () => {
    const { mq, topics, app, eventsOf } = await boot({
      backend: onDisk(),
      shutdown: { drainMs: 5, graceMs: 5 },
    });
    const reasons: Promise<unknown>[] = [];
    const stuck = ({ signal }: { signal: AbortSignal }) => new Promise(() => reasons.push(aborted(signal)));
    const consumer = mq.consume('q', stuck);
    topics.subscribe('t', stuck);
    await Promise.all([
      mq.publish('q', 1),
      topics.publish('t', 1),
      topics.publish('t', 2),
      topics.publish('t', 3),
    ]);
    await until(() => reasons.length === 2);
    await Promise.all([mq.idle(), consumer.stop(), app.close(), app.close()]);
    expect(await Promise.all(reasons)).toMatchObject([{ code: 'CLOSED' }, { code: 'CLOSED' }]);
    expect(eventsOf('dropped')).toMatchObject([{ topic: 't', count: 2 }]);
  });

  it('leaves no timer that would warn of a stuck handler after the close', async () => {
    const first = await boot({ shutdown: { drainMs: 0, graceMs: 0 } });
    const started = gate();
    first.mq.consume('closed', () => new Promise(() => started.open()));
    await Promise.all([first.mq.publish('closed', 1), started.opened]);
    await first.app.close();

    // This warning's timer is set later, so the other would have fired before it.
    const second = await boot({ queues: { open: { timeoutMs: 1, attempts: 1 } } });
    const release = gate();
    second.mq.consume('open', () => release.opened);
    await second.mq.publish('open', 1);
    await until(() => second.logs.some((line) => line.includes('"open" after its signal aborted')));
    release.open();
    expect([...first.logs, ...second.logs].join()).not.toContain('"closed" after its signal aborted');
  });

  it('does not wait for delayed or paused messages', async () => {
    const { mq, app, events } = await boot({ shutdown: { drainMs: Infinity, graceMs: Infinity } });
    for (const queue of ['delayed', 'paused']) mq.consume(queue, () => {});
    await mq.pause('paused');
    await Promise.all([mq.publish('paused', 1), mq.publish('delayed', 1, { delayMs: 3_600_000 })]);
    await app.close();
    expect(events).toEqual([]);
  });

  it('refuses, on the memory backend, a message that nothing would handle', async () => {
    let outcome: unknown;
    const late = {
      provide: 'late',
      inject: [MqService],
      useFactory: (mq: MqService) => ({
        onModuleDestroy: () => mq.publish('q', 1).catch((error) => (outcome = error)),
      }),
    };
    const { app } = await boot({ queues: { q: {} } }, { providers: [late] });
    await app.close();
    expect(outcome).toMatchObject({ code: 'CLOSED', message: expect.stringContaining('memoryBackend()') });
  });

  it('counts as dropped what a shutdown hook publishes to a live subscriber', async () => {
    const late = { provide: 'late', useValue: { onModuleDestroy: () => topics.publish('t', 1) } };
    const { app, topics, logs, eventsOf } = await boot({}, { providers: [late] });
    const subscription = topics.subscribe('t', () => {});
    const iterator = topics.subscribe('t');
    await app.close();
    expect([subscription.dropped, eventsOf('dropped').length]).toEqual([1, 1]);
    expect(logs).toEqual([
      expect.stringMatching(/because the application is closing .*\. Make it durable\.$/),
    ]);
    expect((await iterator.next()).done).toBe(true);
  });

  it('says that it is closed, not that the queue has a consumer', async () => {
    const { app, mq } = await boot();
    mq.consume('q', () => {});
    await app.close();
    expect(() => mq.consume('q', () => {})).toThrow('is closed');
  });

  it('gives ClosedError afterwards', async () => {
    const { mq, topics, set, app } = await boot({ backend: onDisk(), queues: { q: {} } });
    await app.close();
    const calls = [
      () => mq.publish('q', 1),
      () => mq.stats('q'),
      () => mq.consume('other', () => {}),
      () => mq.idle(),
      () => mq.start(),
      () => topics.publish('t', 1),
      () => topics.subscribe('t'),
      () => topics.observe('t'),
      () => set.add('a'),
      () => set.open('other'),
    ];
    for (const call of calls) await expect((async () => call())()).rejects.toMatchObject({ code: 'CLOSED' });
  });

  it('ends an open SSE response, and stores what a request in flight publishes', async () => {
    const [entered, drained] = [gate(), gate()];
    @Controller()
    class Web {
      constructor(
        @Inject(PubSubService) private readonly topics: PubSubService,
        @Inject(MqService) private readonly mq: MqService,
      ) {}
      beforeApplicationShutdown = drained.open;
      @Sse('events')
      events() {
        return this.topics.observe('t');
      }
      @Post()
      async slow() {
        entered.open();
        await drained.opened;
        return this.mq.publish('q', 'in flight');
      }
    }
    const options = { backend: onDisk(), queues: { q: {} } };
    const module = await Test.createTestingModule({
      imports: [TinyMqModule.forRoot(options)],
      controllers: [Web],
    }).compile();
    const app = module.createNestApplication();
    await app.listen(0, '127.0.0.1');
    const [url, headers] = [await app.getUrl(), { connection: 'close' }];
    const stream = fetch(`${url}/events`, { headers });
    const beat = setInterval(() => void app.get(PubSubService).publish('t', 'hello'), 5);
    const body = (await stream.finally(() => clearInterval(beat))).text();
    const posted = fetch(url, { method: 'POST', headers });
    await entered.opened;
    await app.get(PubSubService).publish('t', 'last');
    await app.close();
    expect(await body).toContain('data: last');
    expect((await posted).status).toBe(201);
    expect((await (await boot(options)).mq.stats('q')).ready).toBe(1);
  });
});

describe("under Jest's fake timers", () => {
  function fakeTimers() {
    jest.useFakeTimers();
    cleanUp(() => jest.useRealTimers());
  }

  it.each([memoryBackend, onDisk])('publish, idle and close finish (%p)', async (backend) => {
    fakeTimers();
    const { mq, topics, set, app } = await boot({ backend: backend(), shutdown: { drainMs: 5, graceMs: 5 } });
    mq.consume('q', ({ data }) => topics.publish('t', data), 8);
    mq.consume('batched', () => {}, { batch: { size: 2, waitMs: 100 } });
    mq.consume('stuck', () => new Promise(() => {}));
    topics.subscribe('t', ({ data }) => set.add(`${data}`));
    await Promise.all(range(3000).map((i) => mq.publish('q', i)));
    await mq.publish('batched', 1);
    await mq.idle();
    expect(set.size).toBe(3000);
    await mq.publish('stuck', 1);
    await app.close();
  });

  it('a timer made before the globals change again is still cancelled', async () => {
    fakeTimers();
    const fake = { clearTimeout };
    const { mq, app } = await boot({ queues: { q: {} } });
    await mq.publish('q', 1, { delayMs: 5000 });
    Object.assign(globalThis, { clearTimeout: () => {} });
    await app.close();
    Object.assign(globalThis, fake);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('a delay of 40 days does not fire early, and fires soon after the machine wakes', async () => {
    fakeTimers();
    const { mq, events } = await boot();
    mq.consume('q', () => {});
    await mq.publish('q', 1, { delayMs: 40 * 86_400_000 });
    const after = async (sleptMs: number) => {
      jest.setSystemTime(Date.now() + sleptMs);
      jest.advanceTimersByTime(1000);
      await mq.idle();
      return events.length;
    };
    expect([await after(0), await after(40 * 86_400_000 - 3000), await after(3_600_000)]).toEqual([0, 0, 1]);
  });

  it.each([3_600_000, -3_600_000])(
    'a clock stepped by %d ms moves no timeout or rate limit',
    async (step) => {
      fakeTimers();
      const { mq } = await boot();
      const signals: AbortSignal[] = [];
      const options = { concurrency: 2, attempts: 1, timeoutMs: 5000, rateLimit: { max: 1, perMs: 5000 } };
      mq.consume('q', ({ signal }) => signals.push(signal) === 1 && aborted(signal), options);
      await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
      jest.setSystemTime(Date.now() + step);
      jest.advanceTimersByTime(4999);
      await mq.resume('q');
      expect(signals.map((signal) => signal.aborted)).toEqual([false]);
      jest.advanceTimersByTime(1);
      await mq.idle();
      expect(signals.map((signal) => signal.aborted)).toEqual([true, false]);
    },
  );
});
