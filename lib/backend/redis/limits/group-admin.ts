// The admin calls on one group, which go through its jobs a slice at a time.
import type { GroupLimits } from '../../../types/queue.js';
import type { Counts } from '../../backend.js';
import { toKeyName } from '../protocol.js';
import type { Answer } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';

/** Limits as the script reads them. */
export function toWholeMs<Limits extends GroupLimits>(limits: Limits): Limits {
  const { rateLimit } = limits;
  return rateLimit
    ? { ...limits, rateLimit: { max: rateLimit.max, perMs: Math.ceil(rateLimit.perMs) } }
    : limits;
}

/** A group is paused or held also when its queue is. */
export async function countGroup(queue: QueueClient, name: string, ofQueue: Counts): Promise<Counts> {
  const group = toKeyName(name);
  const total = { ...ofQueue, ready: 0, delayed: 0, running: 0, dead: 0, completed: 0 };
  for (const dead of [false, true]) {
    for (let offset: number | undefined = 0; offset !== undefined;) {
      const slice: Answer<'countGroup'> = await queue.call({ op: 'countGroup', group, dead, offset });
      for (const state of ['ready', 'delayed', 'running', 'dead'] as const)
        total[state] += slice.counts[state];
      total.paused ||= slice.paused === true;
      total.heldUntil = Math.max(total.heldUntil ?? 0, slice.heldUntil ?? 0) || undefined;
      offset = slice.next;
    }
  }
  return total;
}

export async function purgeGroup(queue: QueueClient, name: string): Promise<number> {
  const group = toKeyName(name);
  let { removed, last } = await queue.call({ op: 'purgeGroup', group });
  let total = 0;
  for (; removed > 0; { removed, last } = await queue.call({ op: 'purgeGroup', group, last }))
    total += removed;
  await queue.client.chores;
  return total;
}
