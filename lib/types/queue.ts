import type { QueueData, QueueName } from './names.js';

/** A string map that travels with a message. */
export type MessageHeaders = Readonly<Record<string, string>>;

/** Names a message: by its id, or by the `dedupeKey` that it was published with. */
export type MessageRef = string | { dedupeKey: string };

/** What a queue's handler receives. */
export interface QueueMessage<T = unknown> {
  /** Counts up as messages are published. It can repeat after a restart in memory, or if data is lost or restored. */
  readonly id: string;
  readonly queue: string;
  readonly data: T;
  /** From 1. */
  readonly attempt: number;
  /** How many attempts may fail. A handler always gets it; it is optional so that a test may leave it out. */
  readonly maxAttempts?: number;
  /** How often it has thrown `RetryLater`. A handler always gets it, too. */
  readonly postponed?: number;
  /** For a message that was published with `parts`. */
  readonly parts?: PartCounts;
  readonly group?: string;
  /** Epoch milliseconds. For a schedule's run, the time for which it was planned. */
  readonly publishedAt: number;
  readonly headers: MessageHeaders;
  /** Aborts on a timeout, on `cancel`, and when shutdown runs out of time. */
  readonly signal: AbortSignal;
  /** Sets the `progress` that `get` and `watch` report. */
  readonly progress: (value: unknown) => void;
}

/** One of the messages that the handler of a queue with `batch` receives. */
export interface BatchMessage<T = unknown> extends QueueMessage<T> {
  /** Fails this message's attempt, as throwing `error` would, and leaves the rest of the batch alone. */
  readonly fail: (error: unknown) => void;
}

/** What a queue's handler receives, unless it takes batches. */
export interface StepMessage<T = unknown> extends QueueMessage<T> {
  /**
   * Runs `work`, stores its result, and resolves with a copy of that. In any later attempt, a step of this
   * name resolves with the stored result and does not run.
   */
  readonly step: <Result>(name: string, work: () => Result) => Promise<Awaited<Result>>;
}

/** The wait before retry n is `delayMs * factor ** (n - 1)`, with jitter, and at most `maxMs`. */
export interface BackoffOptions {
  /** Milliseconds before the first retry. Default 1000. */
  delayMs?: number;
  /** What each further wait is multiplied by. Default 2. */
  factor?: number;
  /** The longest wait, in milliseconds. Default 3,600,000, or `delayMs` if that is more. */
  maxMs?: number;
  /** The share, from 0 to 1, by which a wait varies at random either way. Default 0.2. */
  jitter?: number;
}

/** At most `max` messages start in any `perMs` milliseconds, over all instances and across restarts. */
export interface RateLimit {
  max: number;
  perMs: number;
}

/** The limits of one group, over all instances. */
export interface GroupLimits {
  /** Its messages running at once. Default 1, which keeps them in strict order. */
  concurrency?: number;
  /** Default no limit. */
  rateLimit?: RateLimit;
}

export interface GroupOptions {
  /** Acts on this group of the queue alone. Default the whole queue. */
  group?: string;
}

export interface QueueOptions {
  /** Handlers running at once in this process. Default `totalConcurrency`, the size of its `pool`, or 1. */
  concurrency?: number;
  /** Handlers running at once over all instances. Default no limit. */
  totalConcurrency?: number;
  /** The limits of each group, unless `setGroupLimits` has given it others. Default one message at a time. */
  perGroup?: GroupLimits;
  /** The name of one of the module's `pools`, whose slots this queue shares with others. Default none. */
  pool?: string;
  /** Publishes to the queue regularly. It is changed or removed when the consumer next starts. Default none. */
  schedule?: ScheduleOptions;
  /** Failed attempts before the message is dead. May be `Infinity`. Default 3. */
  attempts?: number;
  /** The wait between attempts, or a function that gives it in milliseconds. Default 1 s, doubling. */
  backoff?: BackoffOptions | ((attempt: number, error: unknown) => number);
  /** Milliseconds after which `signal` aborts and the attempt fails. Default none. */
  timeoutMs?: number;
  /** Milliseconds after `signal` aborts at which a handler that still runs loses its slot. Default never. */
  abandonMs?: number;
  /** How often the process may die during a message before that is dead. Default 3. */
  maxCrashes?: number;
  /** A declared queue that gets a `DeadLetter` for each message that dies in this one. Default none. */
  deadLetter?: string;
  /** The most unfinished messages the queue holds. Default no limit. */
  maxSize?: number;
  /** Whether `publish` on a full queue waits for room or throws `QueueFullError`. Default `'wait'`. */
  whenFull?: 'wait' | 'reject';
  /** Default no limit. */
  rateLimit?: RateLimit;
  /** Hands over arrays of up to `size` messages, waiting `waitMs` milliseconds to fill one. Default none. */
  batch?: { size: number; waitMs: number };
  /** Milliseconds for which dead messages are kept. Default for ever. */
  keepDeadMs?: number;
  /** The most dead messages that are kept; the oldest go first. Default no limit. */
  maxDead?: number;
  /** Milliseconds for which `get` finds a completed message. Default 0, or for ever with `maxCompleted`. */
  keepCompletedMs?: number;
  /** The most completed messages that are kept; the oldest go first. Default no limit. */
  maxCompleted?: number;
}

