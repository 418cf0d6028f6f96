import { SuspectTurns } from '../../suspect-turns.js';
import type { Collected } from './collected.js';
import type { RedisLease } from './lease.js';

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
