// What this process and the Lua script say to each other. All but payloads is JSON, and Redis's parser refuses a
// lone surrogate, so users' text travels either as a key name or inside JSON text of its own.
import { decode } from '../../common/codec/codec.js';
import type { ErrorInfo, MessageInfo, MessageRef, MessageState, PartCounts } from '../../types/queue.js';
import type { Draft } from '../backend.js';
import { type Meta, type Terms, toInfo } from '../message.js';

/** What the script publishes, by type. */
export interface Notices {
  /** The queue has a message that is ready, or will be. */
  wake: { queue: string };
  paused: { queue: string };
  /** A message has left a queue that a publisher waits for. */
  room: { queue: string };
  cancelled: { queue: string; id: string; token: string };
  superseded: { queue: string; id: string; token: string };
  /** A schedule has been stored, and next runs at that time. */
  planned: { queue: string; at: number };
  /** A schedule was removed or replaced. */
  scheduleEnded: { queue: string; name: string; from?: string };
  /** The consumer whose declared schedule is stored has left. */
  undeclared: { queue: string };
  /** An instance has closed, or has been silent for too long. */
  left: { instance: string };
  /** A watched job, with `data` only if that is new. Without a job, it was removed. */
  changed: { serials: string[]; job?: Omit<Found, 'data'> };
  /** Without an ending, the message was cancelled. */
  reply: { serial: string; ending?: string };
  topic: { from: string; data: string; meta: string; at: number };
  set: { set: string; version: number };
}

/** The hash that BullMQ keeps for a job, with the fields that we add. */
export interface Job {
  readonly id: string;
  /** The codec's text, as are `progress` and `returnvalue`. */
  data: string;
  readonly timestamp: string;
  readonly priority: string;
  /** Attempts made, times started, and times stalled. */
  readonly atm?: string;
  readonly ats?: string;
  readonly stc?: string;
  /** The key names of its dedupe key and its schedule. */
  readonly deid?: string;
  readonly rjk?: string;
  readonly progress?: string;
  readonly returnvalue?: string;
  readonly processedOn?: string;
  readonly finishedOn?: string;
  /** Ours: a `Meta` and a `Death` as JSON, and the requests that wait for it. */
  readonly meta?: string;
  readonly death?: string;
  readonly replyTo?: string;
  /** An `ErrorInfo` as JSON, from the last attempt that was to be retried. */
  readonly lastError?: string;
  /** When that attempt began. `processedOn` also moves when the job is taken and returned without a start. */
  readonly lastStart?: string;
  readonly maxAttempts?: string;
  /** When its `dedupeMs` ends. */
  readonly takenUntil?: string;
  /** The key name of its group. */
  readonly group?: string;
  /** Its place among the ready jobs of its priority, if that is not its id. */
  readonly turn?: string;
  /** When its latest delay ended. */
  readonly readyAt?: string;
  /** Equal to `ats` while a death of the instance would not count against it. */
  readonly excused?: string;
  /** How often it has thrown `RetryLater`. */
  readonly postponed?: string;
  /** From the operation `take`: it has yet to be counted against the limits. */
  readonly uncounted?: boolean;
  /** From the operation `take`: the key name of each finished step, and then its result. */
  readonly results?: string[];
  /** From the operation `get`: the key names of its finished steps. */
  readonly stepNames?: string[];
  /** How many of its turns as a suspect were cut short. */
  readonly overruns?: string;
  /** Its `PartCounts` and more, as JSON. */
  readonly parts?: string;
  /** The key name of its parent's queue, a colon, and the parent's id. */
  readonly partOf?: string;
}

export interface Schedule {
  /** A key name. */
  readonly name: string;
  readonly cron: string;
  readonly timezone?: string;
  readonly data: string;
  /** The times for which the next run and the one before it were planned. */
  readonly nextAt: string;
  readonly lastAt?: string;
  /** The `lastAt` of a real run. An interval that has not fired yet has its start as `lastAt`. */
  readonly ranAt?: string;
}

/** A draft as the script reads it. */
export type JobDraft = Record<keyof Terms | 'data' | 'meta' | 'latest' | 'replyTo', unknown> & {
  parts?: JobDraft[];
  partsMayFail?: boolean;
  /** For a parent: the key name of its queue's. */
  deadLetter?: string;
  /** For a part. */
  queue?: string;
};

/** Names a job by its id, or by the key name of its dedupe key. */
export type Lookup = { id: string } | { dedupeKey: string };

export interface Death {
  readonly error: ErrorInfo;
  readonly reason: 'failed' | 'crashed';
}

/** A job as the operation `get` reports it. */
export type Found = Job & { state: MessageState; score?: string };

