import {
  type Attributes,
  type Context,
  context,
  createContextKey,
  type Link,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import { describeError, traceOf } from '../common/describe.js';
import { leaseOf } from '../queue/message.js';
import { askedDelay, isRetryLater, Refusal } from '../queue/retry.js';
import type { HandleCall, PublishCall } from '../types/middleware.js';
import type { MessageHeaders, PublishResult, QueueMessage } from '../types/queue.js';
import { attributesOf, errorTypeOf, processAttributes, SCOPE } from './conventions.js';
import { Metrics } from './metrics.js';

type Next = () => Promise<unknown>;
type Message = HandleCall['messages'][number];
/** A box, because `undefined` can be thrown. */
type Failure = { error: unknown };

/** Work that puts itself off again and again would otherwise add to one trace for ever. */
const MAX_DELAY_IN_TRACE_MS = 60_000;
/** Within a handler, the links to the `send` spans of its messages. */
const ORIGINS = createContextKey('nestjs-tiny-mq.origins');

/** Makes a span of each publish and each handler call, and measures them. */
export class Telemetry {
  readonly metrics = new Metrics();

  async publish(call: PublishCall, next: Next): Promise<unknown> {
    const attributes = attributesOf('send', call.name);
    if (call.count !== 1) attributes['messaging.batch.message_count'] = call.count;
    const span = trace
      .getTracer(SCOPE)
      .startSpan(`send ${call.name}`, { kind: SpanKind.PRODUCER, attributes });
    const active = trace.setSpan(context.active(), span);
    propagation.inject(active, call.headers);
    call.reviseHeaders = (own) => ownHeaders(own, span, active);
    const began = performance.now();
    let ended = false;
    const end = (thrown?: Failure): void => {
      if (ended) return;
      ended = true;
      const errorType = thrown && recordError(span, thrown.error);
      span.end();
      this.metrics.sent(call, performance.now() - began, errorType);
    };
    const sent = (result: unknown): void => {
      const [only] = call.count === 1 ? [result].flat() : [];
      if (!ended && isPublishResult(only)) span.setAttribute('messaging.message.id', only.id);
      end();
    };
    // A request goes on to wait for its handler, whose time and errors are not those of the send.
    call.onRequestStored = sent;
    try {
      const result = await context.with(active, next);
      sent(result);
      return result;
    } catch (error) {
      end({ error });
      throw error;
    }
  }

  async handle(call: HandleCall, next: Next): Promise<unknown> {
    const messages: readonly Message[] = call.messages;
    const leases = messages.map(leaseOf);
    this.metrics.waited(
      call,
      messages.map((message) => Date.now() - readyAt(message)),
    );
    const { span, active } = startConsumerSpan(call);
    const began = performance.now();
    const aborts: Failure[] = [];
    let ended = false;
    const end = (thrown?: Failure): void => {
      if (ended) return;
      ended = true;
      const failures = leases.map(
        (lease, i) => aborts[i] ?? (lease?.answer ? undefined : (lease?.failure ?? thrown)),
      );
      const errorTypes = recordFailures(span, failures);
      span.end();
      this.metrics.processed(call, performance.now() - began, errorTypes);
    };
    // An aborted attempt is over, and its handler may never settle.
    let running = messages.length;
    leases.forEach((lease, i) => {
      if (!lease) return;
      lease.onAbort = (error) => {
        if (aborts[i]) return;
        aborts[i] = { error };
        if (--running === 0) end();
      };
    });
    try {
      return await context.with(active, next);
    } catch (error) {
      end({ error });
      throw error;
    } finally {
      end();
    }
  }
}

function readyAt(message: Message): number {
  return leaseOf(message)?.readyAt ?? message.publishedAt;
}

/**
 * A trace context in a message's own headers stays, and the `send` span links to it. But one that a handler
 * merely passes on names an earlier message's `send`, so it gives way.
 */
function ownHeaders(own: MessageHeaders, send: Span, active: Context): MessageHeaders {
  const given = trace.getSpanContext(propagation.extract(ROOT_CONTEXT, own));
  if (!given) return own;
  const origins = active.getValue(ORIGINS) as Link[] | undefined;
  if (!origins?.some((origin) => origin.context.spanId === given.spanId)) {
    // An SDK for an API older than 1.9 lacks the method.
    send.addLink?.({ context: given });
    return own;
  }
  const fields = propagation.fields().filter((field) => field !== 'baggage');
  return Object.fromEntries(Object.entries(own).filter(([name]) => !fields.includes(name)));
}

/** One message continues its publisher's trace. A span has only one parent, so a batch starts a new trace. */
function startConsumerSpan(call: HandleCall): { span: Span; active: Context } {
  const { name, messages, handler } = call;
  const origins = messages.map(({ headers }) => propagation.extract(ROOT_CONTEXT, headers));
  const links = origins.flatMap((origin, i) => {
    const producer = trace.getSpanContext(origin);
    return producer ? { context: producer, attributes: describeMessage(messages[i]) } : [];
  });
  const single = messages.length === 1;
  const attributes = Object.assign(
    processAttributes(call),
    single ? describeMessage(messages[0]) : { 'messaging.batch.message_count': messages.length },
    { 'tinymq.handler': handler },
  );
  const parent = single ? origins[0] : ROOT_CONTEXT;
  const root = readyAt(messages[0]) - messages[0].publishedAt > MAX_DELAY_IN_TRACE_MS;
  const options = { kind: SpanKind.CONSUMER, attributes, links, root };
  const span = trace.getTracer(SCOPE).startSpan(`process ${name}`, options, parent);
  return { span, active: trace.setSpan(parent, span).setValue(ORIGINS, links) };
}

function describeMessage({ id, attempt, topic }: Partial<QueueMessage & { topic: string }>): Attributes {
  if (id === undefined) return {};
  const attributes = { 'messaging.message.id': id, 'tinymq.message.attempt': attempt };
  return topic === undefined ? attributes : { ...attributes, 'tinymq.message.topic': topic };
}

/** Records each error once, however many messages share it. Gives the type of each message's error. */
function recordFailures(span: Span, failures: (Failure | undefined)[]): (string | undefined)[] {
  const types = new Map<unknown, string>();
  return failures.map((failure) => {
    if (!failure) return undefined;
    const error = Refusal.is(failure.error) ? failure.error.error : failure.error;
    if (isRetryLater(error)) return void span.setAttributes({ 'tinymq.retry_later_ms': askedDelay(error) });
    if (!types.has(error)) types.set(error, recordError(span, error));
    return types.get(error);
  });
}

/** Gives the error's type. */
function recordError(span: Span, thrown: unknown): string {
  const error = describeError(thrown);
  const { message } = error;
  const name = errorTypeOf(thrown, error);
  span.recordException({ name, message, stack: traceOf(error) });
  span.setStatus({ code: SpanStatusCode.ERROR, message }).setAttribute('error.type', name);
  return name;
}

function isPublishResult(result: unknown): result is PublishResult {
  const { id, duplicate } = Object(result) as Partial<PublishResult>;
  return typeof id === 'string' && id !== '' && typeof duplicate === 'boolean';
}
