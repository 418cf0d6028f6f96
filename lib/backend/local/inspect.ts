import { merge } from '../../common/check.js';
import type { MessageInfo, MessageState } from '../../types/queue.js';
import { type Entry, Place } from './entry.js';
import type { QueueState } from './local-lease.js';
import { READY } from './shelves.js';

export const PLACES: Record<MessageState, readonly Place[]> = {
  ready: READY,
  delayed: [Place.Delayed],
  running: [Place.Running],
  dead: [Place.Dead],
  completed: [Place.Completed],
};

const STATES = Object.keys(PLACES) as MessageState[];

/** A message as users see it, or `undefined` if its body is damaged. */
export function inspect({ backlog, ledger }: QueueState, entry: Entry): MessageInfo | undefined {
  const body = backlog.load(entry);
  if (body === undefined) return undefined;
  const { plan } = entry;
  const state = STATES.find((candidate) => PLACES[candidate].includes(entry.place))!;
  const finished = state === 'dead' || state === 'completed';
  // A revived message's body still has the notes of its death.
  const notes = finished
    ? body.notes
    : { progress: state === 'running' ? entry.custody?.progressed : undefined };
  const unpack = (packed: unknown): unknown =>
    packed === undefined ? packed : ledger.packing.unpack(packed);
  const optional = {
    dedupeKey: plan.key,
    group: plan.group,
    topic: body.topic,
    dueAt: state === 'delayed' ? plan.time : undefined,
    finishedAt: finished ? plan.time : undefined,
    progress: unpack(notes?.progress),
    result: unpack(notes?.result),
    error: notes?.error && { ...notes.error },
    reason: notes?.reason,
  };
  const info: MessageInfo = {
    id: `${entry.id}`,
    queue: entry.queue,
    data: unpack(body.payload),
    state,
    attempt: plan.attempts + Number(state === 'running'),
    publishedAt: entry.publishedAt,
    headers: { ...body.headers },
    priority: plan.priority,
  };
  return merge(info, optional);
}
