// Errors that every backend words alike.
import { show } from '../common/describe.js';
import { CancelledError, ClosedError, ConfigurationError, QueueFullError } from '../common/errors.js';
import type { Reporter } from '../common/reporter.js';

/** Why a signal aborts when shutdown runs out of time. */
export function closingError(): ClosedError {
  return new ClosedError('The application is closing.');
}

export function reportLostResult(reporter: Reporter, queue: string, id: string, error: unknown): void {
  const what = `Message ${id} of queue ${show(queue)} completed, but its result is not kept`;
  reporter.fault(what, error, { queue });
}

export function warnOfUndeclared(reporter: Reporter, queue: string, count: number, subscribed = false): void {
  reporter.warn(
    `Queue ${show(queue)} is no longer declared, but has ${count} stored message(s)` +
      (subscribed ? ', and its durable subscription adds more' : '') +
      '. They are kept: declare it again to handle them, or call removeQueue().',
  );
}

export function hasConsumerError(queue: string): ConfigurationError {
  return new ConfigurationError(`Queue ${show(queue)} has a consumer. Stop it before you remove the queue.`);
}

export function removedWhileWaitingError(queue: string): CancelledError {
  return new CancelledError(`Queue ${show(queue)} was removed while a publish waited for room.`);
}

export function queueFullError(queue: string, size: number, maxSize: number, needed: number): QueueFullError {
  return new QueueFullError(
    `Queue ${show(queue)} holds ${size} of at most ${maxSize} messages and has no ` +
      `room for ${needed} more. Publish later or fewer at once, or raise its maxSize.`,
  );
}
