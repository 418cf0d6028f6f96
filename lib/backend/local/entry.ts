import type { MessageInfo } from '../../types/queue.js';
import type { Draft } from '../backend.js';
import type { Every, History, Meta, Terms } from '../message.js';
import type { LocalLease } from './local-lease.js';

/** An entry's state. Users see the first three as `ready`. */
export const State = {
  Ready: 0,
  /** Due, but its group does not let it start, or its own last handler has not settled. */
  Blocked: 1,
  /** Was running when the process died. */
  Interrupted: 2,
  Delayed: 3,
  Running: 4,
  Dead: 5,
  Completed: 6,
  /** The rest are not messages, and their ids are negative. */
  Schedule: 7,
  Pause: 8,
  /** A pause that ends at its time. */
  Hold: 9,
  /** The dedupe key of a completed message, which stays taken until its time. */
  Key: 10,
  /** The recent starts that a rate limit counts, until its time. */
  Window: 11,
  /** What has been set for one group. */
  Group: 12,
  /** A finished step of a message. Its payload is the result. */
  Step: 13,
  /** How the parts of one message have ended. */
  Tally: 14,
  Gone: 15,
} as const;
export type State = (typeof State)[keyof typeof State];

/** What scheduling goes by. Immutable, so that all plain messages can share one and stay small. */
export interface Attributes {
  readonly priority: number;
  /** Epoch ms at which it is due, or at which it finished; 0 for "at once", and `Infinity` while it waits for parts. */
  readonly time: number;
  /** Attempts that have ended. */
  readonly attempts: number;
  readonly crashes: number;
  /** The dedupe key, or the name of a schedule or a step. */
  readonly key: string | undefined;
  readonly group: string | undefined;
  /** It was dead, and returned when another message had its key. */
  readonly keyLost?: true;
  /** How often its turn as a suspect was cut short. */
  readonly overruns?: number;
  /** The publisher's `attempts` and `dedupeMs`. */
  readonly maxAttempts?: number;
  readonly dedupeMs?: number;
  /** The message that a `Key` is left from, or that a `Step` or a `Tally` belongs to. */
  readonly messageId?: number;
  /** It has gone behind the ready messages: to this priority and, within its group, to the place of this id. */
  readonly behind?: { readonly priority: number; readonly id?: number };
  /** What a `Window`, a `Group` or a `Tally` holds. */
  readonly note?: object;
  /** `deadLetter` is the queue's at the publish, for a death in a process that does not know the options. */
  readonly parts?: { readonly total: number; readonly mayFail?: boolean; readonly deadLetter?: string };
  readonly parent?: MessageInfo['parent'];
}

/**
 * V8 can give the result of a spread a hidden class of its own, which weighs more than the whole entry.
 * So all attributes that are kept come from one of these three literals, and most from the smaller two.
 */
export function toAttributes(attributes: Partial<Attributes>): Attributes {
  const { priority = 0, time = 0, attempts = 0, crashes = 0, key, group } = attributes;
  const { maxAttempts, dedupeMs, keyLost, overruns, messageId, behind, note, parts, parent } = attributes;
  if ((maxAttempts ?? dedupeMs ?? keyLost ?? overruns ?? behind ?? note ?? parts ?? parent) === undefined) {
    return messageId === undefined
      ? { priority, time, attempts, crashes, key, group }
      : { priority, time, attempts, crashes, key, group, messageId };
  }
  return {
    priority,
    time,
    attempts,
    crashes,
    key,
    group,
    maxAttempts,
    dedupeMs,
    keyLost,
    overruns,
    messageId,
    behind,
    note,
    parts,
    parent,
  } satisfies Every<Attributes>;
}

export const PLAIN = toAttributes({});

export function withChange(old: Attributes, change: Partial<Attributes> | undefined): Attributes {
  return change === undefined ? old : toAttributes({ ...old, ...change });
}

/** Those of the last part that had no terms, which its siblings share. */
let plainPart = PLAIN;

export function attributesOf(draft: Draft): Attributes {
  const { priority = 0, dueAt: time = 0, dedupeKey: key, group, attempts: maxAttempts, dedupeMs } = draft;
  const { parts, parent } = draft;
  if (priority === 0 && time === 0 && (key ?? group ?? maxAttempts ?? parts) === undefined) {
    if (parent === undefined) return PLAIN;
    return plainPart.parent === parent ? plainPart : (plainPart = toAttributes({ parent }));
  }
  const attributes = toAttributes({ priority, time, key, group, maxAttempts, dedupeMs, parent });
  const total = parts?.length;
  if (total === undefined) return attributes;
  return withChange(attributes, { time: total && Infinity, parts: { total, mayFail: draft.partsMayFail } });
}

export function termsOf({ priority, time, key, group, maxAttempts, dedupeMs }: Attributes): Every<Terms> {
  const dueAt = time === 0 || time === Infinity ? undefined : time;
  return { priority, dueAt, dedupeKey: key, group, attempts: maxAttempts, dedupeMs };
}

/** What scheduling does not need, and so can stay on disk. */
export interface Body {
  readonly payload: unknown;
  readonly meta?: Meta;
  readonly details?: Details;
}

/**
 * That of a control which its attributes describe whole. Each is new, since that is how the log tells that
 * a control has changed again during its write.
 */
export function emptyBody(): Body {
  return { payload: '' };
}

/** How a message or its last attempt ended, or when a schedule runs. */
export interface Details extends History {
  readonly cron?: string;
  readonly timezone?: string;
  /** A schedule's last message, and the time for which that was planned. */
  readonly lastId?: number;
  readonly lastAt?: number;
}

export function withDetails({ payload, meta }: Body, details: Details): Body {
  return { payload, meta, details };
}

/** A message or a control. A backlog holds millions, so each field here must be worth its eight bytes. */
export class Entry {
  state: State = State.Gone;
  /** Orders ready messages within a priority. */
  turn = 0;
  /** From being picked until the handler settles, which can be after the entry has moved on. */
  lease: LocalLease | undefined = undefined;
  /** Changed since it was last handed to the log. */
  dirty = false;
  /** Where the log has the body. */
  segment: object | undefined = undefined;
  offset = 0;
  size = 0;

  constructor(
    readonly id: number,
    readonly queue: string,
    readonly publishedAt: number,
    public attributes: Attributes,
    /** With a log, set only while the log lacks it. */
    public body: Body | undefined,
  ) {}

  get waiting(): boolean {
    return this.state < State.Running;
  }

  get awaitsParts(): boolean {
    return this.state === State.Delayed && this.attributes.time === Infinity;
  }

  /** When it was published, or fell due if that is later. */
  get readyAt(): number {
    return Math.max(this.publishedAt, this.attributes.time);
  }

  /** Recovery counts a crash against whatever is stored as running. */
  get storedState(): State {
    return this.state === State.Running && !this.lease!.countsCrash ? State.Ready : this.state;
  }

  /** What came and went between two writes has nothing to tell the log. */
  get needsRecord(): boolean {
    return this.state !== State.Gone || this.segment !== undefined;
  }
}
