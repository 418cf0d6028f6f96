import { describeError } from '../common/describe.js';
import type { DeadLetter } from '../types/queue.js';
import type { Ending } from './lease.js';
import type { Meta } from './message.js';

type Death = Extract<Ending, { type: 'dead' }>;

/** What a letter tells of its message. */
export interface Deceased extends Pick<DeadLetter, 'id' | 'attempt' | 'group'> {
  readonly meta: Meta | undefined;
  /** A payload of `fields` and the message's `data`, to which no limit applies. */
  enclose(fields: object): unknown;
}

/** Makes a death in `queue` publish its letter to `target`. */
export function withLetter(death: Death, queue: string, target: string, message: Deceased): Death {
  const { id, attempt, group, meta } = message;
  const letter = { queue, id, error: describeError(death.error), reason: death.reason, attempt };
  const payload = message.enclose(group === undefined ? letter : { ...letter, group });
  const draft = { payload, meta: meta?.headers && { headers: meta.headers } };
  return { ...death, publishes: [{ queue: target, draft }] };
}
