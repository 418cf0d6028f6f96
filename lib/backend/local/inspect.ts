import { ClosedError } from '../../common/errors.js';
import type { MessageInfo, MessageState } from '../../types/queue.js';
import { type Counts, PAGE, Phase, type QueueOverview, type Visit } from '../backend.js';
import { type History, type StoredMessage, toInfo } from '../message.js';
import { type Body, type Entry, State, termsOf } from './entry.js';
import type { LocalQueue } from './local-queue.js';
import { READY } from './state-lists.js';

export const STATES_OF: Record<MessageState, readonly State[]> = {
  ready: READY,
  delayed: [State.Delayed],
  running: [State.Running],
  dead: [State.Dead],
  completed: [State.Completed],
};

/** As in the Redis script. */
const OLDEST_SAMPLE = 100;

const PUBLIC_STATES = Object.keys(STATES_OF) as MessageState[];

export function publicState(entry: Entry): MessageState | undefined {
  return PUBLIC_STATES.find((state) => STATES_OF[state].includes(entry.state));
}

export function countsOf({ backlog: { lists }, pauses }: LocalQueue): Counts {
  const sizes = PUBLIC_STATES.map((state) => [state, lists.total(STATES_OF[state])]);
  return { ...Object.fromEntries(sizes), paused: pauses.paused, heldUntil: pauses.heldUntil } as Counts;
}

/** A group is paused or held also when its queue is. */
export function countsOfGroup(queue: LocalQueue, group: string): Counts {
  const own = queue.groupSettings.get(group);
  const { lists, groups } = queue.backlog;
  const count = (state: State): number =>
    lists.all(state).filter(({ attributes }) => attributes.group === group).length;
  const { paused, heldUntil = 0 } = countsOf(queue);
  return {
    ...groups.counts(group),
    running: count(State.Running),
    dead: count(State.Dead),
    completed: 0,
    paused: paused || own.paused === true,
    heldUntil: Math.max(heldUntil, own.heldUntil ?? 0) || undefined,
  };
}

export function overviewOf(queue: LocalQueue): QueueOverview {
  const { lists } = queue.backlog;
  const now = queue.host.clock.now();
  // Priorities, delays and groups all upset the order, but to read every message would stall the process.
  const sample = [
    ...lists.page(READY, 0, OLDEST_SAMPLE),
    ...lists.firstOfEachPriority(),
    ...lists.page([State.Blocked], 0, 1),
  ];
  const oldest = Math.min(now, ...sample.map(({ readyAt }) => readyAt));
  const interrupted = lists.size(State.Interrupted);
  return { name: queue.name, ...countsOf(queue), oldestReadyMs: now - oldest, interrupted };
}

/** A message as users see it, or `undefined` if its body is damaged. */
export function inspect(queue: LocalQueue, entry: Entry): MessageInfo | undefined {
  const body = queue.backlog.load(entry);
  return body && infoOf(queue, entry, body);
}

export async function scan(
  queue: LocalQueue,
  states: readonly State[],
  offset: number,
  limit: number,
  visit: Visit,
): Promise<void> {
  const { backlog, host } = queue;
  // Bounded by the count at the start, since publishers may keep adding more.
  const end = Math.min(offset + limit, backlog.lists.total(states));
  while (offset < end) {
    if (host.phase === Phase.Closed) throw new ClosedError();
    const entries = backlog.lists.page(states, offset, Math.min(end - offset, PAGE.messages));
    if (entries.length === 0) return;
    const page = readPage(queue, entries);
    for (const message of page) await visit(message);
    offset += page.length;
    if (offset < end) await host.pacer.check(queue);
  }
}

/** The first of the entries, up to a page's bytes. A damaged one is removed, so it takes up no offset. */
function readPage(queue: LocalQueue, entries: readonly Entry[]): MessageInfo[] {
  const page: MessageInfo[] = [];
  let bytes = 0;
  for (const entry of entries) {
    const body = queue.backlog.load(entry);
    if (!body) continue;
    page.push(infoOf(queue, entry, body));
    bytes += Math.max(entry.size, typeof body.payload === 'string' ? body.payload.length : 0);
    if (bytes >= PAGE.bytes) break;
  }
  return page;
}

export function infoOf(queue: LocalQueue, entry: Entry, body: Body): MessageInfo {
  const { backlog, store } = queue;
  const info = toInfo(storedOf(queue, entry, body), (packed) => store.serializer.unpack(packed));
  const steps = backlog.steps.names(entry);
  return steps ? { ...info, steps } : info;
}

export function storedOf({ families }: LocalQueue, entry: Entry, body: Body): StoredMessage {
  const { id, queue, publishedAt, attributes } = entry;
  return {
    id: `${id}`,
    queue,
    state: publicState(entry)!,
    publishedAt,
    attemptsMade: attributes.attempts,
    payload: body.payload,
    meta: body.meta,
    terms: termsOf(attributes),
    family: { parts: families.countsOf(entry), parent: attributes.parent },
    history: historyOf(entry, body),
  };
}

function historyOf({ state, lease, attributes }: Entry, { details }: Body): History {
  if (state > State.Running) return { ...details, finishedAt: attributes.time };
  // A revived message's body still has the details of its death.
  const ofRetry = details?.lastError ? details : {};
  if (state !== State.Running) return ofRetry;
  return { ...ofRetry, startedAt: lease!.startedAt, progress: lease!.progress };
}
