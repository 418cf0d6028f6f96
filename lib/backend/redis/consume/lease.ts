import { decode, enclose, encode } from '../../../common/codec/codec.js';
import { show } from '../../../common/describe.js';
import { CancelledError } from '../../../common/errors.js';
import type { PartCounts } from '../../../types/queue.js';
import type { QueueSettings } from '../../backend.js';
import { Lease, type Outcome, type StepStore } from '../../lease.js';
import type { Meta } from '../../message.js';
import { fromKeyName, type Job, numberOf, parsed, partsOf, publishedAt } from '../protocol.js';
import type { RedisSchedules } from '../queue/schedules.js';
import type { Lock, Loss, Settlement } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';
import { settlementOf } from './settlements.js';
import { RedisSteps } from './steps.js';

/** What the pieces of a queue need of it. */
export interface RedisQueueContext extends QueueClient {
  readonly settings: QueueSettings;
  readonly cron: RedisSchedules;
  /** Nothing more may start, so what this instance has taken ahead goes back. */
  stopped(): void;
}

/** A job that this instance has locked. It is in `owned` until its outcome is stored or its lock is lost. */
export class RedisLease extends Lease {
  readonly publishedAt: number;
  readonly meta: Meta | undefined;
  readonly maxAttempts: number | undefined;
  /** Set once its outcome is on the way to Redis. */
  settling = false;
  /** Set while its handler runs, which after a timeout or a cancel is for longer than the lease. */
  handling = false;
  /** Whether Redis may have pinned it for that handler. */
  pinned = false;
  /** Whether Redis has been told not to count a death of this instance against it. */
  excused: boolean;
  /** False for a suspect that does not run alone. */
  countsCrash = true;
  private progress: string | undefined;
  private sendingProgress = false;

  constructor(
    private readonly queue: RedisQueueContext,
    readonly job: Job,
    readonly token: string,
    private readonly owned: Set<RedisLease>,
  ) {
    super(job.id, Number(job.atm ?? 0) + 1);
    this.meta = parsed(job.meta);
    this.publishedAt = publishedAt(job);
    this.maxAttempts = numberOf(job.maxAttempts);
    this.excused = job.excused === job.ats;
    owned.add(this);
  }

  unpack(): unknown {
    return decode(this.job.data);
  }

  enclose(fields: object): string {
    return enclose(fields, this.job.data);
  }

  get group(): string | undefined {
    return this.job.group && fromKeyName(this.job.group);
  }

  get parts(): PartCounts | undefined {
    return partsOf(this.job);
  }

  get history(): Lease['history'] {
    const { lastError, postponed } = this.job;
    return lastError === undefined
      ? undefined
      : { lastError: parsed(lastError), postponed: numberOf(postponed) };
  }

  get lock(): Lock {
    return { id: this.id, token: this.token, starts: this.job.ats, group: this.job.group };
  }

  get readyAt(): number {
    return Number(this.job.readyAt ?? this.publishedAt);
  }

  setProgress(value: unknown): void {
    this.progress = encode(value, this.queue.client.host.maxPayloadBytes);
    if (!this.sendingProgress) void this.sendProgress();
  }

  openSteps(): StepStore {
    return new RedisSteps(this.queue, this.lock, this.job.results ?? [], (loss) => {
      if (!this.settling && this.owned.delete(this)) this.lost(loss);
    });
  }

  settle(outcome: Outcome, stored: (() => void) | undefined): void {
    const { queue, job } = this;
    const again = (): void => this.end(settlementOf(queue, job, outcome, true), stored);
    this.end(settlementOf(queue, job, outcome, false), stored, again);
    if (outcome.type === 'retrying' && outcome.wholeQueue) queue.stopped();
  }

  /** Returns the job to the queue at no cost in attempts. */
  requeue(): void {
    this.end({ outcome: 'returned' });
  }

  /** The job was taken from this instance. */
  lost(loss: Loss): void {
    this.pinned = true;
    if (!this.handling) this.unpin();
    if (loss === 'expired') this.warnOfExpiry();
    const message = loss === 'expired' ? 'The lease on the message ran out, so it runs again.' : undefined;
    this.abort(new CancelledError(message));
  }

  handlerEnded(): void {
    this.handling = false;
    this.unpin();
  }

  private unpin(): void {
    if (!this.pinned) return;
    this.queue.callWithRetry({ op: 'unpin', ...this.lock }).catch((error) => {
      this.queue.report(`${this.description} stays pinned until leaseMs has passed`, error);
    });
  }

  private warnOfExpiry(): void {
    this.queue.client.host.reporter.warn(
      `${this.description} went back to the queue while it ran here, and may run twice. This instance was ` +
        `blocked or cut off from Redis for longer than leaseMs (${this.queue.client.leaseMs}); raise that if it recurs.`,
    );
  }

  private get description(): string {
    return `Message ${this.id} of queue ${show(this.queue.name)}`;
  }

  /** `whenWatched` is called if Redis asks for the result that the settlement left out. */
  private end(settlement: Settlement, stored?: () => void, whenWatched?: () => void): void {
    const { id, token, job, progress, queue } = this;
    const { outcome } = settlement;
    this.settling = true;
    // A message that goes back at a shutdown is not pinned, or it would wait for a process that is gone.
    const pinnable = job.group !== undefined || outcome !== 'returned';
    this.pinned = pinnable && this.handling && this.run?.handlerSettled === false;
    const { ats: starts, stc: stalls, group } = job;
    const handling = this.pinned || undefined;
    queue
      .callWithRetry({ op: 'settle', token, starts, group, stalls, handling, progress, ...settlement }, id)
      .then(
        (result) => {
          if (result === 'watched') return whenWatched!();
          this.owned.delete(this);
          if (result === 'expired' && outcome !== 'returned') this.warnOfExpiry();
          else if (result === 'stored' || (result === 'superseded' && outcome !== 'dead')) stored?.();
        },
        (error) => {
          this.owned.delete(this);
          const what = `${this.description} will run again after leaseMs, as its outcome could not be stored`;
          queue.client.host.reporter.fault(what, error, { queue: queue.name });
        },
      );
  }

  /** One write at a time, with the newest value, however often the handler reports. */
  private async sendProgress(): Promise<void> {
    this.sendingProgress = true;
    for (let sent; sent !== this.progress && !this.settling;) {
      sent = this.progress;
      await this.queue
        .callWithRetry({ op: 'progress', id: this.id, token: this.token, progress: sent })
        .catch(() => {});
    }
    this.sendingProgress = false;
  }
}
