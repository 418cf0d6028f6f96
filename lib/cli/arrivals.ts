// An entry of the data folder, as the operation `moveEntries` of the Redis script takes it.
import type { GroupSetting } from '../backend/local/controls/group-settings.js';
import { type Body, type Entry, State } from '../backend/local/entry.js';
import { storedOf } from '../backend/local/inspect.js';
import type { LocalQueue } from '../backend/local/local-queue.js';
import type { StoredMessage } from '../backend/message.js';
import { toWholeMs } from '../backend/redis/limits/group-admin.js';
import { type Death, toJobDraft, toKeyName } from '../backend/redis/protocol.js';
import { intervalOf } from '../common/cron.js';

export interface Arrival {
  readonly kind: 'message' | 'schedule' | 'pause' | 'hold' | 'key' | 'window' | 'group';
  /** The same in every run of the move, and for no entry of another folder. */
  readonly source: string;
  readonly queue: string;
}

type Content = Pick<Arrival, 'kind'> & Record<string, unknown>;
/** Those of a message's finished steps, by name. */
type Results = ReadonlyMap<string, string>;

function sourceOf(queue: string, id: number | string, publishedAt: number): string {
  return `${toKeyName(queue)}:${id}:${publishedAt}`;
}

/** A part was published at the same time as its parent, so it can name that even once it has left the folder. */
function familyOf({ families }: LocalQueue, entry: Entry): object {
  const { parts, parent } = entry.attributes;
  if (parent) {
    const source = sourceOf(parent.queue, parent.id, entry.publishedAt);
    return { parent: { queue: toKeyName(parent.queue), id: parent.id, source } };
  }
  if (!parts) return {};
  const deadLetter = parts.deadLetter && toKeyName(parts.deadLetter);
  const tally = { ...families.countsOf(entry), mayFail: parts.mayFail, deadLetter };
  return { tally, waits: entry.awaitsParts, partsToCome: [...families.partsOf(entry)].length };
}

export function arrivalOf(queue: LocalQueue, entry: Entry, body: Body, results?: Results): Arrival {
  const source = sourceOf(entry.queue, entry.id, entry.publishedAt);
  return { source, queue: toKeyName(entry.queue), ...contentOf(queue, entry, body, results) };
}

function contentOf(queue: LocalQueue, entry: Entry, body: Body, results?: Results): Content {
  const { time, key = '', keyLost, note } = entry.attributes;
  const group = entry.attributes.group && toKeyName(entry.attributes.group);
  switch (entry.state) {
    case State.Pause:
      return { kind: 'pause' };
    case State.Hold:
      return { kind: 'hold', time };
    case State.Key:
      return { kind: 'key', dedupeKey: toKeyName(key), time };
    case State.Window:
      return { kind: 'window', group, starts: note, time };
    case State.Group: {
      const { limits, ...rest } = note as GroupSetting;
      return { kind: 'group', group, change: { ...rest, limits: limits && toWholeMs(limits) } };
    }
    case State.Schedule: {
      const { cron, timezone, lastAt } = body.details!;
      const times = { cron, timezone, lastAt, nextAt: time, interval: intervalOf(cron!) !== undefined };
      return { kind: 'schedule', name: toKeyName(key), data: body.payload, ranAt: lastAt, ...times };
    }
    default: {
      const steps = results && Array.from(results, ([name, result]) => ({ name: toKeyName(name), result }));
      const job = jobOf(storedOf(queue, entry, body));
      return { kind: 'message', keyLost, steps, ...familyOf(queue, entry), ...job };
    }
  }
}

function jobOf({ state, publishedAt, attemptsMade, payload, meta, terms, history }: StoredMessage): object {
  const finished = state === 'dead' || state === 'completed' ? state : undefined;
  const dueAt = finished ? undefined : terms.dueAt;
  const { startedAt, finishedAt, progress, result, error, reason, lastError, postponed } = history;
  const fields = {
    timestamp: publishedAt,
    atm: attemptsMade,
    readyAt: dueAt,
    takenUntil: terms.dedupeMs && publishedAt + terms.dedupeMs,
    processedOn: startedAt,
    finishedOn: finishedAt,
    progress,
    returnvalue: result,
    death: error && JSON.stringify({ error, reason: reason! } satisfies Death),
    failedReason: error && '',
    postponed,
    lastError: lastError && JSON.stringify(lastError),
  };
  return {
    finished,
    draft: toJobDraft({ ...terms, dueAt, payload, meta }),
    // Lua would write a large number with an exponent.
    fields: Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, value?.toString()])),
  };
}
