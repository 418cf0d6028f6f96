// The line between the engine and a backend. It is cut at what queues, topics and sets do, so that
// a backend may bring its own scheduler. The engine has checked every argument that crosses it.
import type { Socket } from 'node:net';
import type { Reporter } from '../common/reporter.js';
import type { Pacer } from '../common/runtime/pacer.js';
import type { Cancel, Clock } from '../common/runtime/time.js';
import type {
  GroupLimits,
  MessageHeaders,
  MessageInfo,
  MessageRef,
  MessageState,
  PublishResult,
  QueueOptions,
  ScheduleInfo,
} from '../types/queue.js';
import type { Lease } from './lease.js';
import type { Meta, Terms } from './message.js';
import type { Pool } from './pool.js';

/** Where messages and sets live: the result of `fileBackend()`, `memoryBackend()` or `redisBackend()`. */
export interface TinyMqBackend {
  readonly kind: 'file' | 'memory' | 'redis';
  /** @internal Leaves nothing open if it fails. May be called again, for another application. */
  open(host: Host): Promise<Storage>;
  /** @internal The absolute path of the data folder, if there is one. A guest goes through its owner. */
  folder?(): string;
}

/** The application's life, in order. Any phase before `Draining` may be skipped. */
export const Phase = {
  /** Modules are being built and their hooks are running. No handler starts. */
  Booting: 0,
  /** Booted with `autoStart: false`, or as a guest. */
  Standby: 1,
  Running: 2,
  /** Closing; ready messages may still start, if the application ever was `Running`. */
  Draining: 3,
  /** Nothing more starts; running handlers have their grace. */
  Finishing: 4,
  /** Handlers that still ran are aborted, and their messages returned. Publishing still works. */
  Stopped: 5,
  Closed: 6,
} as const;
export type Phase = (typeof Phase)[keyof typeof Phase];

/** What the application lends to its parts. */
export interface Host {
  readonly phase: Phase;
  /** Once shutdown has begun: the real uptime at which it aborts the handlers that still run. */
  readonly abortAt?: number;
  /** Whether handlers may start now. */
  readonly handling: boolean;
  /** False while an HTTP server is about to listen. If that fails the process dies, so queues wait for it. */
  readonly up: boolean;
  /** A guest runs no handler, fires no schedule, expires nothing and changes no stored subscription. */
  readonly guest: boolean;
  readonly clock: Clock;
  readonly pacer: Pacer;
  readonly reporter: Reporter;
  readonly maxPayloadBytes: number;
}

export interface Storage {
  /** Only where one process at a time has the storage. */
  readonly entrance?: Entrance;

  /** Where it is, for the boot's log line: `memory`, or `the new folder "/srv/.tinymq"`. No password. */
  readonly location: string;
  /** Turns data into the payload that is stored: the codec's text, unless the backend keeps references. */
  pack(data: unknown): unknown;
  /** Called once for each declared queue. Throws if the backend cannot honour the settings. */
  declare(name: string, settings: QueueSettings): BackendQueue;
  /** Takes back `declare`, which may then be called again. The queue has no consumer. */
  undeclare(name: string): void;
  /** A queue, declared or not. One that is not has the default settings, and fires and expires nothing. */
  stored(name: string): BackendQueue;
  /** Every queue that is declared here or has anything stored, in any order. */
  overview(): Promise<QueueOverview[]>;
  /** Deletes all that is stored for a queue, and aborts its running messages. */
  removeQueue(name: string): Promise<void>;
  /** Rejects, with the reason, unless messages can be stored now. */
  checkHealth(): Promise<void>;
  /**
   * Called once. The bus hands each message for this process's live subscriptions to `receive`. It may skip
   * one whose topic is not heard, and so spare itself the decoding.
   */
  topics(receive: Receive, isHeard?: (topic: string) => boolean): TopicBus;
  /** Called once for each set, unless it fails. Fills `copy.members` before it resolves. */
  openSet(name: string, copy: SetCopy): Promise<SetStore>;
  /** Called when `host.up` or `host.phase` changes, short of `Closed`. Rejects only to refuse the boot. */
  phaseChanged(): Promise<void>;
  /**
   * Resolves once no handler is running or able to start, and also when the storage closes. The value
   * is how many ms remain until a ready message that is throttled may start, or `Infinity`.
   */
  idle(): Promise<number>;
  /**
   * For a `request` in a shutdown: at least how long until a handler, here or elsewhere, starts that message,
   * which has no id until it is stored. It is 0 if one has, and `Infinity` if none will.
   */
  startsInMs(queue: string, id: string | undefined): Promise<number>;
  /** Sets have been flushed. Leaves no timer, file, lock or socket, and reports rather than rejects. */
  close(): Promise<void>;
}

