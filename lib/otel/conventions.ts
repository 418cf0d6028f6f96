// Names that start with `messaging.` or `error.` are those of OpenTelemetry's semantic conventions.
// Those that start with `tinymq.` are for what the conventions lack.
import type { Attributes } from '@opentelemetry/api';
import type { HandleCall } from '../types/middleware.js';
import type { ErrorInfo } from '../types/queue.js';

/** The name of the tracer and of the meter. */
export const SCOPE = 'nestjs-tiny-mq';

type Operation = 'send' | 'process';

export function destination(name: string): Attributes {
  return { 'messaging.system': 'tinymq', 'messaging.destination.name': name };
}

export function attributesOf(operation: Operation, name: string): Attributes {
  const attributes = destination(name);
  attributes['messaging.operation.name'] = attributes['messaging.operation.type'] = operation;
  return attributes;
}

/** Classes that say less about an error than its `name` does. */
const GENERIC_CLASSES = new Set(['', 'Object', 'Error', 'DOMException']);

/** The `error.type` of what was thrown. Many classes leave `name` as they inherit it, so the class comes first. */
export function errorTypeOf(thrown: unknown, { name, stack }: ErrorInfo): string {
  // Unlike `instanceof`, the stack also tells an error of another realm.
  if (stack === '') return '_OTHER';
  const className = (thrown as object).constructor?.name ?? '';
  return GENERIC_CLASSES.has(className) ? name : className;
}

/** Names a handler's messages by their queue, which for those of a topic is a durable subscription. */
export function processAttributes({ kind, name, messages }: HandleCall, shownName = name): Attributes {
  const attributes = attributesOf('process', shownName);
  if (kind === 'queue' && messages.some((message) => 'topic' in message)) {
    attributes['messaging.destination.subscription.name'] = name;
  }
  return attributes;
}
