import { CancelledError } from '../../../common/errors.js';
import type { Reply } from '../../backend.js';
import type { Ending } from '../../lease.js';
import type { Entry } from '../entry.js';

/** The end of a message that was cancelled or, with an `error`, lost. */
export interface Removal {
  type: 'removed';
  error: Error | undefined;
  publishes?: undefined;
}

/** The `request` calls that wait for one queue's messages. */
export class Replies {
  private readonly byEntry = new Map<Entry, Reply[]>();

  add(entry: Entry, reply: Reply): void {
    if (!this.byEntry.get(entry)?.push(reply)) this.byEntry.set(entry, [reply]);
  }

  /** A function that answers the entry's requests, if it has any. */
  take(entry: Entry, ending: Ending | Removal): (() => void) | undefined {
    const replies = this.byEntry.size > 0 ? this.byEntry.get(entry) : undefined;
    if (replies === undefined) return undefined;
    this.byEntry.delete(entry);
    if (ending.type === 'completed') return () => replies.forEach((to) => to.resolve(ending.result));
    const error = ending.type === 'dead' ? ending.error : (ending.error ?? new CancelledError());
    return () => replies.forEach((to) => to.reject(error));
  }
}
