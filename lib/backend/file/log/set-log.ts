// A completion must not outlive its handler's changes to sets. Between two files only a sync gives that order,
// so the changes go to the message log first, in the completion's write, and to the set's journal later. Then a
// `SetSaved` record retires them. A boot copies to the journals what none has retired, even for sets that nobody
// opens, and so does compaction before it deletes a segment. If damage takes a set's last `SetSaved`, its
// changes are applied once more.
import type { FrameWriter } from '../frames.js';
import { type SetRecord, writeSetRecord } from './records.js';

/** One set's changes in the log, numbered in order. */
export class LoggedSet {
  /** The set's name as JSON. */
  readonly nameText: string;
  /** The changes that the set's own files lack, oldest first. */
  readonly unsaved: SetRecord[] = [];
  /** The number of the latest change. */
  last = 0;
  /** No boot will apply the changes up to this number again. */
  private retired = 0;

  constructor(
    private readonly log: SetLog,
    private readonly set: string,
  ) {
    this.nameText = JSON.stringify(set);
  }

  /** Whether a boot would apply some of the changes. */
  get live(): boolean {
    return this.last > this.retired;
  }

  add(value: string, present: boolean): void {
    const record = { set: this.set, number: ++this.last, value, present };
    this.unsaved.push(record);
    this.log.enqueue(record);
  }

  /** Takes a record that was found at boot. */
  replay(record: SetRecord): void {
    this.last = Math.max(this.last, record.number);
    if (record.value !== undefined) return void this.unsaved.push(record);
    this.saved(record.number);
    this.retired = Math.max(this.retired, record.number);
  }

  /** Says that the set's files have the changes up to this number, so their segments may go. */
  saved(upTo: number): void {
    this.unsaved.splice(0, this.unsaved.findLastIndex(({ number }) => number <= upTo) + 1);
  }

  /** Keeps a boot from applying saved changes again, where they could undo later ones, or a user's edits. */
  async retire(upTo: number): Promise<void> {
    if (upTo <= this.retired) return;
    this.log.enqueue({ set: this.set, number: upTo, value: undefined, present: false });
    await this.log.sync();
    this.retired = Math.max(this.retired, upTo);
  }
}

/** The sets' part of the message log. */
export class SetLog {
  readonly sets = new Map<string, LoggedSet>();
  private unwritten: SetRecord[] = [];
  /** Resolves once all records so far would survive a power cut. The log gives it, once it is open. */
  sync!: () => Promise<void>;
  /** Puts every unsaved change in its set's journal. The sets give it. */
  save!: () => Promise<void>;

  get dirty(): boolean {
    return this.unwritten.length > 0;
  }

  of(name: string): LoggedSet {
    let set = this.sets.get(name);
    if (set === undefined) this.sets.set(name, (set = new LoggedSet(this, name)));
    return set;
  }

  /** Adds a record to the next write, ahead of its messages. */
  enqueue(record: SetRecord): void {
    this.unwritten.push(record);
  }

  /** Returns how many records it built. They stay, in case the write fails, until `written` is called. */
  encode(out: FrameWriter): number {
    for (const record of this.unwritten) writeSetRecord(out, record, this.of(record.set).nameText);
    return this.unwritten.length;
  }

  written(count: number): void {
    if (count > 0) this.unwritten = this.unwritten.slice(count);
  }
}