/** `Header` is the type of a header's value. The services also take `undefined`, and leave that header out. */
export interface PublishOptions<Header = string> {
  /** Milliseconds before the message may start. A negative number means now. Default 0. */
  delayMs?: number;
  /** The time before which the message may not start. Default now. */
  at?: Date;
  /** A whole number from -1000 to 1000; higher starts first. Default 0. */
  priority?: number;
  /** While a message with this key is unfinished, no second one is added. Default none. */
  dedupeKey?: string;
  /** With `'latest'`, a duplicate replaces the data and headers, and any delay or priority that it gives. */
  dedupe?: 'latest';
  /** Milliseconds after the publish for which `dedupeKey` stays taken, even once completed. Default 0. */
  dedupeMs?: number;
  /** Failed attempts before this message is dead. May be `Infinity`. Default the queue's `attempts`. */
  attempts?: number;
  /** Messages of one group start in order, within the queue's `perGroup`, and groups take turns. Default none. */
  group?: string;
  /** Carried to the handler. Default none. */
  headers?: Readonly<Record<string, Header>>;
  /** Stops waiting for room, or for the result of `request`. Default none. */
  signal?: AbortSignal;
  /** Up to 100,000 messages that are stored with this one, and for which it waits. Default none. */
  parts?: readonly Part<Header>[];
  /** Whether it runs even if some of its `parts` are dead or removed. Default false: it is then dead. */
  partsMayFail?: boolean;
}

/** A message for which another waits. */
export type Part<Header = string> = {
  [Q in QueueName]: { queue: Q; data: QueueData<Q> };
}[QueueName] &
  Omit<PublishOptions<Header>, 'parts' | 'partsMayFail' | 'dedupeKey' | 'dedupe' | 'dedupeMs'>;

/** How a message's parts have ended. The rest of `total` are unfinished. */
export interface PartCounts {
  total: number;
  completed: number;
  dead: number;
  removed: number;
}

export interface PublishItem<T = unknown, Header = string> extends PublishOptions<Header> {
  data: T;
}

export interface PublishResult {
  id: string;
  /** True if `dedupeKey` was taken; `id` is then that of the message that took it. */
  duplicate: boolean;
}

export interface QueueStats {
  ready: number;
  delayed: number;
  running: number;
  dead: number;
  paused: boolean;
  /** While a `RetryLater` holds it back: until when, in epoch milliseconds. */
  heldUntil?: number;
}

/** A queue, as `queues` reports it. */
export interface QueueInfo extends QueueStats {
  name: string;
  /** False if the queue is stored, but neither this application nor another running instance declares it. */
  declared: boolean;
  /** Milliseconds for which the oldest ready message has been ready, or 0 if there is none. */
  oldestReadyMs: number;
  /** Handler calls in this process that have been aborted, and still hold a slot. */
  stuck: number;
}

export type Health = { status: 'up' } | { status: 'down'; reason: string };

export type MessageState = 'ready' | 'delayed' | 'running' | 'dead' | 'completed';

/** What was thrown, as bounded text. */
export interface ErrorInfo {
  name: string;
  message: string;
  /** Empty if the thrown value had none. */
  stack: string;
  /** Such as `'ECONNREFUSED'`. */
  code?: string | number;
  /** The error behind this one. With `errors`, the nearest eight are kept in all. */
  cause?: ErrorInfo;
  /** The members of an `AggregateError`. */
  errors?: ErrorInfo[];
}

/** The data of the message that a queue's `deadLetter` gets for each death. It has the dead message's headers. */
export interface DeadLetter<T = unknown> {
  /** With `id`, it names the dead message, which `retryDead` can still run again. */
  queue: string;
  id: string;
  data: T;
  error: ErrorInfo;
  reason: 'failed' | 'crashed';
  attempt: number;
  group?: string;
}

/** A stored message, as `get` and `list` report it. */
export interface MessageInfo<T = unknown> {
  id: string;
  queue: string;
  data: T;
  state: MessageState;
  /** Attempts made so far, the running one included. */
  attempt: number;
  /** Epoch milliseconds. */
  publishedAt: number;
  headers: MessageHeaders;
  priority: number;
  /** The limit on attempts, if the publisher chose one. */
  attempts?: number;
  dedupeKey?: string;
  group?: string;
  /** For a message of a durable subscription. */
  topic?: string;
  /** For a message that was published with `parts`. */
  parts?: PartCounts;
  /** For a part: the message that it was published with. */
  parent?: { queue: string; id: string };
  /** For a delayed message, unless it waits for parts: when it may start, in epoch milliseconds. */
  dueAt?: number;
  /** When its latest attempt began, in epoch milliseconds. */
  startedAt?: number;
  /** For a dead or completed message, in epoch milliseconds. */
  finishedAt?: number;
  progress?: unknown;
  /** For a completed message. */
  result?: unknown;
  /** For a dead message. */
  error?: ErrorInfo;
  /** For a dead message. */
  reason?: 'failed' | 'crashed';
  /** Why the last attempt failed, for a message that waits for a retry or runs one. */
  lastError?: ErrorInfo;
  /** The names of its finished steps, oldest first, if it has any. */
  steps?: string[];
}

export interface PageOptions {
  /** Messages to skip. Default 0. */
  offset?: number;
  /** The most messages to return. Default 100. */
  limit?: number;
}

export interface ScheduleOptions<T = unknown> {
  /** Five fields, six with seconds first, or an interval such as `'@every 90s'` (`s`, `m`, `h` or `d`). */
  cron: string;
  /** An IANA name such as `'Europe/Paris'`. Default the process's zone. */
  timezone?: string;
  /** The payload of each message. Default `undefined`. */
  data?: T;
}

export interface ScheduleInfo<T = unknown> extends ScheduleOptions<T> {
  name: string;
  /** Epoch milliseconds. */
  nextAt: number;
  /** Once it has fired: the time for which its last run was planned. */
  lastAt?: number;
}

/** What `consume` returns. */
export interface Consumer {
  /** Starts no more messages, and resolves once the running ones have finished. */
  stop(): Promise<void>;
}
