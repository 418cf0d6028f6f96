import { type Host, Phase, type SetChanges, type SetCopy } from '../backend/backend.js';
import { MAX_SET_SIZE } from '../common/collections/set-limits.js';
import { show } from '../common/describe.js';
import { ClosedError, SetFullError } from '../common/errors.js';
import type { SetWriter } from './set-writer.js';

/** A claim that has added its value, and is waiting for it to be stored. */
interface Claim {
  readonly settled: Promise<unknown>;
  /** Whether `add` was called with the value meanwhile, so that it stays even if the claim fails. */
  added: boolean;
}

/** The members of one set. `PersistentSet` has checked every argument. */
export class SetState implements SetCopy {
  readonly members = new Set<string>();
  private readonly claims = new Map<string, Claim>();

  constructor(
    private readonly name: string,
    private readonly host: Host,
    readonly writer: SetWriter,
  ) {}

  ifOpen(): this {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    return this;
  }

  add(value: string): boolean {
    this.keep(value);
    if (this.members.has(value)) return false;
    this.checkRoom(1);
    this.insert(value);
    return true;
  }

  addMany(values: Iterable<string>, check: (value: string) => void): number {
    const fresh = new Set<string>();
    const claimed: string[] = [];
    for (const value of values) {
      check(value);
      if (this.claims.has(value)) claimed.push(value);
      if (!this.members.has(value)) this.checkRoom(fresh.add(value).size);
    }
    for (const value of claimed) this.keep(value);
    for (const value of fresh) this.insert(value);
    return fresh.size;
  }

  delete(value: string): boolean {
    if (!this.members.delete(value)) return false;
    this.writer.record(value, false);
    return true;
  }

  clear(): void {
    // A shared store may hold values that this copy has not heard of.
    if (this.members.size === 0 && !this.writer.store.claim) return;
    this.members.clear();
    this.writer.recordClear();
  }

  claim(value: string): Promise<boolean> {
    return this.writer.store.claim ? this.claimShared(value) : this.claimLocal(value);
  }

  applyRemote(changes: SetChanges): void {
    const local = this.writer.batches;
    if (local.some((batch) => batch.cleared)) return;
    if (changes.cleared) {
      this.members.clear();
      for (const { values } of [changes, ...local]) values.forEach((is, value) => this.put(value, is));
    } else {
      for (const [value, present] of changes.values) {
        if (!local.some((batch) => batch.values.has(value))) this.put(value, present);
      }
    }
  }

  private async claimLocal(value: string): Promise<boolean> {
    // A rival has not won until its write is stored. If that fails, the value is free again.
    while (this.claims.has(value)) await this.claims.get(value)!.settled;
    if (!this.ifOpen().add(value)) {
      if (this.writer.affects(value)) await this.writer.flush();
      return false;
    }
    const stored = this.writer.flush();
    const claim: Claim = {
      added: false,
      settled: stored.then(
        () => this.claims.delete(value),
        () => {
          this.claims.delete(value);
          if (!claim.added) this.delete(value);
        },
      ),
    };
    this.claims.set(value, claim);
    await stored;
    return true;
  }

  private async claimShared(value: string): Promise<boolean> {
    // The store decides, so it must first know what this process did to the value.
    if (this.writer.affects(value)) await this.writer.flush();
    if (!this.ifOpen().members.has(value)) this.checkRoom(1);
    const won = await this.writer.store.claim!(value);
    this.applyRemote({ cleared: false, values: new Map([[value, true]]) });
    return won;
  }

  private keep(value: string): void {
    const claim = this.claims.get(value);
    if (claim) claim.added = true;
  }

  private insert(value: string): void {
    this.writer.record(value, true);
    this.members.add(value);
  }

  private put(value: string, present: boolean): void {
    if (present) this.members.add(value);
    else this.members.delete(value);
  }

  private checkRoom(count: number): void {
    if (this.members.size + count <= MAX_SET_SIZE) return;
    throw new SetFullError(
      `The set ${show(this.name)} would pass its limit of ${MAX_SET_SIZE} values, so nothing was added. ` +
        'Delete some values, or spread them over several sets.',
    );
  }
}
