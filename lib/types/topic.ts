import type { MessageHeaders, QueueOptions } from './queue.js';

/** What a subscriber receives. */
export interface TopicMessage<T = unknown> {
  readonly topic: string;
  readonly data: T;
  /** Epoch milliseconds. */
  readonly publishedAt: number;
  readonly headers: MessageHeaders;
  /** Aborts when shutdown runs out of time; for a durable subscription, as a queue message's does. */
  readonly signal: AbortSignal;
}

export interface TopicPublishOptions<Header = string> {
  /** Carried to the subscribers. Default none. */
  headers?: Readonly<Record<string, Header>>;
}

/** How a live subscription holds the messages its subscriber has not taken yet. */
export interface BufferOptions {
  /** Messages held for this subscriber. Default 10,000. */
  buffer?: number;
  /** What happens when the buffer is full. Default `'wait'`: the publisher waits for room. */
  overflow?: 'wait' | 'drop-oldest' | 'drop-newest';
  /** Milliseconds without a message taken, after which `'wait'` drops instead. Default 1000. */
  stallMs?: number;
}

export interface LiveSubscribeOptions extends BufferOptions {
  /** Handlers running at once. Above 1, order is only the order of starting. Default 1. */
  concurrency?: number;
  durable?: undefined;
}

/** The options of a queue, except that `schedule` is refused. */
export interface DurableSubscribeOptions extends QueueOptions {
  /** A stable name. The subscription becomes a queue of that name: stored, retried, never dropped. */
  durable: string;
}

export type SubscribeOptions = LiveSubscribeOptions | DurableSubscribeOptions;

export interface Subscription {
  /** Messages this subscriber has missed because its buffer was full. */
  readonly dropped: number;
  /** No handler starts after this call, and an iterator ends. */
  unsubscribe(): void;
}
