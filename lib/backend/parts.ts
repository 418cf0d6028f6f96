// What all backends share of messages that wait for parts.
import { PermanentError } from '../common/errors.js';
import type { PartCounts } from '../types/queue.js';

/** Why a message is dead whose parts did not all complete. The Redis script fills in placeholders. */
export function partsError(counts: Record<keyof PartCounts, number | string>): Error {
  const { total, completed, dead, removed } = counts;
  const message = `Not all of its ${total} part(s) completed: ${completed} completed, ${dead} dead, ${removed} removed.`;
  // No code of the application's has run.
  return Object.assign(new PermanentError(message), { stack: '' });
}
