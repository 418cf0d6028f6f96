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

/** Injects the message's payload, through any pipes. For a batch, the array of payloads. */
export function MessageData(...pipes: (Type<PipeTransform> | PipeTransform)[]): ParameterDecorator {
  // ValidationPipe passes over custom parameters by default, but checks a body.
  return Body(...pipes);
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
