// What this process can ask of the Lua script. Each is a function `ops.<name>`, whose comment says what it does.
import type { GroupLimits, MessageState } from '../../../types/queue.js';
import type { Counts, QueueOverview } from '../../backend.js';
import type { Found, Job, JobDraft, List, Lookup, Schedule } from '../protocol.js';

/** These travel beside the JSON, so that neither side has to escape them or read them. */
export type Payloads = { payloads: readonly string[] };
/** The id of a new job, or of the one that a draft repeats. */
export type Added = string | { duplicateOf: string };
/** Without `maxSize` there is none. Without `wait`, a publish that does not fit is refused. */
export type Bound = { maxSize?: number; wait?: true };
/** A publish's place among those of this instance that wait for room. */
type Ticket = { ticket?: number; oldest?: number; waited?: boolean; pastBound?: boolean };
export type NoRoom =
  { waitFor: string[] } | { full: { queue: string; size: number; maxSize: number; needed: number } };
/** `claim` is the instance's durable subscription as JSON, or empty. Without it, the queue is no longer declared. */
export type Declaration = { queue: string; claim?: string; unsubscribed?: boolean };
export type Action = 'remove' | 'revive' | 'promote';
/** The jobs that an action is for. */
export type Scope = MessageState | 'unfinished' | 'blocked' | 'parents';
/** Why a job is no longer this instance's: it was cancelled, or went back to the queue. */
export type Loss = 'removed' | 'expired';
export type Lock = { id: string; token: string; starts?: string; group?: string };
export type Plan = {
  name: string;
  cron: string;
  timezone?: string;
  data: unknown;
  nextAt: number;
  lastAt?: number;
  interval?: boolean;
};
export type SetChange = { cleared?: boolean; added: List<string>; deleted: List<string> };
export type DueRun = { name: string; cron: string; timezone?: string; plannedAt: string };
export type PlannedRun = DueRun & { nextAt: number };
export type ByEnd = { dead?: number; completed?: number };
/** What others did to a set. Without `missed`, its log no longer tells. */
type Missed = { version: number; missed?: List<string>; more?: true };

export interface Settlement {
  outcome: 'completed' | 'dead' | 'retrying' | 'returned';
  /** For a retry. */
  delayMs?: number;
  costsAttempt?: boolean;
  wholeQueue?: boolean;
  wholeGroup?: boolean;
  postponed?: number;
  yields?: boolean;
  lastError?: string;
  /** For an end: whether the job is kept, among how many, and with what. */
  keep?: boolean;
  attempt?: number;
  max?: number;
  value?: string;
  death?: string;
  progress?: string;
  /** What requests are told. */
  ending?: string;
  resultLeftOut?: boolean;
  publishes?: { queue: string; draft: JobDraft }[];
  /** Its handler still runs, so it is pinned. */
  handling?: boolean;
}

/** By name, the arguments and the answer. These are also given `queue`, a key name. */
interface OnQueue {
  publish: [
    Ticket & Payloads & { drafts: JobDraft[]; bounds?: Record<string, Bound>; follows?: boolean },
    List<Added> | NoRoom,
  ];
  count: [{ parents?: true }, Counts & { blocked: number; parents?: number }];
  overview: [unknown, Omit<QueueOverview, 'name'> & { used: boolean; subscribed: boolean }];
  get: [Lookup, Found | undefined];
  list: [
    { state: MessageState; offset: number; limit: number; bytes: number },
    { ids: List<string>; more: boolean },
  ];
  watch: [Lookup & { address: string }, Found | undefined];
  unwatch: [{ id: string; address: string }, void];
  act: [{ action: Action; state: Scope } & (Lookup | { limit: number }), number];
  pause: [{ paused: boolean }, void];
  setGroup: [
    { group: string; change: { limits?: GroupLimits | false; paused?: boolean; heldUntil?: false } },
    void,
  ];
  countGroup: [
    { group: string; dead: boolean; offset: number },
    { counts: Counts; paused?: boolean; heldUntil?: number; next?: number },
  ];
  purgeGroup: [{ group: string; last?: number }, { removed: number; last: number }];
  endHold: [unknown, void];
  removeQueue: [unknown, boolean];

