import { Body, createParamDecorator, Inject, type PipeTransform, type Type } from '@nestjs/common';
import * as check from '../common/check.js';
import { consumerOptions } from '../queue/queue-options.js';
import { checkSubscribeOptions, patternList } from '../topic/subscribe-options.js';
import type { HandlerDecorator, Patterns, QueueData, QueueName, TopicData } from '../types/names.js';
import type { QueueOptions } from '../types/queue.js';
import type { SubscribeOptions } from '../types/topic.js';
import { markHandler } from './handler-metadata.js';

/** Makes a method of any provider or controller the consumer of a queue, and declares the queue. */
export function QueueConsumer<Q extends QueueName>(
  queue: Q,
  concurrencyOrOptions?: number | QueueOptions,
): HandlerDecorator<QueueData<Q>> {
  return markHandler((label) => {
    check.name(queue, `The queue name of ${label}`);
    return { queue, options: consumerOptions(concurrencyOrOptions, `${label} @QueueConsumer options`) };
  }) as HandlerDecorator<QueueData<Q>>;
}

/** Subscribes a method to the topics that match: `*` is one dot-separated segment, `**` any number. */
export function Subscribe<const P extends string>(
  patterns: Patterns<P>,
  options: SubscribeOptions = {},
): HandlerDecorator<TopicData<P>> {
  return markHandler((label) => {
    checkSubscribeOptions(options, `${label} @Subscribe options`);
    return { patterns: patternList(patterns, `The pattern of ${label}`), options };
  }) as HandlerDecorator<TopicData<P>>;
}

type Pipe = Type<PipeTransform> | PipeTransform;

/** As the options of Nest 12's `@Body`, whose type Nest 11 lacks. */
interface MessageDataOptions {
  /** A Standard Schema, for a pipe such as `StandardSchemaValidationPipe`. Default none. */
  schema?: { readonly '~standard': object };
  /** Default none. */
  pipes?: Pipe[];
}

/** Injects the message's payload, or a batch's array of them. This form needs Nest 12. */
export function MessageData(options: MessageDataOptions): ParameterDecorator;
/** Injects the message's payload, through any pipes. For a batch, the array of payloads. */
export function MessageData(...pipes: Pipe[]): ParameterDecorator;
export function MessageData(...given: (Pipe | MessageDataOptions)[]): ParameterDecorator {
  // ValidationPipe passes over custom parameters by default, but checks a body.
  return Body(...(given as Pipe[]));
}

const currentMessage = createParamDecorator((_, context) => context.getArgByIndex<unknown>(0));

/** Injects the whole message, beside `@MessageData`. */
export function CurrentMessage(): ParameterDecorator {
  return currentMessage();
}

/** The injection token of a set that `forFeature({ sets })` names. */
export function getSetToken(name: string): string {
  return `TinyMqSet(${name})`;
}

/** Injects the `PersistentSet` of that name. The module must import `forFeature({ sets: [name] })`. */
export function InjectSet(name: string): PropertyDecorator & ParameterDecorator {
  return Inject(getSetToken(name));
}
