import type { Clock } from '../../../common/runtime/time.js';
import { type Entry, State } from '../entry.js';

/** A queue's dedupe keys. Each is owned by an unfinished message, or by the `Key` entry that one has left. */
export class DedupeKeys {
  /** Told when a key is taken or freed. */
  onChange: ((key: string, taken: boolean) => void) | undefined;
  private readonly owners = new Map<string, Entry>();
  /** Every stored message that was published with the key, in order of id. */
  private readonly messages = new Map<string, Entry[]>();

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
    return owner && owner.state !== State.Key ? owner : this.messages.get(key)?.at(-1);
  }

  /** Call once for each entry, in order of id. */
  add(entry: Entry): void {
    const { key } = entry.attributes;
    if (key === undefined || entry.id < 0) return;
    if (!this.messages.get(key)?.push(entry)) this.messages.set(key, [entry]);
  }

  delete(entry: Entry): void {
    const { key } = entry.attributes;
    if (key === undefined) return;
    this.free(entry);
    if (entry.id < 0) return;
    const messages = this.messages.get(key)!;
    if (messages.length === 1) this.messages.delete(key);
    else if (messages[0] === entry) messages.shift();
    else messages.splice(messages.lastIndexOf(entry), 1);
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