/** Lua cannot tell an empty list from an empty object. */
export type List<T> = T[] | Record<string, never>;

export function items<T>(list: List<T>): T[] {
  return Array.isArray(list) ? list : [];
}

/** JSON has no `Infinity`, so a limit that is none is left out. */
export function finite(limit: number): number | undefined {
  return limit === Infinity ? undefined : limit;
}

/** Any text as part of a key: readable where it can be, and with no colon, space or lone surrogate. */
export function toKeyName(text: string): string {
  return text.replace(/[%:{} \p{Cc}\p{Cs}]/gu, (c) => `%${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function fromKeyName(name: string): string {
  return name.replace(/%(.{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

/** BullMQ starts the lowest first, and those without a priority before all, so every job has one. */
export function flipPriority(priority: number): number {
  return 1001 - priority;
}

/** Anything else could name one of the queue's other keys. */
function isJobId(id: string): boolean {
  return /^(repeat:[^:\p{Cs}]+:)?\d+$/u.test(id);
}

/** A message as the script looks it up, unless no job can have that id. */
export function toLookup(message: MessageRef): Lookup | undefined {
  if (typeof message !== 'string') return { dedupeKey: toKeyName(message.dedupeKey) };
  return isJobId(message) ? { id: message } : undefined;
}

export function numberOf(field: string | undefined): number | undefined {
  return field === undefined ? undefined : Number(field);
}

/** For the fields that hold JSON. */
export function parsed<T>(field: string | undefined): T | undefined {
  return field ? (JSON.parse(field) as T) : undefined;
}

export function toJobDraft(draft: Draft): JobDraft {
  const { meta, priority, dedupeKey, group } = draft;
  return {
    data: draft.payload,
    meta: meta && JSON.stringify(meta),
    priority: priority === undefined ? priority : flipPriority(priority),
    dueAt: draft.dueAt,
    dedupeKey: dedupeKey && toKeyName(dedupeKey),
    latest: draft.latest || undefined,
    dedupeMs: draft.dedupeMs,
    attempts: draft.attempts?.toString(),
    group: group && toKeyName(group),
    replyTo: undefined,
  };
}

/** A run of 0.2.0 is the job that its schedule stored ahead. Its id ends in the time it is for. */
export function publishedAt({ id, rjk, timestamp }: Job): number {
  return Number(rjk === undefined ? timestamp : id.slice(id.lastIndexOf(':') + 1));
}

/** A delayed job's score is its time, shifted to make room for its order within that millisecond. */
export const DELAY_SCALE = 0x1000;
/** Above this score, which is past any date, a delayed job waits for its parts. */
export const AWAITING = 2 ** 70;

export function partsOf({ parts }: Pick<Job, 'parts'>): PartCounts | undefined {
  if (parts === undefined) return undefined;
  const { total, completed, dead, removed } = JSON.parse(parts) as PartCounts;
  return { total, completed, dead, removed };
}

export function infoOf(queue: string, job: Found): MessageInfo {
  const { id, state, takenUntil } = job;
  const death = parsed<Death>(job.death);
  const finished = state === 'dead' || state === 'completed';
  const lastError = finished ? undefined : parsed<ErrorInfo>(job.lastError);
  // A job is also taken to be blocked, or to be made dead for its crashes.
  const started = finished ? death?.reason !== 'crashed' : state === 'running' || lastError;
  const startedAt = (lastError && state !== 'running' && job.lastStart) || job.processedOn;
  const terms = {
    priority: flipPriority(Number(job.priority)),
    dueAt: Number(job.score) < AWAITING ? Math.floor(Number(job.score) / DELAY_SCALE) : undefined,
    dedupeKey: job.deid && fromKeyName(job.deid),
    dedupeMs: takenUntil ? Number(takenUntil) - publishedAt(job) : undefined,
    attempts: numberOf(job.maxAttempts),
    group: job.group && fromKeyName(job.group),
  };
  const history = {
    startedAt: started ? numberOf(startedAt) : undefined,
    finishedAt: numberOf(job.finishedOn),
    progress: state === 'ready' || state === 'delayed' ? undefined : job.progress,
    result: job.returnvalue || undefined,
    ...death,
    steps: state === 'completed' ? undefined : job.stepNames?.map(fromKeyName),
    lastError,
  };
  const parent = job.partOf?.split(':');
  const family = { parts: partsOf(job), parent: parent && { queue: fromKeyName(parent[0]), id: parent[1] } };
  const body = { payload: job.data, meta: parsed<Meta>(job.meta), terms, family, history };
  return toInfo(
    { id, queue, state, publishedAt: publishedAt(job), attemptsMade: Number(job.atm ?? 0), ...body },
    decode,
  );
}
