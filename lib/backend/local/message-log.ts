import type { Body, Entry } from './entry.js';
import type { EntryIndex } from './entry-index.js';

/** What the log's disk can still take. */
export interface Room {
  /** Why new messages are refused, while the disk is full. */
  readonly shortage: Error | undefined;
  /** Looks for room again, and tells whether the shortage is over. */
  refill(): boolean;
  mayStart(): boolean;
}

/** What makes the scheduler's state outlive the process. The memory backend has none. */
export interface MessageLog {
  /** What was stored. Messages that were running are `Ready`, with one more crash. */
  readonly recovered: { readonly index: EntryIndex; readonly nextId: number };
  /** Whether it has something of its own to write, even if no entry has changed. */
  readonly dirty: boolean;
  readonly room: Room;
  attach(rewrite: Rewrite): void;
  /** What must finish before `write` may store ids below `nextId`, if anything. */
  prepare(nextId: number): Promise<void> | undefined;
  /**
   * Stores the present state of each entry, and then drops the bodies it has stored from memory. On
   * failure nothing counts as stored. With `atomic`, a crash also keeps all or none. Calls never overlap.
   * A `refusable` write fails on a full disk, where any other draws on the log's reserve.
   */
  write(changes: readonly Entry[], atomic: boolean, refusable: boolean): Promise<void> | undefined;
  /** `undefined` if the body is damaged, which has then been reported. Throws on an I/O error. */
  read(entry: Entry): Body | undefined;
  close(nextId: number): Promise<void>;
}

/** Has the scheduler write these entries again, bodies included, so that their old records can go. */
export type Rewrite = (entries: readonly Entry[]) => Promise<void>;
