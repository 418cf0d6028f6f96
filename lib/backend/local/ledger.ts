import { ClosedError } from '../../common/errors.js';
import { type Host, Phase } from '../backend.js';
import { Committer } from './committer.js';
import { type Body, Entry, Place, PLAIN } from './entry.js';
import { EntryIndex } from './entry-index.js';
import type { Journal } from './journal.js';
import { Quarantine } from './quarantine.js';

/** How data becomes a stored payload, and comes back. */
export interface Packing {
  pack(data: unknown): unknown;
  unpack(payload: unknown): unknown;
}

export function refusalWhileClosing(): ClosedError {
  return new ClosedError(
    'The application is closing, and memoryBackend() would lose this message. Use fileBackend() to keep it.',
  );
}

/** What all the queues of one storage share. */
export class Ledger {
  readonly index: EntryIndex;
  readonly committer: Committer;
  readonly quarantine = new Quarantine();
  nextId: number;
  /** For entries that are not messages. Counts down from -1. */
  nextNoteId = -1;
  /** What `idle` waits for: handler calls that are picked and have not settled, and bulk operations. */
  slots = 0;
  /** Set by the test kit: batches and rate limits hold nothing back. */
  rush = false;
  /** Set by the test kit: hears of each payload published to a queue or topic. */
  onPublish: ((name: string, data: unknown) => void) | undefined;

  constructor(
    readonly host: Host,
    readonly packing: Packing,
    readonly journal: Journal | undefined,
    onRest: () => void,
  ) {
    this.index = journal?.recovered.index ?? new EntryIndex();
    this.nextId = journal?.recovered.nextId ?? 1;
    this.committer = new Committer(host, journal, () => this.nextId, onRest);
  }

  /** `undefined` if it is damaged on disk. */
  read(entry: Entry): Body | undefined {
    return entry.body ?? this.journal!.read(entry);
  }

  /** Makes an entry that is not a message, for the caller to shelve. */
  addNote(queue: string): Entry {
    const entry = new Entry(this.nextNoteId--, queue, this.host.clock.now(), PLAIN, { payload: '' });
    this.index.add(entry);
    return entry;
  }

  /** The entry must be on no shelf. */
  forget(entry: Entry): void {
    entry.place = Place.Gone;
    this.index.delete(entry);
    this.committer.changed(entry);
  }

  assertAccepting(): void {
    if (this.journal === undefined && this.host.phase >= Phase.Stopped) throw refusalWhileClosing();
  }
}
