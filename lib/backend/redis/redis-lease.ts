import { decode, encode } from '../../common/codec.js';
import { describeError, show } from '../../common/describe.js';
import type { MessageHeaders } from '../../types/queue.js';
import type { Lease, Outcome, QueueSettings } from '../backend.js';
import type { Link } from './link.js';
import { type Death, type Job, metaOf, type Op, publishedAt } from './protocol.js';
import { endingWithError, endingWithResult } from './requests.js';

/** What the pieces of a queue need of it. */
export interface QueueState {
  readonly link: Link;
  readonly name: string;
  /** Its name within keys. */
  readonly key: string;
  readonly leaseMs: number;
  readonly settings: QueueSettings;
}

/** Why a job is no longer this instance's: it was cancelled, or went back to the queue. */
export type Loss = 'removed' | 'expired';

/** A job that this instance has locked. It is in `held` until its outcome is stored or its lock is lost. */
export class RedisLease implements Lease {
  readonly id: string;
  readonly attempt: number;
  readonly publishedAt: number;
  readonly headers: MessageHeaders | undefined;
  readonly topic: string | undefined;
  superseded = false;
  handler: Lease['handler'] = undefined;
  /** Set once its outcome is on the way to Redis. */
  ending = false;
  private progressed: string | undefined;
  private sendingProgress = false;

  constructor(
    private readonly queue: QueueState,
    readonly job: Job,
    readonly token: string,
    private readonly held: Set<RedisLease>,
  ) {
    this.id = job.id;
    this.attempt = Number(job.atm ?? 0) + 1;
    this.publishedAt = publishedAt(job);
    ({ headers: this.headers, topic: this.topic } = metaOf(job));
    held.add(this);
  }

  unpack(): unknown {
    return decode(this.job.data);
  }

  progress(value: unknown): void {
    this.progressed = encode(value, this.queue.link.host.maxPayloadBytes);
    if (!this.sendingProgress) void this.sendProgress();
  }

  settle(outcome: Outcome, stored: (() => void) | undefined): void {
    if (outcome.type === 'dead') return this.bury(outcome.error, 'failed', stored);
    if (outcome.type === 'completed') return this.complete(outcome.result, stored);
    const { delayMs, costsAttempt } = outcome;
    this.end('retrying', { delayMs: Math.ceil(delayMs), costsAttempt }, stored);
  }

  bury(thrown: unknown, reason: Death['reason'], stored: (() => void) | undefined): void {
    const error = describeError(thrown);
    const death = JSON.stringify({ error, reason } satisfies Death);
    const keep = this.queue.settings.keepDeadMs > 0;
    this.end('dead', { keep, death, value: show(error.message), ending: endingWithError(thrown) }, stored);
  }

  /** Returns the job to the queue at no cost in attempts. */
  giveBack(): void {
    this.end('returned', {}, undefined);
  }

  warnOfExpiry(): void {
    this.queue.link.host.reporter.warn(
      `${this.description} went back to the queue while it ran here, and may run twice. This instance was ` +
        `blocked or cut off from Redis for longer than leaseMs (${this.queue.leaseMs}); raise that if it recurs.`,
    );
  }

  private get description(): string {
    return `Message ${this.id} of queue ${show(this.queue.name)}`;
  }

  private complete(result: unknown, stored: (() => void) | undefined): void {
    const { link, name, settings } = this.queue;
    const keep = settings.keepCompletedMs > 0;
    // A request can still join a running message that has a dedupe key.
    const wanted = this.job.replyTo !== undefined || this.job.deid !== undefined;
    if (!keep && !wanted) return this.end('completed', {}, stored);
    let text: string | undefined;
    let ending: string;
    try {
      text = result === undefined ? undefined : encode(result, link.host.maxPayloadBytes);
      ending = endingWithResult(wanted ? text : undefined);
    } catch (error) {
      // The work is done, so a result that cannot be stored must not make it run again.
      ending = endingWithError(error);
      const what = `${this.description} completed, but its result is not kept`;
      if (keep) link.host.reporter.fault(what, error, { queue: name });
    }
    this.end('completed', { keep, value: keep ? text : undefined, ending }, stored);
  }

  private end(outcome: string, details: object, stored: (() => void) | undefined): void {
    const { id, token } = this;
    const { link, key, name, leaseMs } = this.queue;
    const lease = { id, token, starts: this.job.ats, stalls: this.job.stc, leaseMs };
    const op: Op = { op: 'settle', queue: key, ...lease, outcome, progress: this.progressed, ...details };
    this.ending = true;
    link.insist<Loss | 'stored' | 'superseded'>(op).then(
      (result) => {
        this.held.delete(this);
        if (result === 'expired' && outcome !== 'returned') this.warnOfExpiry();
        else if (result === 'stored' || (result === 'superseded' && outcome !== 'dead')) stored?.();
      },
      (error) => {
        this.held.delete(this);
        const what = `${this.description} will run again after leaseMs, as its outcome could not be stored`;
        link.host.reporter.fault(what, error, { queue: name });
      },
    );
  }

  /** One write at a time, with the newest value, however often the handler reports. */
  private async sendProgress(): Promise<void> {
    const { link, key } = this.queue;
    this.sendingProgress = true;
    for (let sent; sent !== this.progressed && !this.ending;) {
      sent = this.progressed;
      await link
        .call({ op: 'progress', queue: key, id: this.id, token: this.token, progress: sent })
        .catch(() => {});
    }
    this.sendingProgress = false;
  }
}
