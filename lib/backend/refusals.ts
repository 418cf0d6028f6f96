// Errors that every backend words alike.
import { show } from '../common/describe.js';
import { HandlerCrashedError, QueueFullError } from '../common/errors.js';

export function queueFullError(queue: string, size: number, maxSize: number, needed: number): QueueFullError {
  return new QueueFullError(
    `Queue ${show(queue)} holds ${size} of at most ${maxSize} messages and has no ` +
      `room for ${needed} more. Publish later or fewer at once, or raise its maxSize.`,
  );
}

export function crashedError(crashes: number): HandlerCrashedError {
  return new HandlerCrashedError(
    `The process died ${crashes} times while handling this message. Find out why, then call retryDead(). ` +
      'Without app.enableShutdownHooks(), Ctrl-C and a restart under --watch count as deaths.',
  );
}
