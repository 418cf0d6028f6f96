import type { QueueMessage } from './queue.js';
import type { TopicMessage } from './topic.js';

/**
 * Extend it with queue names and their payload types, and a wrong name or payload fails to compile.
 *
 * @example
 * declare module 'nestjs-tiny-mq' {
 *   interface TinyMqQueues { lookup: string }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- applications fill it
export interface TinyMqQueues {}

/** Extend it with topics and their payload types, as for `TinyMqQueues`. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- applications fill it
export interface TinyMqTopics {}

type IfEmpty<Names, Then, Else> = [keyof Names] extends [never] ? Then : Else;

export type QueueName = IfEmpty<TinyMqQueues, string, Extract<keyof TinyMqQueues, string>>;
export type TopicName = IfEmpty<TinyMqTopics, string, Extract<keyof TinyMqTopics, string>>;

/** The payload of queue `Q`, or `T` if the application has not typed its queues. */
export type QueueData<Q, T = unknown> = [keyof TinyMqQueues] extends [never]
  ? T
  : TinyMqQueues[Extract<Q, keyof TinyMqQueues>];

type Segments<S> = S extends `${infer Head}.${infer Tail}` ? [Head, ...Segments<Tail>] : [S];

type Matches<Pattern, Topic> = Pattern extends [infer Head, ...infer Tail]
  ? Head extends '**'
    ? Matches<Tail, Topic> | (Topic extends [unknown, ...infer Rest] ? Matches<Pattern, Rest> : never)
    : Topic extends [infer First, ...infer Rest]
      ? Head extends '*' | First
        ? Matches<Tail, Rest>
        : never
      : never
  : Topic extends []
    ? true
    : never;

type Matching<P, Topic = keyof TinyMqTopics> = Topic extends keyof TinyMqTopics
  ? true extends Matches<Segments<P>, Segments<Topic>>
    ? Topic
    : never
  : never;

/** The payloads of the topics that pattern `P` matches, or `T` if the application has not typed them. */
export type TopicData<P, T = unknown> = [keyof TinyMqTopics] extends [never]
  ? T
  : string extends P
    ? T
    : TinyMqTopics[Matching<P>];

type KnownPattern<P> = P extends unknown
  ? string extends P
    ? P
    : [Matching<P>] extends [never]
      ? TopicName
      : P
  : never;

/** One pattern or several. If topics are typed, each must match at least one of them. */
export type Patterns<P extends string> = (P | readonly P[]) &
  IfEmpty<TinyMqTopics, unknown, KnownPattern<P> | readonly KnownPattern<P>[]>;

type AnyMessage<T> = QueueMessage<T> | TopicMessage<T>;

/** For one parameter: whether it takes the message or the bare payload, and whether `Data` fits it. */
type Fit<Parameter, Data> = [Parameter] extends [AnyMessage<infer Taken> | readonly AnyMessage<infer Taken>[]]
  ? [Data] extends [Taken]
    ? 'fits'
    : 'wrong'
  : [Data] extends [Parameter]
    ? 'fits'
    : [Parameter] extends [Data | readonly Data[]]
      ? 'fits'
      : 'other';

type Accepts<Method, Data> = Method extends (...parameters: infer Parameters) => unknown
  ? { [I in keyof Parameters]-?: Fit<Parameters[I], Data> }[number] extends infer Fits
    ? 'wrong' extends Fits
      ? false
      : [Fits] extends [never]
        ? true
        : 'fits' extends Fits
          ? true
          : false
    : never
  : false;

/** A method decorator that compiles only on a method that can take `Data`. */
export type HandlerDecorator<Data> = unknown extends Data
  ? MethodDecorator
  : <Method>(
      target: object,
      key: string | symbol,
      descriptor: TypedPropertyDescriptor<Method> &
        (Accepts<Method, Data> extends true ? unknown : { 'must take the payload type': Data }),
    ) => void;
