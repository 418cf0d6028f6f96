import {
  type Attributes,
  type BatchObservableCallback,
  type Counter,
  type Histogram,
  type Meter,
  type MeterProvider,
  metrics,
  type ObservableGauge,
} from '@opentelemetry/api';
import type { HandleCall, PublishCall } from '../types/middleware.js';
import type { QueueInfo } from '../types/queue.js';
import { attributesOf, destination, processAttributes, SCOPE } from './conventions.js';

type ListQueues = () => Promise<QueueInfo[]>;

/** The conventions' boundaries, which end at 10 s, and more for jobs that wait or run for longer. */
const SECONDS = [
  0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 30, 60, 300, 900, 3600,
];
const STATES = ['ready', 'delayed', 'running', 'dead'] as const;
/** A topic's name may hold an id, and each name is a time series for good. */
const MAX_TOPICS = 100;

/** The instruments of one meter provider. */
class Instruments {
  readonly meter: Meter;
  readonly sent: Counter;
  readonly consumed: Counter;
  readonly sendTime: Histogram;
  readonly waitTime: Histogram;
  readonly processTime: Histogram;
  readonly depth: ObservableGauge;
  readonly oldest: ObservableGauge;

  constructor(readonly provider: MeterProvider) {
    const meter = (this.meter = provider.getMeter(SCOPE));
    const unit = '{message}';
    const counter = (name: string, description: string): Counter =>
      meter.createCounter(name, { unit, description });
    const histogram = (name: string, description: string): Histogram =>
      meter.createHistogram(name, { unit: 's', description, advice: { explicitBucketBoundaries: SECONDS } });
    this.sent = counter('messaging.client.sent.messages', 'Messages that were given to a publish.');
    this.consumed = counter('messaging.client.consumed.messages', 'Messages that were given to a handler.');
    this.sendTime = histogram('messaging.client.operation.duration', 'How long a publish took.');
    this.waitTime = histogram(
      'tinymq.message.wait.duration',
      'How long a message was ready before it started.',
    );
    this.processTime = histogram('messaging.process.duration', 'How long a handler ran.');
    this.depth = meter.createObservableGauge('tinymq.queue.messages', {
      unit,
      description: 'Messages in a queue, by state.',
    });
    this.oldest = meter.createObservableGauge('tinymq.queue.oldest_ready.age', {
      unit: 's',
      description: "How long a queue's oldest ready message has been ready.",
    });
  }
}

/** Counts and times messages, and reports the depth of the queues. */
export class Metrics {
  private readonly applications = new Set<ListQueues>();
  private readonly topics = new Set<string>();
  /** The queues that the gauges last told of. */
  private reported: string[] = [];
  private current: Instruments | undefined;

  /** Reports an application's queues, until the function returned is called. */
  observe(queues: ListQueues): () => void {
    this.applications.add(queues);
    this.instruments();
    return () => {
      if (this.applications.delete(queues) && this.applications.size === 0) this.release();
    };
  }

  sent(call: PublishCall, ms: number, errorType: string | undefined): void {
    const { sent, sendTime } = this.instruments();
    const attributes = withError(attributesOf('send', this.nameOf(call)), errorType);
    sent.add(call.count, attributes);
    sendTime.record(ms / 1000, attributes);
  }

  /** A wait can be negative, when it comes from the clocks of two hosts. */
  waited(call: HandleCall, waitsMs: number[]): void {
    const { waitTime } = this.instruments();
    const attributes = processAttributes(call, this.nameOf(call));
    for (const ms of waitsMs) waitTime.record(Math.max(0, ms) / 1000, attributes);
  }

  /** `errorTypes` has an item for each message. */
  processed(call: HandleCall, ms: number, errorTypes: (string | undefined)[]): void {
    const { consumed, processTime } = this.instruments();
    const attributes = processAttributes(call, this.nameOf(call));
    for (const errorType of errorTypes) consumed.add(1, withError(attributes, errorType));
    processTime.record(ms / 1000, withError(attributes, errorTypes.findLast(Boolean)));
  }

  /** Instruments that were made before the SDK started would stay silent, so they follow the provider. */
  private instruments(): Instruments {
    const provider = metrics.getMeterProvider();
    if (this.current?.provider === provider) return this.current;
    this.release();
    const { meter, depth, oldest } = (this.current = new Instruments(provider));
    meter.addBatchObservableCallback(this.collect, [depth, oldest]);
    return this.current;
  }

  private release(): void {
    const { current } = this;
    current?.meter.removeBatchObservableCallback(this.collect, [current.depth, current.oldest]);
    this.current = undefined;
  }

  private readonly collect: BatchObservableCallback = async (result) => {
    const { depth, oldest } = this.current!;
    const queues = (await Promise.all([...this.applications].map((list) => list()))).flat();
    // The SDK repeats a gauge's last value for ever, so that of a queue which has gone must be 0.
    const gone = this.reported.map((name): [string, QueueInfo | undefined] => [name, undefined]);
    const byName = new Map([...gone, ...queues.map((queue) => [queue.name, queue] as const)]);
    this.reported = queues.map(({ name }) => name);
    for (const [name, queue] of byName) {
      const attributes = destination(name);
      result.observe(oldest, (queue?.oldestReadyMs ?? 0) / 1000, attributes);
      for (const state of STATES)
        result.observe(depth, queue?.[state] ?? 0, { ...attributes, 'tinymq.message.state': state });
    }
  };

  private nameOf({ kind, name }: PublishCall | HandleCall): string {
    if (kind === 'topic' && this.topics.size < MAX_TOPICS) this.topics.add(name);
    return kind === 'queue' || this.topics.has(name) ? name : '(other)';
  }
}

function withError(attributes: Attributes, errorType: string | undefined): Attributes {
  return errorType === undefined ? attributes : { ...attributes, 'error.type': errorType };
}
