import { SuspectTurns } from '../../suspect-turns.js';
import type { Entry } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';

/** Gives suspects their turns, and keeps the record of them in the log. */
export class Quarantine extends SuspectTurns<LocalQueue, Entry> {
  protected overruns({ attributes }: Entry): number {
    return attributes.overruns ?? 0;
  }

  protected setCounted(entry: Entry, counted: boolean): void {
    entry.lease!.countsCrash = counted;
  }

  protected overran({ backlog }: LocalQueue, entry: Entry): void {
    if (entry.lease!.ended) return;
    backlog.excuse(entry);
    backlog.amend(entry, { overruns: this.overruns(entry) + 1 });
  }
}
