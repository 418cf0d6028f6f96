import { show } from '../../../common/describe.js';
import type { Clock } from '../../../common/runtime/time.js';
import type { QueueSettings } from '../../backend.js';
import { toWholeMs } from '../limits/group-admin.js';
import { items, type Notices } from '../protocol.js';
import type { Answer, Loss, QueueOp, QueueOpName } from '../script/operations.js';
import { RedisLease, type RedisQueueContext } from './lease.js';

/** As Redis stores them. Those that are the same give the same text. */
function limitsOf({ totalConcurrency, rateLimit, perGroup }: QueueSettings): string | undefined {
  if ((totalConcurrency ?? rateLimit ?? perGroup) === undefined) return undefined;
  const ofGroups =
    perGroup && toWholeMs({ concurrency: perGroup.concurrency, rateLimit: perGroup.rateLimit });
  return JSON.stringify(toWholeMs({ totalConcurrency, rateLimit, perGroup: ofGroups }));
}

/** Takes one queue's jobs from Redis and keeps them locked. */
export class Locks {
  readonly owned = new Set<RedisLease>();
  /** By id, the messages whose handlers have not settled, though their leases may be over. */
  readonly running = new Map<string, RedisLease>();
  private takes = 0;
  private failing = false;

  constructor(
    private readonly queue: RedisQueueContext,
    private readonly onLost: (lease: RedisLease) => void,
  ) {}

  get clock(): Clock {
    return this.queue.client.host.clock;
  }

  cancelled(notice: Notices['cancelled']): void {
    this.lose(this.find(notice), 'removed');
  }

  superseded(notice: Notices['superseded']): void {
    const lease = this.find(notice);
    if (lease) lease.superseded = true;
  }

  lose(lease: RedisLease | undefined, loss: Loss): void {
    if (!lease || lease.settling || !this.owned.delete(lease)) return;
    this.onLost(lease);
    lease.lost(loss);
  }

  /** Puts the limits of a consumer that has started in place of those that are stored. */
  storeLimits(): void {
    void this.send({ op: 'limit', limits: limitsOf(this.queue.settings) });
  }

  /** `waitMs` says that there is no more to take now, and is 0 unless it is known until when. */
  async take(count: number, mayWait: boolean): Promise<{ leases: RedisLease[]; waitMs?: number }> {
    const { client, settings } = this.queue;
    const token = `${client.instance}:${++this.takes}`;
    const { concurrency, batch } = settings;
    const mayArrive = !client.commands.isDown;
    try {
      const { jobs, payloads, waitMs } = await this.queue.call({
        op: 'take',
        token,
        count,
        concurrency,
        batchSize: batch?.size,
        mayWait,
        limits: limitsOf(settings),
      });
      this.failing = false;
      const leases = items(jobs).map((job, i) => {
        job.data = payloads![i];
        return new RedisLease(this.queue, job, token, this.owned);
      });
      return { leases, waitMs };
    } catch (error) {
      this.report(error);
      // Redis may have locked jobs all the same, and they must not count as crashed.
      if (mayArrive) void this.send({ op: 'untake', token });
      return { leases: [], waitMs: 0 };
    }
  }

  /** Keeps the locks, and the pins of handlers that have outlasted their leases. */
  async renew(): Promise<void> {
    const pins = [...this.running.values()].flatMap((lease) => (lease.pinned ? lease.lock : []));
    if (pins.length > 0) void this.tryCall({ op: 'renewPins', leases: pins });
    const owned = [...this.owned];
    if (owned.length === 0) return;
    const losses = await this.tryCall({ op: 'renew', leases: owned.map(({ lock }) => lock) });
    losses?.forEach((loss, i) => loss && this.lose(owned[i], loss));
  }

  /** For the leases of a handler call that have waited here. Returns those to the queue that the limits refuse. */
  async admit(waited: readonly RedisLease[]): Promise<void> {
    const asked = waited.filter(({ job }) => job.uncounted);
    if (asked.length === 0) return;
    const leases = asked.map(({ lock }) => lock);
    const op = { op: 'admit', leases, batchSize: this.queue.settings.batch?.size } as const;
    const admitted = await this.queue.callWithRetry(op).catch((error) => void this.report(error));
    for (const [i, lease] of asked.entries()) {
      if (admitted?.[i] || lease.ended) continue;
      lease.ended = true;
      lease.requeue();
    }
  }

  /** Tells Redis whether a death of this instance counts against these messages. Never rejects. */
  async excuse(leases: readonly RedisLease[], excused: boolean, overruns?: number): Promise<void> {
    const changed = leases.filter((lease) => lease.excused !== excused && !lease.settling);
    for (const lease of changed) lease.excused = excused;
    const starts = changed.map(({ id, job }) => ({ id, starts: job.ats }));
    if (starts.length > 0) await this.send({ op: 'excuse', excused, overruns, leases: starts });
  }

  /** An operation that the next tick repeats, so its failure is only reported. */
  tryCall<Name extends QueueOpName>(op: QueueOp<Name>): Promise<Answer<Name> | undefined> {
    return this.queue.call(op).catch((error) => void this.report(error));
  }

  /** An operation that nothing repeats, so it waits out an outage. */
  async send<Name extends QueueOpName>(op: QueueOp<Name>): Promise<void> {
    await this.queue.callWithRetry(op).catch((error) => this.report(error));
  }

  private find({ id, token }: Notices['cancelled']): RedisLease | undefined {
    return [...this.owned].find((lease) => lease.id === id && lease.token === token);
  }

  private report(error: unknown): void {
    const { queue } = this;
    if (!this.failing)
      queue.report(`Queue ${show(queue.name)} cannot use Redis, and will keep trying`, error);
    this.failing = true;
  }
}