  take: [
    {
      token: string;
      count: number;
      concurrency: number;
      batchSize?: number;
      mayWait: boolean;
      limits?: string;
    },
    Partial<Payloads> & { jobs: List<Job>; waitMs?: number },
  ];
  limit: [{ limits?: string }, void];
  admit: [{ leases: Lock[]; batchSize?: number }, boolean[]];
  untake: [{ token: string }, void];
  progress: [Lock & { progress?: string }, void];
  renew: [{ leases: Lock[] }, (Loss | false)[]];
  step: [Payloads & { leases: Lock[]; name: string }, (Loss | false)[]];
  excuse: [{ leases: Omit<Lock, 'token'>[]; excused: boolean; overruns?: number }, void];
  settle: [Omit<Lock, 'id'> & Settlement & { stalls?: string }, Loss | 'stored' | 'superseded' | 'watched'];
  renewPins: [{ leases: Lock[] }, void];
  unpin: [Lock, void];
  heartbeat: [{ max?: number; collected: number }, void];
  leave: [unknown, void];
  startsInMs: [{ id?: string }, number | undefined];
  retain: [{ maxDead?: number; keep: ByEnd; deadLetter?: string }, void];
  upkeep: [
    { keep: ByEnd; max: ByEnd; restMs: number; everyMs: number; declares: boolean; clockSetBack: boolean },
    {
      busy: boolean;
      more?: boolean;
      ready: boolean;
      runDue: boolean;
      misplanned: boolean;
      undeclared?: boolean;
    },
  ];

  schedule: [Plan, Schedule | undefined];
  declareSchedule: [(Plan | { name: string }) & { ifUnclaimed: boolean }, void];
  unschedule: [{ name: string }, boolean];
  replan: [{ name: string; wrongAt: string; nextAt: number }, void];
  fire: [{ runs: PlannedRun[]; maxSize?: number }, { due: List<DueRun>; full?: boolean; nextAt?: string }];
  schedules: [{ cursor: string; checking: boolean }, { cursor: string; page: List<Schedule> }];
}

interface OnPrefix {
  hello: [{ dataLost: boolean }, void];
  ping: [unknown, void];
  echo: [{ text: string }, void];
  health: [unknown, void];
  goodbye: [unknown, void];
  idle: [unknown, { busy: boolean; waitMs?: number }];
  queues: [{ cursor?: string }, { cursor?: string; names?: List<string> }];
  dropTicket: [Ticket, void];
  topic: [
    Ticket & { segments: string[]; draft: JobDraft; changes: Declaration[]; unstored?: Declaration[] },
    number | NoRoom,
  ];
  declare: [{ changes: Declaration[]; booted?: boolean }, void];
  retire: [unknown, void];
  instances: [unknown, { any: boolean; consumedByOlder: List<string> }];
  beginMove: [{ lastId: number }, void];
  moveEntries: [{ items: object[]; removed: string[] }, void];
  endMove: [{ bindings: { queue: string; binding: string }[] }, void];
  exchange: [
    { set: string; since?: number; change?: SetChange; claims?: string[] },
    Missed & { won?: List<boolean> },
  ];
  scan: [
    { set: string; cursor: string; count: number; since?: number },
    Missed & { cursor: string; members: List<string> },
  ];
  renameMovedSet: [{ set: string; moved: string }, boolean];
}

type Operations = OnQueue & OnPrefix;
export type OpName = keyof Operations;
/**
 * These mostly come in runs. One that is like the one before it is sent as its id alone, and shares that one's
 * table, so they must leave nothing in it that the next would misread. A run also gathers its writes.
 */
export const IN_RUNS: readonly OpName[] = ['publish', 'settle'];
export type QueueOpName = keyof OnQueue;
export type Answer<Name extends OpName> = Operations[Name][1];
/** An operation on a queue, which has yet to be named. */
export type QueueOp<Name extends QueueOpName> = { op: Name } & OnQueue[Name][0];
export type Op<Name extends OpName = OpName> = { op: Name } & Operations[Name][0] &
  (Name extends QueueOpName ? { queue: string } : unknown);
