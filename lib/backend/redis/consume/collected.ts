import { uptimeAlarm } from '../../../common/runtime/alarm.js';
import type { Host } from '../../backend.js';
import { SuspectTurns } from '../../suspect-turns.js';
import type { RedisLease, RedisQueueContext } from './lease.js';
import type { Locks } from './locks.js';

/** Gives suspects their turns within this instance, and keeps the record of them in their jobs. */
export class Quarantine extends SuspectTurns<Collected, RedisLease> {
  protected overruns({ job }: RedisLease): number {
    return Number(job.overruns ?? 0);
  }

  protected setCounted(lease: RedisLease, counted: boolean): void {
    lease.countsCrash = counted;
  }

  protected overran({ locks }: Collected, lease: RedisLease): void {
    lease.countsCrash = false;
    void locks.excuse([lease], true, this.overruns(lease) + 1);
  }
}

/** The messages that an instance has taken but not started, and which of them start next. */
export class Collected {
  readonly host: Host;
  /** In the order they were taken, each with the uptime since which it has been ready, here or in Redis. */
  private readonly since = new Map<RedisLease, number>();
  private readonly suspects = new Set<RedisLease>();
  private lastSuspect: RedisLease | undefined;
  private readonly waitEnd = uptimeAlarm(this.queue.client.host.clock, this.wake);

  constructor(
    private readonly queue: RedisQueueContext,
    readonly locks: Locks,
    private readonly turns: Quarantine,
    readonly wake: () => void,
  ) {
    this.host = queue.client.host;
  }

  get size(): number {
    return this.since.size;
  }

  /** Leaves out those that wait for their own last handler, which has a slot already. */
  get startableCount(): number {
    return this.size && this.startable(this.since.keys(), Infinity).length;
  }

  get all(): RedisLease[] {
    return [...this.since.keys()];
  }

  /** How many only wait for a batch to fill, which is no reason for `idle()` to wait. */
  get resting(): number {
    return this.suspects.size > 0 ? 0 : this.size;
  }

  /** Whether a message that is taken now may have to wait here. */
  get mayWait(): boolean {
    return this.queue.settings.batch !== undefined || this.lastSuspect?.ended === false;
  }

  /** How long until something that waits here starts. */
  get waitMs(): number {
    return this.waitEnd.time - this.host.clock.uptime();
  }

  add(lease: RedisLease, suspect: boolean): void {
    const { clock } = this.host;
    this.since.set(lease, clock.uptime() - Math.max(0, clock.now() - lease.readyAt));
    if (suspect) this.suspects.add(lease);
  }

  delete(lease: RedisLease): void {
    this.since.delete(lease);
    this.suspects.delete(lease);
  }

  /**
   * Removes the messages of the next handler call, if `claimSlot` gets them a slot. Without any, it tells whether
   * more are wanted from Redis, and calls `wake` when it is time to ask again. `more` says that Redis has some.
   */
  next(more: boolean, claimSlot: () => boolean): RedisLease[] | 'wanted' | 'waiting' {
    this.waitEnd.set(Infinity);
    const leases = this.nextSuspect() ?? this.nextBatch(more);
    if (typeof leases === 'string') return leases;
    if (!claimSlot()) {
      this.withdraw();
      return 'waiting';
    }
    if (this.suspects.has(leases[0])) this.turns.started(this, (this.lastSuspect = leases[0]));
    for (const lease of leases) this.delete(lease);
    return leases;
  }

  /** Nothing can start for now, so the suspects of other queues need not wait for these. */
  withdraw(): void {
    this.waitEnd.set(Infinity);
    this.turns.withdraw(this);
  }

  private nextSuspect(): RedisLease[] | 'waiting' | undefined {
    const { turns } = this;
    const [suspect] = this.startable(this.suspects, 1);
    if (!suspect) {
      turns.withdraw(this);
      return this.size > 0 && this.waitFor(turns.waitForOthers(this)) ? 'waiting' : undefined;
    }
    return this.waitFor(turns.waitForTurn(this, suspect)) ? 'waiting' : [suspect];
  }

  /** A batch that is not full takes what the queue has, and waits until its oldest message has waited `waitMs`. */
  private nextBatch(more: boolean): RedisLease[] | 'wanted' {
    const { size = 1, waitMs = 0 } = this.queue.settings.batch ?? {};
    const leases = this.startable(this.since.keys(), size);
    if (leases.length === size) return leases;
    if (leases.length === 0 || more) return 'wanted';
    const since = leases.reduce((oldest, lease) => Math.min(oldest, this.since.get(lease)!), Infinity);
    return this.waitFor(since + waitMs - this.host.clock.uptime()) ? 'wanted' : leases;
  }

  /** A message waits for its own last handler to settle. */
  private startable(from: Iterable<RedisLease>, limit: number): RedisLease[] {
    const leases: RedisLease[] = [];
    for (const lease of from) if (!this.locks.running.has(lease.id) && leases.push(lease) === limit) break;
    return leases;
  }

  private waitFor(ms: number): boolean {
    if (ms > 0) this.waitEnd.set(this.host.clock.uptime() + ms);
    return ms > 0;
  }
}
