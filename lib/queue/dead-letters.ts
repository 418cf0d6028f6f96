import { show } from '../common/describe.js';
import { ConfigurationError } from '../common/errors.js';
import type { QueueOptions } from '../types/queue.js';

type Lookup = (queue: string) => Pick<QueueOptions, 'deadLetter'> | undefined;

/** Follows the letters of a queue, and refuses a target that is not declared, or a cycle. */
export function checkDeadLetters(name: string, settingsOf: Lookup): void {
  const path = new Set([name]);
  for (let from = name, to; (to = settingsOf(from)?.deadLetter) !== undefined; from = to) {
    if (path.has(to)) {
      throw new ConfigurationError(
        `The deadLetter options make a cycle: ${[...path, to].map(show).join(' to ')}. ` +
          'The last queue in line must have none, and only the target of queueDefaults is spared the default.',
      );
    }
    if (!settingsOf(to)) {
      throw new ConfigurationError(
        `Queue ${show(from)} has the deadLetter ${show(to)}, which is not declared. ` +
          'Give it a @QueueConsumer, or name it in forRoot({ queues }) or forFeature({ queues }).',
      );
    }
    path.add(to);
  }
}
