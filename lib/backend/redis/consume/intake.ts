import type { Cancel } from '../../../common/runtime/time.js';
import type { RedisLease } from './lease.js';
import type { Locks } from './locks.js';

/** Asks Redis for one queue's jobs, and knows when that is worth doing. */
export class Intake {
  /** How many jobs are asked for and not answered. */
  asked = 0;
  /** Whether the last take left jobs in the queue, for all it could tell. */
  more = false;
  /** There may be a job to take while these differ. */
  private wakes = 1;
  private wakesWhenEmpty = 0;
  private recalls = 0;
  private cancelTimer: Cancel | undefined;

  /** `onDue` is called when a delay or a rate limit ends. */
  constructor(
    private readonly locks: Locks,
    private readonly onDue: () => void,
  ) {}

  get mayFind(): boolean {
    return this.more || this.wakes !== this.wakesWhenEmpty;
  }

  wake(): void {
    this.wakes++;
  }

  /** Returns the jobs that are on their way here, once they arrive. */
  recall(): void {
    this.recalls++;
  }

  stop(): void {
    this.cancelTimer?.();
  }

  /** Hands the jobs to `receive` in the step in which they stop counting as asked for. */
  async take(count: number, mayWait: boolean, receive: (leases: RedisLease[]) => void): Promise<void> {
    const { wakes, recalls } = this;
    this.asked += count;
    const { leases, waitMs } = await this.locks.take(count, mayWait);
    this.asked -= count;
    this.more = waitMs === undefined;
    if (waitMs !== undefined) {
      this.wakesWhenEmpty = wakes;
      this.cancelTimer?.();
      if (waitMs > 0) this.cancelTimer = this.locks.clock.after(waitMs, this.onDue);
    }
    if (recalls !== this.recalls) for (const lease of leases.splice(0)) lease.requeue();
    receive(leases);
  }
}
