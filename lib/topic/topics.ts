import { Observable } from 'rxjs';
import { type Host, Phase, type Receive, type Storage, type TopicBus } from '../backend/backend.js';
import { closingError } from '../backend/errors.js';
import * as check from '../common/check.js';
import { PatternIndex } from '../common/collections/pattern-index.js';
import { show } from '../common/describe.js';
import { ClosedError } from '../common/errors.js';
import { RESOLVED } from '../common/runtime/pacer.js';
import type { Consumers } from '../queue/consumers.js';
import { checkHeaders, type GivenHeaders, toHeaders } from '../queue/headers.js';
import { NO_HEADERS } from '../queue/message.js';
import type { MiddlewareChain } from '../queue/middleware.js';
import type { Handler } from '../queue/worker.js';
import type { PublishCall } from '../types/middleware.js';
import type {
  BufferOptions,
  DurableSubscribeOptions,
  SubscribeOptions,
  Subscription,
  TopicMessage,
  TopicPublishOptions,
} from '../types/topic.js';
import { Activity } from './activity.js';
import { HandlerSubscriber } from './handler-subscriber.js';
import { IteratorSubscriber } from './iterator-subscriber.js';
import { Mailbox } from './mailbox.js';
import { ObserverSubscriber } from './observer-subscriber.js';
import { BUFFER_DEFAULTS } from './subscribe-options.js';
import type { Subscriber } from './subscriber.js';

const checkOptions = check.shape<TopicPublishOptions>({ headers: checkHeaders });

/** The application's subscriptions: routes each published message to those that match. */
export class Topics {
  readonly activity = new Activity();
  private readonly index = new PatternIndex<Subscriber>();
  private readonly subscribers = new Set<Subscriber>();
  private readonly bus: TopicBus;

  constructor(
    private readonly host: Host,
    storage: Storage,
    private readonly consumers: Consumers,
    private readonly middleware: MiddlewareChain,
  ) {
    this.bus = storage.topics(this.receive, (topic) => this.index.match(topic).length > 0);
  }

  publish(topic: string, data: unknown, options?: TopicPublishOptions<string | undefined>): Promise<void> {
    check.name(topic, 'The topic');
    if (options !== undefined) checkOptions(options, 'publish options');
    if (this.middleware.wrapsPublish) return this.sendWrapped(topic, data, options?.headers);
    return this.send(topic, data, options?.headers);
  }

  subscribe(patterns: string[], handler: Handler, options: SubscribeOptions): Subscription {
    if (options.durable !== undefined) return this.subscribeDurably(patterns, handler, options);
    if (this.host.guest) return { dropped: 0, unsubscribe() {} };
    const mailbox = this.mailbox(handler.label, options);
    const concurrency = options.concurrency ?? 1;
    const wrapped = this.middleware.wrap(handler);
    const subscriber = new HandlerSubscriber(this.host, this.activity, mailbox, wrapped, concurrency);
    return this.attach(patterns, subscriber, mailbox);
  }

  iterate(patterns: string[], options: BufferOptions): Subscription & AsyncIterableIterator<TopicMessage> {
    const mailbox = this.mailbox(`The iterator on ${show(patterns)}`, options);
    const subscriber = new IteratorSubscriber(this.host, mailbox);
    const subscription = this.attach(patterns, subscriber, mailbox);
    const iterator: AsyncIterableIterator<TopicMessage> = {
      next: () => subscriber.next(),
      return() {
        subscription.unsubscribe();
        return subscriber.next();
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return Object.assign(subscription, iterator);
  }

  observe(patterns: string[]): Observable<TopicMessage> {
    this.assertOpen();
    return new Observable((observer) => {
      if (this.host.phase === Phase.Closed) return observer.complete();
      const mailbox = this.mailbox(`observe(${show(patterns)})`, {});
      return this.attach(
        patterns,
        new ObserverSubscriber(this.host, this.activity, mailbox, observer),
        mailbox,
      );
    });
  }

  phaseChanged(): void {
    for (const subscriber of this.subscribers) subscriber.phaseChanged();
    if (this.host.phase === Phase.Stopped) this.activity.abort(closingError());
  }

  private sendWrapped(topic: string, data: unknown, own: GivenHeaders | undefined): Promise<void> {
    return this.middleware.publish('topic', topic, 1, (call) => this.send(topic, data, own, call));
  }

  /** Past the middleware, which a guest's message has been through in its own process. */
  send(topic: string, data: unknown, own?: GivenHeaders, call?: PublishCall): Promise<void> {
    this.assertOpen();
    const headers = toHeaders(own, call);
    const pending = this.bus.publish(topic, data, headers && Object.freeze(headers));
    return pending?.then(() => {}) ?? this.host.pacer.check(this) ?? RESOLVED;
  }

  private readonly receive: Receive = (topic, data, headers = NO_HEADERS, publishedAt, remote = false) => {
    const envelope = { topic, data, publishedAt, headers };
    let waits: Promise<void>[] | undefined;
    for (const subscriber of this.index.match(topic)) {
      const wait = subscriber.offer(envelope, remote);
      if (wait) (waits ??= []).push(wait);
    }
    return waits && Promise.all(waits);
  };

  private subscribeDurably(
    patterns: string[],
    handler: Handler,
    { durable, ...options }: DurableSubscribeOptions,
  ): Subscription {
    const consumer = this.consumers.add(durable, handler, options);
    this.bus.bind(durable, patterns);
    let subscribed = true;
    const unsubscribe = (): void => {
      // Tidying up in a shutdown hook must not end the subscription for other instances or the next start.
      if (subscribed && this.host.phase < Phase.Draining) this.bus.unbind(durable);
      subscribed = false;
      void consumer.stop();
    };
    return { dropped: 0, unsubscribe };
  }

  private mailbox(label: string, options: BufferOptions): Mailbox {
    return new Mailbox(this.host, label, check.merge(BUFFER_DEFAULTS, options));
  }

  private attach(patterns: string[], subscriber: Subscriber, mailbox: Mailbox): Subscription {
    this.assertOpen();
    this.subscribers.add(subscriber);
    this.index.add(patterns, subscriber);
    subscriber.phaseChanged();
    return {
      get dropped() {
        return mailbox.dropped;
      },
      unsubscribe: () => {
        if (!this.subscribers.delete(subscriber)) return;
        this.index.remove(patterns, subscriber);
        subscriber.end();
      },
    };
  }

  private assertOpen(): void {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
  }
}
