// A message's fields, declared once for the backends, guests and the move to Redis.
import { merge } from '../common/check.js';
import type { MessageInfo } from '../types/queue.js';

/** What no backend schedules by. Each stores it as one value of JSON, and all others pass it on unread. */
export type Meta = Readonly<Partial<Pick<MessageInfo, 'headers' | 'topic'>>>;

/** What the publisher chose and the backends schedule by. Each backend stores these in its own way. */
export interface Terms {
  /** Epoch ms, if a delay was given. */
  readonly dueAt?: number;
  readonly priority?: number;
  readonly dedupeKey?: string;
  /**
   * If the message completes, its key stays taken until this long after it was stored. A publish with that
   * key is then a duplicate with its id, also with `latest`, and a `reply` gets its kept result, if any.
   */
  readonly dedupeMs?: number;
  /** May be `Infinity`. A duplicate changes neither this nor `dedupeMs`. */
  readonly attempts?: number;
  readonly group?: string;
}

/** For where fields are copied one by one: leaving one out fails to compile. */
export type Every<Fields> = { [Name in keyof Required<Fields>]: Fields[Name] };

/** How a message, or its last attempt, went. `result` and `progress` are packed like the payload. */
export type History = Readonly<
  Pick<
    MessageInfo,
    'startedAt' | 'finishedAt' | 'progress' | 'result' | 'error' | 'reason' | 'lastError' | 'steps'
  > & {
    postponed?: number;
  }
>;

/** A message as any backend reads it from its storage. */
export interface StoredMessage extends Pick<MessageInfo, 'id' | 'queue' | 'state' | 'publishedAt'> {
  /** Attempts that have ended. */
  readonly attemptsMade: number;
  readonly payload: unknown;
  readonly meta: Meta | undefined;
  readonly terms: Every<Terms>;
  readonly history: History;
  readonly family: Pick<MessageInfo, 'parts' | 'parent'>;
}

/** A message as users see it. It shares nothing with what is stored, except by way of `unpack`. */
export function toInfo(message: StoredMessage, unpack: (packed: never) => unknown): MessageInfo {
  const { attemptsMade, payload, meta, terms, history, family, ...identity } = message;
  const { progress, result, ...plain } = history;
  const value = (packed: unknown): unknown => (packed === undefined ? packed : unpack(packed as never));
  const attempt = attemptsMade + Number(message.state === 'running');
  return merge<MessageInfo>(
    { ...identity, data: value(payload), attempt, headers: {}, priority: 0 },
    { ...terms, dueAt: message.state === 'delayed' ? terms.dueAt : undefined, dedupeMs: undefined } as Terms,
    structuredClone({ ...meta, ...family, ...plain, postponed: undefined }),
    { progress: value(progress), result: value(result) },
  );
}
