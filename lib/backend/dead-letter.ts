import { describeError } from '../common/describe.js';
import type { Ending, Lease } from './lease.js';

type Death = Extract<Ending, { type: 'dead' }>;

/** What a letter tells of its message. */
type Deceased = Pick<Lease, 'id' | 'attempt' | 'group' | 'meta' | 'enclose'>;

/** Makes a death in `queue` publish its letter to `target`. */
export function withLetter(death: Death, queue: string, target: string, message: Deceased): Death {
  const { id, attempt, group, meta } = message;
  const letter = { queue, id, error: describeError(death.error), reason: death.reason, attempt };
  const payload = message.enclose(group === undefined ? letter : { ...letter, group });
  const draft = { payload, meta: meta?.headers && { headers: meta.headers } };
  return { ...death, publishes: [{ queue: target, draft }] };
}
