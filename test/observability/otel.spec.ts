import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Injectable, UsePipes } from '@nestjs/common';
import { context, metrics, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { CompositePropagator, W3CBaggagePropagator, W3CTraceContextPropagator } from '@opentelemetry/core';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, SimpleSpanProcessor, TracerProvider } from '@opentelemetry/sdk-trace';
import {
  type BatchMessage,
  MessageData,
  PermanentError,
  QueueConsumer,
  RetryLater,
} from '../../lib/index.js';
import { openTelemetry } from '../../lib/otel/index.js';
import { boot, cleanUp, gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const HOUR = 3_600_000;
const NO_WAIT = { drainMs: 0, graceMs: 0 };

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** Starts the real SDK, which exports to memory. */
function startSdk() {
  const [exporter, reader] = [new InMemorySpanExporter(), new Reader()];
  const spanProcessors = [new SimpleSpanProcessor({ exporter })];
  const propagators = [new W3CTraceContextPropagator(), new W3CBaggagePropagator()];
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new CompositePropagator({ propagators }));
  trace.setGlobalTracerProvider(new TracerProvider({ spanProcessors }));
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  return {
    /** Waits for `count` spans of a name. */
    async spans(name: string, count = 1) {
      const found = () => exporter.getFinishedSpans().filter((span) => span.name === name);
      await until(() => found().length >= count);
      return found();
    },
    /** The points of a metric, each as its attributes and `value`. */
    async points(name: string) {
      const { resourceMetrics, errors } = await reader.collect();
      expect(errors).toEqual([]);
      const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      const points = all.find(({ descriptor }) => descriptor.name === name)?.dataPoints ?? [];
      return points.map(({ attributes, value }) => ({ ...attributes, value }));
    },
  };
}
afterEach(() => [trace, metrics, context, propagation].forEach((api) => api.disable()));

const traced = (options = {}) => ({ middleware: [openTelemetry()], ...options });
const idOf = (span) => span.spanContext().spanId;
const parentOf = (span) => span.parentSpanContext?.spanId;
const traceOf = (span) => span.spanContext().traceId;
const linksOf = (span) => span.links.map((link) => link.context.spanId);
const exceptionsOf = (span) => span.events.map(({ attributes }) => attributes['exception.message']);

