// An entry of the data folder, as the operation `moveEntries` of the Redis script takes it.
import { type Body, type Entry, State } from '../backend/local/entry.js';
import { type Death, flipPriority, toKeyName } from '../backend/redis/protocol.js';
import { toWire } from '../backend/redis/queue/queue.js';
import { intervalOf } from '../common/cron.js';

export interface Arrival {
  readonly kind: 'message' | 'schedule' | 'pause' | 'hold' | 'key';
  /** The same in every run of the move, and for no entry of another folder. */
  readonly source: string;
}

export function arrivalOf(
  entry: Entry,
  { payload, details = {}, ...rest }: Body,
): Arrival & Record<string, unknown> {
  const source = `${toKeyName(entry.queue)}:${entry.id}:${entry.publishedAt}`;
  const { time, key = '' } = entry.attributes;
  switch (entry.state) {
    case State.Pause:
      return { source, kind: 'pause' };
    case State.Hold:
      return { source, kind: 'hold', time };
    case State.Key:
      return { source, kind: 'key', key: toKeyName(key), time };
    case State.Schedule: {
      const { cron, timezone, lastAt } = details;
      const times = { cron, timezone, lastAt, nextAt: time, interval: intervalOf(cron!) !== undefined };
      return {
        source,
        kind: 'schedule',
        name: toKeyName(key),
        data: payload,
        priority: flipPriority(0),
        ...times,
      };
    }
    default:
      return { source, kind: 'message', ...messageOf(entry, { payload, details, ...rest }) };
  }
}

function messageOf(entry: Entry, { payload, headers, topic, details = {} }: Body): object {
  const { priority, time, attempts, key, keyLost, group, maxAttempts, dedupeMs } = entry.attributes;
  const finished = entry.waiting ? undefined : entry.state === State.Dead ? 'dead' : 'completed';
  const dueAt = entry.waiting && time !== 0 ? time : undefined;
  const { startedAt, lastError, error, reason, result, progress } = details;
  const death: Death | undefined = error && { error, reason: reason! };
  const ending = {
    finishedOn: time,
    returnvalue: result,
    progress,
    death: death && JSON.stringify(death),
    failedReason: death && '',
  };
  const fields = {
    timestamp: entry.publishedAt,
    atm: attempts,
    readyAt: dueAt,
    takenUntil: dedupeMs && entry.publishedAt + dedupeMs,
    processedOn: finished || lastError ? startedAt : undefined,
    ...(finished ? ending : { lastError: lastError && JSON.stringify(lastError) }),
  };
  return {
    finished,
    keyLost,
    draft: toWire({
      payload,
      headers,
      topic,
      priority,
      dueAt,
      dedupeKey: key,
      dedupeMs,
      group,
      attempts: maxAttempts,
    }),
    // Lua would write a large number with an exponent.
    fields: Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, value?.toString()])),
  };
}
