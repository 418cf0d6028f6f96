import { decode, encode } from '../../../common/codec/codec.js';
import { show } from '../../../common/describe.js';
import { CancelledError } from '../../../common/errors.js';
import { RESOLVED } from '../../../common/runtime/pacer.js';
import type { QueueSettings } from '../../backend.js';
import { Lease, type Outcome } from '../../lease.js';
import { type Death, type Job, metaOf, numberOf, type Op, publishedAt } from '../protocol.js';
import type { RedisSchedules } from '../queue/schedules.js';
import type { ScriptClient } from '../script/client.js';
import { completion, death, retry, type Settlement } from './settlements.js';

/** What the pieces of a queue need of it. */
export interface RedisQueueContext {
  readonly client: ScriptClient;
  readonly name: string;
  /** Its name within keys. */
  readonly key: string;
  readonly leaseMs: number;
  readonly settings: QueueSettings;
  readonly cron: RedisSchedules;
  /** Nothing more may start, so what this instance has taken ahead goes back. */
  stopped(): void;
}

/** Why a job is no longer this instance's: it was cancelled, or went back to the queue. */
export type Loss = 'removed' | 'expired';

/** A job that this instance has locked. It is in `held` until its outcome is stored or its lock is lost. */
export class RedisLease extends Lease {
  readonly publishedAt: number;
  readonly headers: Lease['headers'];
  readonly topic: string | undefined;
  readonly maxAttempts: number | undefined;
  /** Set once its outcome is on the way to Redis. */
  settling = false;
  /** Set while its handler runs, which after a timeout or a cancel is for longer than the lease. */
  handling = false;
  /** Whether Redis may hold its group back for that handler. */
  holdsGroup = false;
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
    private readonly held: Set<RedisLease>,
  ) {
    super(job.id, Number(job.atm ?? 0) + 1);
    ({ headers: this.headers, topic: this.topic } = metaOf(job));
    this.publishedAt = publishedAt(job);
    this.maxAttempts = numberOf(job.maxAttempts);
    this.excused = job.excused === job.ats;
    held.add(this);
  }

  unpack(): unknown {
    return decode(this.job.data);
  }

  get readyAt(): number {
    return Number(this.job.readyAt ?? this.publishedAt);
  }

  setProgress(value: unknown): void {
    this.progress = encode(value, this.queue.client.host.maxPayloadBytes);
    if (!this.sendingProgress) void this.sendProgress();
  }

  settle(outcome: Outcome, stored: (() => void) | undefined): void {
    const { queue, job } = this;
    if (outcome.type === 'dead') return this.markDead(outcome.error, 'failed', stored);
    if (outcome.type === 'completed') return this.end(completion(queue, job, outcome.result), stored);
    this.end(retry(outcome), stored);
    if (outcome.wholeQueue) queue.stopped();
  }

  markDead(thrown: unknown, reason: Death['reason'], stored: (() => void) | undefined): void {
    this.end(death(this.queue, thrown, reason), stored);
  }

  /** Returns the job to the queue at no cost in attempts. */
  requeue(): void {
    this.end({ outcome: 'returned' }, undefined);
  }

  /** Removes a scheduled run that must not start. */
  skip(): void {
    this.end({ outcome: 'completed', keep: false }, undefined);
  }

  /** The job was taken from this instance. */
  lost(loss: Loss): void {
    this.holdsGroup = this.job.group !== undefined;
    if (!this.handling) this.releaseGroup();
    if (loss === 'expired') this.warnOfExpiry();
    const message = loss === 'expired' ? 'The lease on the message ran out, so it runs again.' : undefined;
    this.abort(new CancelledError(message));
  }

  handlerEnded(): void {
    this.handling = false;
    this.releaseGroup();
  }

  private releaseGroup(): void {
    if (!this.holdsGroup) return;
    const { client, key, name } = this.queue;
    const op = { op: 'releaseHold', queue: key, id: this.id, token: this.token, group: this.job.group };
    client.callWithRetry(op).catch((error) => {
      client.report(`${this.description} holds up its group until leaseMs has passed`, error, {
        queue: name,
      });
    });
  }

  private warnOfExpiry(): void {
    this.queue.client.host.reporter.warn(
      `${this.description} went back to the queue while it ran here, and may run twice. This instance was ` +
        `blocked or cut off from Redis for longer than leaseMs (${this.queue.leaseMs}); raise that if it recurs.`,
    );
  }

  private get description(): string {
    return `Message ${this.id} of queue ${show(this.queue.name)}`;
  }

  private end(settlement: Settlement, stored: (() => void) | undefined): void {
    const { group } = this.job;
    this.settling = true;
    if (group === undefined) return this.store(settlement, stored);
    // A handler that has ended frees its slot just after this, so only then is it known whether it still runs.
    void RESOLVED.then(() => {
      this.holdsGroup = this.handling;
      this.store({ ...settlement, group, handling: this.handling }, stored);
    });
  }

  private store(settlement: Settlement, stored: (() => void) | undefined): void {
    const { id, token } = this;
    const { client, key, name, leaseMs } = this.queue;
    const { outcome, withResult } = settlement;
    const lease = { id, token, starts: this.job.ats, stalls: this.job.stc, leaseMs };
    const op: Op = { op: 'settle', queue: key, ...lease, progress: this.progress, ...settlement };
    client.callWithRetry<Loss | 'stored' | 'superseded' | 'watched'>(op).then(
      (result) => {
        if (result === 'watched') return this.end(withResult!(), stored);
        this.held.delete(this);
        if (result === 'expired' && outcome !== 'returned') this.warnOfExpiry();
        else if (result === 'stored' || (result === 'superseded' && outcome !== 'dead')) stored?.();
      },
      (error) => {
        this.held.delete(this);
        const what = `${this.description} will run again after leaseMs, as its outcome could not be stored`;
        client.host.reporter.fault(what, error, { queue: name });
      },
    );
  }

  /** One write at a time, with the newest value, however often the handler reports. */
  private async sendProgress(): Promise<void> {
    const { client, key } = this.queue;
    this.sendingProgress = true;
    for (let sent; sent !== this.progress && !this.settling;) {
      sent = this.progress;
      await client
        .callWithRetry({ op: 'progress', queue: key, id: this.id, token: this.token, progress: sent })
        .catch(() => {});
    }
    this.sendingProgress = false;
  }
}