eachBackend('openTelemetry()', (backend) => {
  it("links a part, and the letter of its parent, to the parent's publish", async () => {
    const { spans } = startSdk();
    const { mq } = await backend.boot(traced({ queues: { whole: { deadLetter: 'alerts' }, alerts: {} } }));
    mq.consume('alerts', () => {});
    mq.consume('part', () => Promise.reject(new PermanentError()));
    await mq.publish('whole', 1, { parts: [{ queue: 'part', data: 2, headers: { own: 'header' } }] });
    const [[sent], [part], [letter]] = await Promise.all(
      ['send whole', 'process part', 'process alerts'].map((name) => spans(name)),
    );
    expect([linksOf(part), linksOf(letter)]).toEqual([[idOf(sent)], [idOf(sent)]]);
  });

  it("keeps every attempt in the publisher's trace, also after a restart", async () => {
    const { spans } = startSdk();
    let app = await backend.boot(traced({ queues: { q: {} } }));
    const request = trace.getTracer('test').startSpan('request');
    const { id } = await context.with(trace.setSpan(context.active(), request), () => app.mq.publish('q', 1));
    if (backend.persistent) {
      await app.app.close();
      app = await backend.boot(traced());
    }
    app.mq.consume(
      'q',
      async function send({ attempt }) {
        await Promise.resolve();
        trace.getTracer('test').startSpan('query').end();
        if (attempt === 1) throw new TypeError('No mail', { cause: new Error('Refused') });
      },
      { backoff: () => 0 },
    );

    const [failed, completed] = await spans('process q', 2);
    const [sent] = await spans('send q');
    const shared = {
      'messaging.system': 'tinymq',
      'messaging.destination.name': 'q',
      'messaging.message.id': id,
    };
    const operation = (name: string) => ({
      'messaging.operation.name': name,
      'messaging.operation.type': name,
    });
    expect([sent.kind, sent.attributes]).toEqual([SpanKind.PRODUCER, { ...shared, ...operation('send') }]);
    expect([completed.kind, completed.status.code, completed.attributes]).toEqual([
      SpanKind.CONSUMER,
      SpanStatusCode.UNSET,
      {
        ...shared,
        ...operation('process'),
        'tinymq.message.attempt': 2,
        'tinymq.handler': expect.any(String),
      },
    ]);
    expect([sent, failed, completed].map(parentOf)).toEqual([request, sent, sent].map(idOf));
    expect((await spans('query', 2)).map(parentOf)).toEqual([failed, completed].map(idOf));
    expect(completed.spanContext().traceId).toBe(request.spanContext().traceId);
    expect([failed.status.code, failed.attributes['error.type']]).toEqual([
      SpanStatusCode.ERROR,
      'TypeError',
    ]);
    expect(failed.events[0].attributes['exception.stacktrace']).toContain('Caused by: Error: Refused');
  });

  it.each([
    [60_000, true],
    [60_001, false],
  ])('after a delay or a retry of %i ms, goes on with the trace: %s', async (ms, goesOn) => {
    const { spans } = startSdk();
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now());
    cleanUp(() => now.mockRestore());
    const { mq, seen } = await backend.boot(traced());
    const tenants: unknown[] = [];
    mq.consume('q', ({ data }) => {
      tenants.push(propagation.getActiveBaggage()?.getEntry('tenant')?.value);
      if (data === 'retried' && tenants.length === 1) throw new RetryLater(ms);
    });
    const baggage = propagation.createBaggage({ tenant: { value: 'acme' } });
    await context.with(propagation.setBaggage(context.active(), baggage), () =>
      mq.publishMany('q', [{ data: 'retried' }, { data: 'delayed', delayMs: ms }]),
    );
    await seen('retrying');
    now.mockReturnValue(Date.now() + ms);
    await mq.promote('q');
    const [[sent], handled] = [await spans('send q'), await spans('process q', 3)];
    expect(handled.map((span) => traceOf(span) === traceOf(sent))).toEqual([true, goesOn, goesOn]);
    expect(handled.map(linksOf)).toEqual(range(3).map(() => [idOf(sent)]));
    expect(tenants).toEqual(['acme', 'acme', 'acme']);
  });

  it("ends a request's send once it is stored, and keeps the handler's error out of it", async () => {
    const { spans, points } = startSdk();
    const { mq } = await backend.boot(traced({ queues: { q: {} } }));
    const answer = mq.request('q', 1);
    const [sent] = await spans('send q');
    mq.consume('q', () => Promise.reject(new PermanentError('No')));
    await expect(answer).rejects.toThrow('No');
    const [handled] = await spans('process q');
    expect([sent.status.code, sent.attributes['messaging.message.id'], parentOf(handled)]).toEqual([
      SpanStatusCode.UNSET,
      handled.attributes['messaging.message.id'],
      idOf(sent),
    ]);
    const counted = await points('messaging.client.sent.messages');
    expect(counted.map((point) => [point.value, point['error.type']])).toEqual([[1, undefined]]);
  });

  it("sets a removed queue's gauges to 0", async () => {
    const { points } = startSdk();
    const { mq } = await backend.boot(traced());
    await mq.consume('q', () => {}).stop();
    await mq.publish('q', 1);
    const values = async (name: string) => (await points(name)).map(({ value }) => value);
    await until(async () => (await values('tinymq.queue.oldest_ready.age'))[0] > 0);
    expect(await values('tinymq.queue.messages')).toEqual([1, 0, 0, 0]);
    await mq.removeQueue('q');
    expect(await mq.queues()).toEqual([]);
    expect(await values('tinymq.queue.messages')).toEqual([0, 0, 0, 0]);
    expect(await values('tinymq.queue.oldest_ready.age')).toEqual([0]);
  });

  it('counts as waiting only the time for which a message was ready', async () => {
    const { points } = startSdk();
    const { mq, seen } = await backend.boot(traced({ queues: { q: {} } }));
    const pass = async (ms: number) => {
      const end = Date.now() + ms;
      await until(() => Date.now() >= end);
    };
    const waited = async () => (await points('tinymq.message.wait.duration'))[0].value.sum * 1000;
    const { id } = await mq.publish('q', 1, { delayMs: HOUR });
    await pass(30);
    let before = Date.now();
    await mq.promote('q');
    await pass(10);
    mq.consume('q', () => Promise.reject(new Error('Broken')), { attempts: 2, backoff: () => HOUR });
    await seen('retrying');
    let bound = Date.now() - before;
    expect(await waited()).toBeGreaterThan(9);
    expect(await waited()).toBeLessThan(bound + 1);

    // Neither a backoff nor the time spent dead is waiting.
    for (const [again, event, count] of [
      ['promote', 'dead', 1],
      ['retryDead', 'retrying', 2],
    ] as const) {
      const earlier = await waited();
      await pass(30);
      before = Date.now();
      await mq[again]('q', id);
      await seen(event, count);
      bound = Date.now() - before;
      expect((await waited()) - earlier).toBeLessThan(bound + 1);
    }
  });
});

