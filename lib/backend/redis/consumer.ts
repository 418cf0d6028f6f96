import { ClosedError } from '../../common/errors.js';
import { RESOLVED } from '../../common/pacer.js';
import { type Cancel, realTimer } from '../../common/time.js';
import { Phase, type Runner } from '../backend.js';
import { crashedError } from '../refusals.js';
import { Shifts } from '../shifts.js';
import { LeaseKeeper } from './lease-keeper.js';
import type { QueueState, RedisLease } from './redis-lease.js';

/** The most jobs that one operation takes. */
const TAKE_LIMIT = 100;

/** Fills a queue's free slots with the jobs that BullMQ hands out. It takes none that it has no slot for. */
export class Consumer {
  private readonly keeper: LeaseKeeper;
  private readonly shifts = new Shifts();
  private attending = false;
  /** The messages whose handlers have not settled, though their leases may be over. */
  private readonly runningIds = new Set<string>();
  /** Taken but not started: a batch that is filling, or a message whose last handler still runs. */
  private collected: RedisLease[] = [];
  private collectingSince: number | undefined;
  /** How many of those the other instances have been told of, and do not wait for. */
  private announced = 0;
  private asked = 0;
  /** There may be a job to take while these differ. */
  private wakes = 1;
  private wakesWhenEmpty = 0;
  private filling = false;
  private cancelRound: Cancel | undefined;
  private cancelWake: Cancel | undefined;
  private cancelBatch: Cancel | undefined;

  constructor(private readonly queue: QueueState) {
    this.keeper = new LeaseKeeper(queue, (lost) => {
      this.collected = this.collected.filter((lease) => lease !== lost);
      this.fillSoon();
    });
  }

  /** Whether a handler runs here, or an exchange with Redis may yet start one or emit an event. */
  get busy(): boolean {
    return this.shifts.slots > 0 || this.asked > 0 || this.keeper.held.size > this.collected.length;
  }

  /** How long until a batch that is not full starts. */
  get heldMs(): number {
    const { link, settings } = this.queue;
    if (this.collectingSince === undefined) return Infinity;
    return this.collectingSince + (settings.batch?.waitMs ?? 0) - link.host.clock.uptime();
  }

  consume(runner: Runner): () => Promise<void> {
    const stop = this.shifts.begin(runner, () => this.update());
    return async () => {
      await stop();
      await this.queue.link.barrier();
      await this.queue.link.barrier();
    };
  }

  /** Call when the phase, the settings or the runner have changed. */
  update(): void {
    const { phase } = this.queue.link.host;
    const wasAttending = this.attending;
    this.attending = this.shifts.current !== undefined && phase === Phase.Running;
    if (this.attending && !this.cancelRound) this.round();
    else if (this.attending) this.attend();
    else if (wasAttending) void this.keeper.chore({ op: 'leave' });
    if (phase >= Phase.Stopped) this.abortAll();
    if (this.attending) this.wake();
    else this.fill();
  }

  wake(): void {
    this.wakes++;
    if (this.attending) this.fillSoon();
  }

  /** Tells every instance's `idle()` that this queue has a consumer. */
  attend(): void {
    const max = this.queue.settings.rateLimit?.max;
    this.announced = this.collected.length;
    if (this.attending) void this.keeper.chore({ op: 'attend', max, collected: this.announced });
  }

  /** Returns what has not started. */
  recall(): void {
    for (const lease of this.collected.splice(0)) lease.giveBack();
    this.collectingSince = undefined;
    this.cancelBatch?.();
  }

  /** Also looks for jobs, in case a notice was missed or the clock was stepped. */
  private round(): void {
    const { keeper } = this;
    this.cancelRound = undefined;
    if (!this.attending && keeper.held.size === 0) return;
    this.cancelRound = realTimer(keeper.everyMs, () => this.round());
    void keeper.renew();
    if (!this.attending) return;
    this.attend();
    void keeper.tidy();
    this.wake();
  }

  /** Handlers that end together are then replaced by one operation. */
  private fillSoon(): void {
    if (this.filling) return;
    this.filling = true;
    void RESOLVED.then(() => {
      this.filling = false;
      this.fill();
    });
  }

  private fill(): void {
    const { concurrency, batch } = this.queue.settings;
    const size = batch?.size ?? 1;
    this.cancelBatch?.();
    while (this.attending && this.shifts.slots < concurrency && this.startNext(size));
    if (!this.attending) {
      this.cancelWake?.();
      return this.recall();
    }
    if (this.collected.length === 0) this.collectingSince = undefined;
    if (this.collected.length < this.announced) this.attend();
    const room = (concurrency - this.shifts.slots) * size - this.collected.length - this.asked;
    if (room > 0 && this.wakes !== this.wakesWhenEmpty) void this.take(Math.min(room, TAKE_LIMIT));
  }

  private startNext(size: number): boolean {
    const { clock } = this.queue.link.host;
    const leases: RedisLease[] = [];
    for (const lease of this.collected) {
      if (!this.runningIds.has(lease.id) && leases.push(lease) === size) break;
    }
    if (leases.length === 0) return false;
    if (leases.length < size) {
      this.collectingSince ??= clock.uptime();
      const { heldMs } = this;
      if (heldMs > 0) this.cancelBatch = clock.after(heldMs, () => this.fill());
      if (heldMs > 0) return false;
    }
    this.collectingSince = undefined;
    for (const lease of leases) {
      this.collected.splice(this.collected.indexOf(lease), 1);
      this.runningIds.add(lease.id);
    }
    const shift = this.shifts.take();
    const free = (): void => {
      for (const { id } of leases) this.runningIds.delete(id);
      this.shifts.free(shift);
      this.fillSoon();
    };
    shift.runner.run(leases, { free });
    return true;
  }

  private async take(count: number): Promise<void> {
    const { wakes } = this;
    this.asked += count;
    const { leases, waitMs } = await this.keeper.take(count);
    this.asked -= count;
    if (waitMs !== undefined) {
      this.wakesWhenEmpty = wakes;
      this.cancelWake?.();
      if (waitMs > 0) this.cancelWake = realTimer(waitMs, () => this.wake());
    }
    for (const lease of leases) {
      const crashes = Number(lease.job.stc ?? 0);
      if (this.attending && crashes >= this.queue.settings.maxCrashes) this.condemn(lease, crashes);
      else this.collected.push(lease);
    }
    this.fill();
  }

  private condemn(lease: RedisLease, crashes: number): void {
    const { runner } = this.shifts.current!;
    const error = crashedError(crashes);
    lease.bury(error, 'crashed', () => runner.reportCrashed(lease.id, lease.attempt, error));
  }

  /** Shutdown has run out of time: returns the messages, aborts their handlers, and stops waiting for them. */
  private abortAll(): void {
    this.cancelRound?.();
    this.recall();
    for (const lease of this.keeper.held) {
      if (lease.ending) continue;
      lease.giveBack();
      lease.handler?.abort(new ClosedError('The application is closing.'));
    }
    this.shifts.abandon();
  }
}
