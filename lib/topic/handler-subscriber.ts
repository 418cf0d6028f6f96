import { type Host, Phase } from '../backend/backend.js';
import { show } from '../common/describe.js';
import { type Call, invoke } from '../common/runtime/invoke.js';
import { RESOLVED } from '../common/runtime/pacer.js';
import { Durations } from '../queue/durations.js';
import { Refusal } from '../queue/retry.js';
import { LAZY, spreadable } from '../queue/spreadable.js';
import type { Handler } from '../queue/worker.js';
import type { MessageHeaders } from '../types/queue.js';
import type { TopicMessage } from '../types/topic.js';
import type { Activity } from './activity.js';
import type { Envelope, Mailbox } from './mailbox.js';
import type { Subscriber } from './subscriber.js';

class Message implements TopicMessage {
  readonly topic: string;
  readonly data: unknown;
  readonly publishedAt: number;
  readonly headers: MessageHeaders;
  readonly #delivery: Delivery;

  constructor(envelope: Envelope, delivery: Delivery) {
    this.topic = envelope.topic;
    this.data = envelope.data;
    this.publishedAt = envelope.publishedAt;
    this.headers = envelope.headers;
    this.#delivery = delivery;
    return spreadable(this);
  }

  get [LAZY](): string[] {
    return ['signal'];
  }

  get signal(): AbortSignal {
    return this.#delivery.signal;
  }
}

/** One call of a subscriber's handler. */
class Delivery implements Call<TopicMessage> {
  readonly argument: TopicMessage;
  private readonly beganAt: number;
  private controller: AbortController | undefined;
  private over = false;

  constructor(
    envelope: Envelope,
    private readonly subscriber: HandlerSubscriber,
  ) {
    this.argument = new Message(envelope, this);
    this.beganAt = subscriber.durations.begin();
  }

  get handler(): (message: TopicMessage) => unknown {
    return this.subscriber.handler.call as Delivery['handler'];
  }

  /** Made on first use, since it costs more than the rest of a delivery. */
  get signal(): AbortSignal {
    this.controller ??= this.over ? new AbortController() : this.subscriber.activity.openSignal();
    return this.controller.signal;
  }

  succeeded(): void {
    this.over = true;
    this.subscriber.durations.end(this.beganAt);
    if (this.controller) this.subscriber.activity.closeSignal(this.controller);
    this.subscriber.finished();
  }

  failed(error: unknown): void {
    this.subscriber.report(this.argument.topic, Refusal.is(error) ? error.error : error);
    this.succeeded();
  }
}

/** Feeds a mailbox to a handler. */
export class HandlerSubscriber implements Subscriber {
  readonly durations: Durations;
  private running = 0;
  /** A pump is scheduled or under way. Each such spell, and each running handler, is one `activity`. */
  private pumping = false;

  constructor(
    protected readonly host: Host,
    readonly activity: Activity,
    protected readonly mailbox: Mailbox,
    readonly handler: Handler,
    private readonly concurrency: number,
  ) {
    this.durations = new Durations(host);
  }

  offer(envelope: Envelope, remote: boolean): Promise<void> | undefined {
    if (this.host.phase >= Phase.Stopped)
      return void this.mailbox.drop(envelope, 1, 'the application is closing');
    const wait = this.mailbox.offer(envelope, remote);
    this.wake();
    // Waiting with the subscriber keeps a publisher in a tight loop from filling its buffer.
    return wait ?? this.mailbox.awaitedSlice;
  }

  phaseChanged(): void {
    if (this.host.phase === Phase.Finishing) this.mailbox.stall();
    if (this.host.phase < Phase.Stopped) return this.wake();
    this.mailbox.clear(true);
    if (this.running > 0) {
      this.host.reporter.warn(`${this.handler.label} was still running when shutdown ran out of time.`);
    }
  }

  end(): void {
    this.mailbox.clear(false);
  }

  report(topic: string, error: unknown): void {
    this.host.reporter.fault(`${this.handler.label} failed on topic ${show(topic)}`, error, { topic });
  }

  finished(): void {
    this.running--;
    if (this.beginPumping()) this.pump();
    this.activity.end();
  }

  protected enabled(): boolean {
    return this.host.handling && this.durations.fit(true);
  }

  private wake(): void {
    if (this.beginPumping()) void RESOLVED.then(this.pump);
  }

  private beginPumping(): boolean {
    if (this.pumping || !this.canStart()) return false;
    this.activity.begin();
    return (this.pumping = true);
  }

  private canStart(): boolean {
    return this.running < this.concurrency && this.mailbox.size > 0 && this.enabled();
  }

  private readonly pump = (): void => {
    this.mailbox.awaitedSlice = undefined;
    while (this.canStart()) {
      const slice = this.host.pacer.check(this);
      if (slice) return void (this.mailbox.awaitedSlice = slice.then(this.pump));
      this.running++;
      this.activity.begin();
      invoke(new Delivery(this.mailbox.take()!, this));
    }
    this.pumping = false;
    this.activity.end();
  };
}