describe('openTelemetry()', () => {
  it('links a batch to each publisher, and records the messages that fail', async () => {
    const { spans, points } = startSdk();
    const { mq } = await boot(traced({ queues: { q: { batch: { size: 3, waitMs: HOUR } } } }));
    await mq.publish('q', 'good');
    await mq.publishMany('q', [{ data: 'bad' }, { data: 'good' }]);
    mq.consume('q', (batch) => (batch as unknown as BatchMessage[])[1].fail(new PermanentError('Bad')));
    const [batch] = await spans('process q');
    const [one, many] = await spans('send q', 2);
    expect(batch.links.map((link) => [link.context.spanId, link.attributes['messaging.message.id']])).toEqual(
      [
        [idOf(one), '1'],
        [idOf(many), '2'],
        [idOf(many), '3'],
      ],
    );
    expect([parentOf(batch), exceptionsOf(batch)]).toEqual([undefined, ['Bad']]);
    expect([many, batch].map(({ attributes }) => attributes['messaging.batch.message_count'])).toEqual([
      2, 3,
    ]);
    expect(await points('messaging.client.sent.messages')).toMatchObject([{ value: 3 }]);
    expect(await points('messaging.client.consumed.messages')).toMatchObject([
      { value: 2 },
      { value: 1, 'error.type': 'PermanentError' },
    ]);
    expect(await points('messaging.process.duration')).toMatchObject([{ value: { count: 1 } }]);
  });

  it("records the error of a pipe that refuses one of a batch's messages", async () => {
    const { spans } = startSdk();
    const refuseZero = (data: number[]) => (data.includes(0) ? Promise.reject(new RangeError('Zero')) : data);
    @Injectable()
    class Consumer {
      @QueueConsumer('q', { batch: { size: 2, waitMs: HOUR } })
      @UsePipes({ transform: refuseZero })
      handle(@MessageData() data: number[]) {
        return data;
      }
    }
    const { mq } = await boot(traced(), { providers: [Consumer] });
    await mq.publishMany('q', [{ data: 0 }, { data: 1 }]);
    const [span] = await spans('process q');
    expect([span.attributes['error.type'], exceptionsOf(span)]).toEqual(['RangeError', ['Zero']]);
  });

  it.each([
    ['timeout', 'HandlerTimeoutError'],
    ['cancel', 'CancelledError'],
    ['shutdown', 'ClosedError'],
  ])('ends the span at a %s, though the handler never settles', async (how, type) => {
    const { spans } = startSdk();
    const { app, mq } = await boot(traced({ shutdown: NO_WAIT }));
    const started = gate();
    mq.consume('q', () => new Promise(() => started.open()), how === 'timeout' ? { timeoutMs: 1 } : {});
    const { id } = await mq.publish('q', 1);
    await started.opened;
    if (how === 'cancel') await mq.cancel('q', id);
    if (how === 'shutdown') await app.close();
    const [span] = await spans('process q');
    expect([span.status.code, span.attributes['error.type']]).toEqual([SpanStatusCode.ERROR, type]);
  });

  it('takes RetryLater for no error, and a thrown undefined for one', async () => {
    const { spans, points } = startSdk();
    const { mq } = await boot(traced());
    mq.consume('q', ({ data }) => Promise.reject(data ? new RetryLater(HOUR) : undefined), { attempts: 1 });
    await mq.publishMany('q', [{ data: true }, { data: false }]);
    const [later, failed] = await spans('process q', 2);
    expect([later.status.code, later.events, later.attributes['tinymq.retry_later_ms']]).toEqual([
      SpanStatusCode.UNSET,
      [],
      HOUR,
    ]);
    expect(failed.status.code).toBe(SpanStatusCode.ERROR);
    const consumed = await points('messaging.client.consumed.messages');
    expect(consumed.map((point) => point['error.type'])).toEqual([undefined, '_OTHER']);
  });

  it.each([
    ['CardDeclined', new (class CardDeclined extends Error {})()],
    ['TooLong', new (class TooLong extends RangeError {})()],
    ['AbortError', AbortSignal.abort().reason],
    ['Named', Object.assign(new Error(), { name: 'Named' })],
    ['_OTHER', { name: 'Ada' }],
    ['_OTHER', 'text'],
  ])('gives the error.type %s', async (type, error) => {
    const { spans, points } = startSdk();
    const { mq } = await boot(traced());
    mq.consume('q', () => Promise.reject(error), { attempts: 1 });
    await mq.publish('q', 1);
    const [{ attributes, events }] = await spans('process q');
    const [point] = await points('messaging.process.duration');
    expect([attributes['error.type'], point['error.type']]).toEqual([type, type]);
    expect(events[0].attributes['exception.type']).toBe(type);
  });

  it.each(['publish', 'publishMany', 'request', 'topic'])(
    'gives a message its own send when a handler passes its headers on to %s',
    async (how) => {
      const { spans } = startSdk();
      const { mq, topics } = await boot(traced());
      const tenants: unknown[] = [];
      const note = ({ headers }) => void tenants.push(headers.tenant);
      mq.consume('next', note);
      topics.subscribe('next', note);
      mq.consume('first', ({ headers }) => {
        if (how === 'topic') return topics.publish('next', 1, { headers });
        if (how === 'publishMany') return mq.publishMany('next', [{ data: 1, headers }]);
        return mq[how]('next', 1, { headers });
      });
      await mq.publish('first', 1, { headers: { tenant: 'acme' } });
      const [[first], [sent], [next]] = await Promise.all(
        ['process first', 'send next', 'process next'].map((name) => spans(name)),
      );
      expect([[sent, next].map(parentOf), tenants]).toEqual([[first, sent].map(idOf), ['acme']]);
      expect(sent.attributes['messaging.message.id']).toBe(next.attributes['messaging.message.id']);
    },
  );

  it('keeps a trace context that a message brings from elsewhere, and links the send to it', async () => {
    const { spans } = startSdk();
    const { mq } = await boot(traced());
    const [insert, headers] = [trace.getTracer('test').startSpan('insert'), {}];
    propagation.inject(trace.setSpan(context.active(), insert), headers);
    mq.consume('q', () => {});
    mq.consume('relay', () => mq.publish('q', 1, { headers }));
    await mq.publish('relay', 1);
    const [[sent], [handled]] = [await spans('send q'), await spans('process q')];
    expect([parentOf(handled), linksOf(sent)]).toEqual([idOf(insert), [idOf(insert)]]);
  });

  it('records a publish that fails', async () => {
    const { spans, points } = startSdk();
    const { mq } = await boot({ ...traced(), queues: { small: { maxSize: 1 } } });
    await expect(mq.publishMany('small', [{ data: 1 }, { data: 2 }])).rejects.toThrow('no room');
    expect(exceptionsOf((await spans('send small'))[0])).toEqual([expect.stringContaining('no room')]);
    expect(await points('messaging.client.operation.duration')).toMatchObject([
      { 'error.type': 'QueueFullError' },
    ]);
  });

  it('follows a topic to live and durable subscribers, with its baggage', async () => {
    const { spans, points } = startSdk();
    const { topics } = await boot(traced());
    const tenants: unknown[] = [];
    const handler = () => void tenants.push(propagation.getActiveBaggage()?.getEntry('tenant')?.value);
    topics.subscribe('user.*', handler);
    topics.subscribe('user.*', handler, { durable: 'audit' });
    const baggage = propagation.createBaggage({ tenant: { value: 'acme' } });
    await context.with(propagation.setBaggage(context.active(), baggage), () =>
      topics.publish('user.new', 1),
    );
    const [[sent], [live], [durable]] = await Promise.all(
      ['send user.new', 'process user.new', 'process audit'].map((name) => spans(name)),
    );
    expect([live, durable].map(parentOf)).toEqual([sent, sent].map(idOf));
    expect([durable.attributes['tinymq.message.topic'], tenants]).toEqual(['user.new', ['acme', 'acme']]);
    const subscription = 'messaging.destination.subscription.name';
    expect([live, durable].map(({ attributes }) => attributes[subscription])).toEqual([undefined, 'audit']);
    const consumed = await points('messaging.client.consumed.messages');
    expect(consumed.map((point) => point[subscription]).sort()).toEqual(['audit', undefined]);
  });

  it('names only the first hundred topics in metrics', async () => {
    const { points } = startSdk();
    const { topics } = await boot(traced());
    for (const i of [...range(150), 0]) await topics.publish(`user.${i}`, 1);
    const sent = await points('messaging.client.sent.messages');
    expect([sent.length, sent[0].value, sent[100]]).toMatchObject([
      101,
      2,
      { 'messaging.destination.name': '(other)', value: 50 },
    ]);
  });

  it.each(['before the call', 'before the boot', 'after the boot'])(
    'works with an SDK that starts %s',
    async (when) => {
      let sdk = when === 'before the call' ? startSdk() : undefined;
      const options = traced({ queues: { q: {} } });
      if (when === 'before the boot') sdk = startSdk();
      const { mq, app } = await boot(options);
      if (sdk) expect(await sdk.points('tinymq.queue.messages')).toHaveLength(4);
      await mq.publish('q', 1);
      sdk ??= startSdk();
      await mq.publishMany('q', [{ data: 2 }, { data: 3, delayMs: HOUR }]);
      await sdk.spans('send q');
      const depth = await sdk.points('tinymq.queue.messages');
      expect(Object.fromEntries(depth.map((point) => [point['tinymq.message.state'], point.value]))).toEqual({
        ready: 2,
        delayed: 1,
        running: 0,
        dead: 0,
      });
      expect(await sdk.points('tinymq.queue.oldest_ready.age')).toMatchObject([
        { 'messaging.destination.name': 'q' },
      ]);
      // A closed application would refuse to list its queues, which `points` would hear of.
      await app.close();
      await sdk.points('tinymq.queue.messages');
    },
  );

  it('adds no header without an SDK', async () => {
    const { mq } = await boot(traced());
    mq.consume('q', ({ headers }) => headers);
    expect(await mq.request('q', 1)).toEqual({});
  });

  it("can be called from an application's own middleware", async () => {
    const { spans } = startSdk();
    const otel = openTelemetry();
    const { mq } = await boot({ middleware: [{ handle: (call, next) => otel.handle!(call, next) }] });
    mq.consume('q', () => 'done');
    expect(await mq.request('q', 1)).toBe('done');
    expect(await spans('process q')).toHaveLength(1);
  });
});
