import type { PartCounts, QueueMessage } from '../types/queue.js';
import type { Draft } from './backend.js';
import type { History, Meta } from './message.js';

/** How a message ends. What it `publishes` is stored in the same write, whatever room those queues have. */
export type Ending = (
  { type: 'completed'; result: unknown } | { type: 'dead'; error: unknown; reason: 'failed' | 'crashed' }
) & { publishes?: readonly { queue: string; draft: Draft }[] };

export interface Retry {
  type: 'retrying';
  error: unknown;
  delayMs: number;
  costsAttempt: boolean;
  /** Nothing starts from the queue for `delayMs`, on any instance or after a restart. */
  wholeQueue?: boolean;
  /** The same for its group. Only for a message that has one. */
  wholeGroup?: boolean;
  /** How often it has now thrown `RetryLater`, if this is one. */
  postponed?: number;
  /** It goes behind the messages that are ready. */
  yields?: boolean;
  /** The shutdown made it fail, and would do so again. */
  givenBack?: boolean;
}

/** What the worker makes of an attempt. */
export type Outcome = Ending | Retry;

/** One attempt's way to the steps of its message. A result is the codec's text, or empty. */
export interface StepStore {
  /** What earlier attempts had stored when this one began. */
  readonly finished: ReadonlyMap<string, string>;
  /** For where a lease can run out unnoticed: aborts it if it has. */
  confirm?(): Promise<void>;
  /** Resolves once the step is stored. It is not if the lease is lost, which aborts it, or superseded. */
  save(name: string, result: string): Promise<void>;
}

/** What a lease knows of its handler call. */
interface LeaseRun {
  readonly argument: unknown;
  readonly handlerSettled: boolean;
  aborted(lease: Lease): void;
  step(name: string, work: () => unknown): Promise<unknown>;
}

/** One attempt at a message, from being marked as running until it is settled or aborted. */
export abstract class Lease {
  /** Whether `dedupe: 'latest'` has brought newer data, so that another run follows this one. */
  superseded = false;
  /** It has been settled or aborted, so whatever its handler does now is ignored. */
  ended = false;
  /** What the handler threw, or gave to `message.fail`. */
  failure: { error: unknown } | undefined = undefined;
  /** What a filter answered for this one message of a batch. It completes with that, whatever the rest do. */
  declare answer?: { result: unknown };
  /** The handler call that it is part of, once that has begun. */
  run: LeaseRun | undefined = undefined;
  /** What the handler was given. */
  message: QueueMessage | undefined = undefined;
  /** For `openTelemetry()`, to which a signal for every message would be the largest cost. */
  onAbort?: (reason: Error) => void;
  private controller: AbortController | undefined = undefined;

  constructor(
    readonly id: string,
    readonly attempt: number,
  ) {}

  // Not fields of this class, since a lease is made for every attempt and its size shows in the speed.
  abstract readonly publishedAt: number;
  abstract readonly meta: Meta | undefined;
  abstract readonly group: string | undefined;
  abstract readonly parts: PartCounts | undefined;
  /** What its earlier attempts have left. */
  abstract readonly history: Pick<History, 'lastError' | 'postponed'> | undefined;
  /** The publisher's `attempts`, if it gave any. */
  abstract readonly maxAttempts: number | undefined;

  /** Made on first use, since it costs more than the rest of an attempt. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  /** Tells the handler to stop. The caller has decided what becomes of the message. */
  abort(reason: Error): void {
    this.ended = true;
    (this.controller ??= new AbortController()).abort(reason);
    this.onAbort?.(reason);
    this.run?.aborted(this);
  }

  /** Epoch ms at which it was published, or fell due if that is later. */
  abstract get readyAt(): number;
  /** The data. May throw, which fails the attempt. */
  abstract unpack(): unknown;
  /** A payload of `fields` and the data as it was published, to which no limit applies. */
  abstract enclose(fields: object): unknown;
  abstract setProgress(value: unknown): void;
  /** Called at the attempt's first step. */
  abstract openSteps(): StepStore;
  /**
   * `stored` is called once the outcome is, and before `idle` resolves. A superseded message does not end,
   * and so publishes nothing.
   */
  abstract settle(outcome: Outcome, stored: (() => void) | undefined): void;
}