/** The local socket by which guests reach the process that owns a data folder. */
export interface Entrance {
  readonly dir: string;
  readonly keys: { readonly guestKey: string; readonly ownerKey: string };
  /** Gets each connection that has sent something. While it is not set, guests are told to wait. */
  receive: ((socket: Socket) => void) | undefined;
  /** Lets a connection stay, which is otherwise cut off after a few seconds. */
  admit(socket: Socket): void;
}

type WithoutDefault =
  'totalConcurrency' | 'perGroup' | 'rateLimit' | 'batch' | 'pool' | 'schedule' | 'deadLetter';

/** Queue options with every default filled in. "No limit" is `Infinity`. */
export type QueueSettings = Required<Omit<QueueOptions, 'backoff' | WithoutDefault>> &
  Pick<QueueOptions, WithoutDefault> & { backoff: (attempt: number, error: unknown) => number };

export const DEFAULT_SETTINGS: QueueSettings = {
  concurrency: 1,
  attempts: 3,
  backoff: () => 0,
  timeoutMs: Infinity,
  abandonMs: Infinity,
  maxCrashes: 3,
  maxSize: Infinity,
  whenFull: 'wait',
  keepDeadMs: Infinity,
  maxDead: Infinity,
  keepCompletedMs: 0,
  maxCompleted: Infinity,
};

/** The name under which the queue option `schedule` is stored and listed. */
export const DECLARED_SCHEDULE = '@declared';

/** A message on its way into a queue. */
export interface Draft extends Terms {
  readonly payload: unknown;
  readonly meta: Meta | undefined;
  /** A duplicate replaces the payload and meta of the unfinished message. */
  readonly latest?: boolean;
  /** Stops the wait for room. */
  readonly signal?: AbortSignal;
  /** Told how the message (or the one it duplicates) ends. */
  readonly reply?: Reply;
  /** Stored with it, unless it is a duplicate. It has no `dueAt` then, and is not `latest`. */
  readonly parts?: readonly Part[];
  readonly partsMayFail?: boolean;
  /** For a part. A backend that schedules in this process sets it. */
  readonly parent?: MessageInfo['parent'];
}

/** Its draft has no parts, dedupe key or reply, and belongs to the backend. */
export interface Part {
  readonly queue: string;
  readonly draft: Draft;
}

export interface Reply {
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

export interface ScheduleDraft {
  readonly cron: string;
  readonly timezone: string | undefined;
  readonly payload: unknown;
}

export type Counts = Record<MessageState, number> & { paused: boolean; heldUntil?: number };

export interface QueueOverview extends Counts {
  readonly name: string;
  /** Since the oldest ready message was published or fell due; 0 if there is none. */
  readonly oldestReadyMs: number;
  /** Messages that were running when a process died, and have not started again. */
  readonly interrupted: number;
  /** Given where other processes have a say: the owner of a guest's folder, or the instances on Redis. */
  readonly declared?: boolean;
  readonly stuck?: number;
}

/** The most that is read in one turn. A page ends with the message that takes it past `bytes`. */
export const PAGE = { messages: 1000, bytes: 4 * 1024 * 1024 } as const;

export type Visit = (message: MessageInfo) => Promise<unknown>;

/** Hears of a message as `get` gives it. `undefined` means that there is none, or none any more. */
export interface Watcher {
  next(message: MessageInfo | undefined): void;
  error(error: unknown): void;
}

/**
 * A `dedupeKey` names the unfinished message that has taken the key, or else the newest stored message that
 * was published with it.
 *
 * These mean what the `MqService` methods of the same names do.
 */
export interface BackendQueue {
  /** Replaces the settings. Throws if the backend cannot honour them. */
  configure(settings: QueueSettings): void;
  publish(draft: Draft): Promise<PublishResult>;
  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]>;
  /** Feeds `worker` while `host.handling`, until the function returned is called. One at a time. */
  consume(worker: Worker): () => Promise<void>;
  /** For a group, `completed` is not counted. */
  counts(group?: string): Promise<Counts>;
  get(message: MessageRef): Promise<MessageInfo | undefined>;
  /** Tells of the message now, and of each change of state or progress, a completion that is not kept too. */
  watch(message: MessageRef, watcher: Watcher): Cancel;
  /** Gives `visit` each message of a list in turn, and reads no more than a `PAGE` ahead of it. */
  scan(state: MessageState, offset: number, limit: number, visit: Visit): Promise<void>;
  setPaused(paused: boolean, group?: string): Promise<void>;
  setGroupLimits(group: string, limits: GroupLimits | undefined): Promise<void>;
  cancel(message: MessageRef): Promise<boolean>;
  /** Without a message, it also ends the hold of a `RetryLater` with `wholeQueue`. */
  promote(message: MessageRef | undefined): Promise<number>;
  purge(group?: string): Promise<number>;
  retryDead(id: string | undefined): Promise<number>;
  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number>;
  schedule(name: string, schedule: ScheduleDraft): Promise<void>;
  unschedule(name: string): Promise<boolean>;
  /** Called as a consumer starts: makes the `DECLARED_SCHEDULE` this one, or removes it. */
  declareSchedule(schedule: ScheduleDraft | undefined): Promise<void>;
  /** Sorted by name. */
  schedules(): Promise<ScheduleInfo[]>;
}

