import type { MessageHeaders, PublishResult, QueueMessage } from './queue.js';
import type { TopicMessage } from './topic.js';

/** One call of `publish`, `publishMany` or `request`. */
export interface PublishCall {
  readonly kind: 'queue' | 'topic';
  readonly name: string;
  /** Starts empty, and is added to each message. A message's own headers win. */
  readonly headers: Record<string, string | undefined>;
  /** The number of messages. */
  readonly count: number;
  /** @internal Gives those of a message's own headers that are to stay. */
  reviseHeaders?: (own: MessageHeaders) => MessageHeaders;
  /** @internal Called when the message of a `request` is stored, and the wait for its answer begins. */
  onRequestStored?: (result: PublishResult) => void;
}

interface HandleCallOf<Kind, Message> {
  readonly kind: Kind;
  /** The queue, or the topic that the message was published to. */
  readonly name: string;
  /** One message, or a whole batch. */
  readonly messages: readonly Message[];
  /** The handler's name, such as `'Mailer.send'`. */
  readonly handler: string;
}

/** One call of a handler. A durable subscription is a queue, and a live one is a topic. */
export type HandleCall = HandleCallOf<'queue', QueueMessage> | HandleCallOf<'topic', TopicMessage>;

/** Wraps every publish and every handler call. Each method should return `next()`. */
export interface Middleware {
  /** Runs in the caller's async context. */
  publish?(call: PublishCall, next: () => Promise<unknown>): unknown;
  /** Runs outside guards and interceptors. What it returns or throws is the attempt's outcome. */
  handle?(call: HandleCall, next: () => Promise<unknown>): unknown;
}
