import { describeError } from '../../common/describe.js';
import type { PartCounts } from '../../types/queue.js';
import type { Worker } from '../backend.js';
import { reportLostResult } from '../errors.js';
import { Lease, type Outcome, type Retry, type StepStore } from '../lease.js';
import { type Body, type Entry, State, withDetails } from './entry.js';
import { idText } from './id-text.js';
import type { LocalQueue } from './local-queue.js';

/** Outlasts any shutdown. A delay without end would mean that a message waits for its parts. */
const NEVER_MS = 365 * 86_400_000;

/** What the leases of one tick share. */
export interface Start {
  readonly worker: Worker;
  readonly at: number;
}

/** Gives the worker an entry's data, and turns the outcome into the entry's next state. */
export class LocalLease extends Lease {
  /** Packed, like the payload. */
  progress: unknown = undefined;
  /** Whether a death of the process now would count against the message. */
  countsCrash = true;
  /** Read at the start, since newer data clears them. Declared only, so that other leases are no larger. */
  declare finishedSteps?: StepStore['finished'];

  constructor(
    private readonly queue: LocalQueue,
    readonly entry: Entry,
    private readonly body: Body,
    private readonly start: Start,
  ) {
    super(idText(entry.id), entry.attributes.attempts + 1);
  }

  get worker(): Worker {
    return this.start.worker;
  }

  get startedAt(): number {
    return this.start.at;
  }

  get publishedAt(): number {
    return this.entry.publishedAt;
  }

  get meta(): Body['meta'] {
    return this.body.meta;
  }

  get maxAttempts(): number | undefined {
    return this.entry.attributes.maxAttempts;
  }

  get group(): string | undefined {
    return this.entry.attributes.group;
  }

  get parts(): PartCounts | undefined {
    return this.queue.families.countsOf(this.entry);
  }

  get history(): Body['details'] {
    return this.body.details;
  }

  get readyAt(): number {
    return this.entry.readyAt;
  }

  unpack(): unknown {
    return this.queue.store.serializer.unpack(this.body.payload);
  }

  enclose(fields: object): unknown {
    return this.queue.store.serializer.enclose(fields, this.body.payload);
  }

  setProgress(value: unknown): void {
    this.progress = this.queue.store.serializer.pack(value);
    this.queue.watchers.progressed(this.entry);
  }

  openSteps(): StepStore {
    return this.queue.backlog.steps.open(this.entry, this, this.finishedSteps);
  }

  settle(outcome: Outcome, stored: (() => void) | undefined): void {
    const { entry, progress, startedAt } = this;
    const { backlog, store, settings, watchers } = this.queue;
    if (stored) store.committer.afterStored(stored);
    if (outcome.type === 'retrying') {
      // In memory the drain goes on, and must not start it again.
      this.retry(outcome.givenBack && !store.durable ? { ...outcome, delayMs: NEVER_MS } : outcome);
    } else if (this.superseded) {
      backlog.requeue(entry, { attempts: 0 });
    } else if (outcome.type === 'dead') {
      const { error, reason } = outcome;
      const details = {
        error: describeError(error),
        reason,
        progress,
        startedAt: reason === 'failed' ? startedAt : undefined,
      };
      backlog.finish(entry, State.Dead, outcome, withDetails(this.body, details));
    } else if (settings.keepCompletedMs > 0 || watchers.has(entry)) {
      const details = { result: this.packResult(outcome.result), progress, startedAt };
      backlog.finish(entry, State.Completed, outcome, withDetails(this.body, details));
      if (settings.keepCompletedMs === 0) backlog.remove(entry);
    } else {
      backlog.finish(entry, State.Gone, outcome);
    }
  }

  private retry({ error, delayMs, costsAttempt, wholeQueue, wholeGroup, postponed, yields }: Retry): void {
    const { entry, group, superseded, startedAt } = this;
    const { backlog, host, pauses, groupSettings } = this.queue;
    const time = host.clock.now() + delayMs;
    if (wholeQueue) pauses.holdUntil(time);
    if (wholeGroup) groupSettings.holdUntil(group!, time);
    const inGroup = group !== undefined && groupSettings.concurrency(group) > 1;
    if (!superseded)
      entry.body = withDetails(this.body, {
        lastError: describeError(error),
        startedAt,
        postponed: postponed ?? this.history?.postponed,
      });
    backlog.requeue(entry, {
      attempts: superseded ? 0 : entry.attributes.attempts + Number(costsAttempt),
      time: Math.max(entry.attributes.time, time),
      // A suspect that has survived gets a short turn again.
      overruns: undefined,
      behind: yields && !superseded ? backlog.sendBehind(entry, inGroup) : undefined,
    });
  }

  /** The work is done, so a result that cannot be stored must not make it run again. */
  private packResult(result: unknown): unknown {
    const { host, store, name } = this.queue;
    try {
      return result === undefined ? undefined : store.serializer.pack(result);
    } catch (error) {
      store.committer.afterStored(() => reportLostResult(host.reporter, name, this.id, error));
      return undefined;
    }
  }
}