/** The engine's side of a consumer: it runs the handler and decides each attempt's outcome. */
export interface Worker {
  readonly pool: Pool | undefined;
  /** In a shutdown: whether to start another message. `lastChance` says that it is lost otherwise. */
  drains(lastChance: boolean): boolean;
  /**
   * Runs one message, or one batch. Settles each lease that is not aborted, and frees the slot when the
   * handler has ended, which after a timeout or an abort can be much later.
   */
  run<L extends Lease>(leases: readonly L[], dispatcher: Dispatcher<L>): void;
  /** Settles, without running it, a message that has used up `maxCrashes`. */
  condemn(lease: Lease, crashes: number): void;
}

/** A backend's side of a consumer: it gives each handler call one of the queue's `concurrency` slots. */
export interface Dispatcher<L extends Lease = Lease> {
  /** Whether a shutdown lets no more of the queue's work start, be it a message or a step. */
  readonly closing: boolean;
  /** The handler call has ended or been abandoned, and its slot is free. */
  free(leases: readonly L[], worker: Worker): void;
}

/**
 * Offers a message to the live subscriptions. Returns a promise if one of them makes the publisher wait.
 * A `remote` publisher cannot wait, so a full buffer drops its message.
 */
export type Receive = (
  topic: string,
  data: unknown,
  headers: MessageHeaders | undefined,
  publishedAt: number,
  remote?: boolean,
) => Promise<unknown> | undefined;

export interface TopicBus {
  /** Reaches all matching durable subscriptions or none, and the live ones. May throw. */
  publish(topic: string, data: unknown, headers: MessageHeaders | undefined): Promise<unknown> | undefined;
  /** From the next `publish` on, feeds a declared queue with what matches. A guest must not store this. */
  bind(queue: string, patterns: readonly string[]): void;
  unbind(queue: string): void;
}

/** What happened to a set: perhaps a `clear`, and then each value became present or absent. */
export interface SetChanges {
  readonly cleared: boolean;
  readonly values: ReadonlyMap<string, boolean>;
}

/** The engine's side of a set. */
export interface SetCopy {
  /** Holds every local change, written or not. */
  readonly members: Set<string>;
  /** Takes in what another process did, without undoing local changes that are not written yet. */
  applyRemote(changes: SetChanges): void;
}

export interface SetStore {
  /** Resolves once the changes would survive a crash. Calls never overlap; a failed one is repeated. */
  write(changes: SetChanges): Promise<void>;
  /**
   * Takes a change that will survive any crash that a later outcome of a message survives. The change is
   * still passed to `write` afterwards. Without this, outcomes wait for `write`.
   */
  writeAhead?(value: string, present: boolean): void;
  /** Adds a value and tells whether it was new. Only for a store that other processes share. */
  claim?(value: string): Promise<boolean>;
}
