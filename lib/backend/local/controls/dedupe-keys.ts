import { SortedList } from '../../../common/collections/sorted-list.js';
import type { Clock } from '../../../common/runtime/time.js';
import { type Entry, State } from '../entry.js';
import { byId } from '../state-lists.js';

/** A queue's dedupe keys. Each is owned by an unfinished message, or by the `Key` entry that one has left. */
export class DedupeKeys {
  /** Told when a key is taken or freed. */
  onChange: ((key: string, taken: boolean) => void) | undefined;
  private readonly owners = new Map<string, Entry>();
  /** Every stored message that was published with the key. Most keys have one, which needs no list. */
  private readonly messages = new Map<string, Entry | SortedList<Entry>>();

  constructor(
    private readonly clock: Clock,
    /** Removes a `Key` whose time has come before its timer has. */
    private readonly expire: (entry: Entry) => void,
  ) {}

  ownerOf(key: string | undefined): Entry | undefined {
    const owner = key === undefined ? undefined : this.owners.get(key);
    if (owner?.state !== State.Key || owner.attributes.time > this.clock.now()) return owner;
    this.expire(owner);
    return undefined;
  }

  /** The message that users mean by a key. */
  find(key: string): Entry | undefined {
    const owner = this.owners.get(key);
    if (owner && owner.state !== State.Key) return owner;
    const messages = this.messages.get(key);
    return messages instanceof SortedList ? messages.last : messages;
  }

  /** Call once for each entry. */
  add(entry: Entry): void {
    const { key } = entry.attributes;
    if (key === undefined || entry.id < 0) return;
    const others = this.messages.get(key);
    if (others instanceof SortedList) return others.add(entry);
    this.messages.set(key, others ? SortedList.of(byId, others, entry) : entry);
  }

  delete(entry: Entry): void {
    const { key } = entry.attributes;
    if (key === undefined) return;
    this.free(entry);
    if (entry.id < 0) return;
    const messages = this.messages.get(key)!;
    if (messages instanceof SortedList && messages.size > 1) messages.remove(entry);
    else this.messages.delete(key);
  }

  take(entry: Entry): void {
    const { key, keyLost } = entry.attributes;
    if (key === undefined || keyLost) return;
    const wasFree = !this.owners.has(key);
    this.owners.set(key, entry);
    if (wasFree) this.onChange?.(key, true);
  }

  /** Tells whether the entry owned its key. */
  free(entry: Entry): boolean {
    const { key } = entry.attributes;
    if (key === undefined || this.owners.get(key) !== entry) return false;
    this.owners.delete(key);
    this.onChange?.(key, false);
    return true;
  }
}
