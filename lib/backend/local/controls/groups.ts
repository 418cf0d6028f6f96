import { SortedList } from '../../../common/collections/sorted-list.js';
import { type Entry, State } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';

/** How many groups a tick lets go on, so that many whose limits end together cause no stall. */
const SLICE = 1000;

const placeOf = ({ id, attributes }: Entry): number => attributes.behind?.id ?? id;
const byPlace = (a: Entry, b: Entry): number => placeOf(a) - placeOf(b);

const listOf = (entry: Entry): 'parents' | 'delayed' | 'blocked' =>
  entry.state !== State.Delayed ? 'blocked' : entry.awaitsParts ? 'parents' : 'delayed';

class Group {
  /** Its messages whose handlers have not settled. */
  running = 0;
  /** The one that is among the queue's ready messages. */
  front: Entry | undefined = undefined;
  blocked: SortedList<Entry> | undefined = undefined;
  delayed: SortedList<Entry> | undefined = undefined;
  /** Those that wait for their parts, and hold up no other. */
  parents: SortedList<Entry> | undefined = undefined;
  /** The uptime until which it is parked, if it is. */
  opensAt: number | undefined = undefined;

  constructor(readonly name: string) {}
}

/**
 * Decides which message of each group may start. Only that one, the front, is among the queue's ready messages,
 * and the rest are blocked. When the front starts, the next follows at the back of the queue, as soon as the
 * group's limits allow. So groups take turns, and one that must wait costs the others nothing. A group that waits
 * for its rate limit is parked until then.
 */
export class Groups {
  private readonly byName = new Map<string, Group>();
  private readonly parked = new SortedList<Group>(
    (a, b) => a.opensAt! - b.opensAt! || (a.name < b.name ? -1 : Number(a !== b)),
  );

  constructor(
    private readonly queue: LocalQueue,
    private readonly block: (entry: Entry) => void,
    private readonly unblock: (entry: Entry, keepsTurn: boolean) => void,
  ) {}

  /** The uptime at which the next parked group may go on. */
  get opensAt(): number {
    return this.parked.first?.opensAt ?? Infinity;
  }

  /** Call before and after each change of a message's state, if it has a group. */
  leaving(entry: Entry): void {
    if (!entry.waiting) return;
    const group = this.byName.get(entry.attributes.group!)!;
    if (group.front === entry) return void (group.front = undefined);
    const list = listOf(entry);
    if (group[list]!.size === 1) group[list] = undefined;
    else group[list]!.remove(entry);
  }

  entered(entry: Entry): void {
    if (!entry.waiting) return;
    const name = entry.attributes.group!;
    let group = this.byName.get(name);
    if (!group) this.byName.set(name, (group = new Group(name)));
    const list = listOf(entry);
    if (list === 'blocked' && entry.state !== State.Blocked) group.front = entry;
    else if (group[list]) group[list].add(entry);
    else group[list] = SortedList.of(byPlace, entry);
  }

  /** Counts a handler that starts, or with -1 one that has settled. */
  count(name: string, change: 1 | -1): void {
    this.byName.get(name)!.running += change;
  }

  /** Brings the right message to the front, after any change. If that is `own`, it has waited for no other. */
  advance(name: string, own?: Entry): void {
    const group = this.byName.get(name);
    if (!group) return;
    this.park(group, undefined);
    const next = this.nextOf(group);
    if (next !== group.front) {
      if (group.front) this.block(group.front);
      if (next) this.unblock(next, next === own);
    }
    if (group.running === 0 && !(group.front ?? group.blocked ?? group.delayed ?? group.parents))
      this.byName.delete(name);
  }

  /** For when the limits of all have changed. */
  advanceAll(): void {
    for (const name of this.byName.keys()) this.advance(name);
  }

  /** Its hold ended at that uptime. It goes on with the parked groups, once the queue has a slot. */
  reopened(name: string, uptime: number): void {
    const group = this.byName.get(name);
    // If its rate limit still stops it, that decides until when it is parked.
    if (this.queue.rates.permits(name) <= 0) this.advance(name);
    else if (group) this.park(group, uptime);
  }

  unpark(uptime: number): void {
    for (let i = 0; i < SLICE && this.opensAt <= uptime; i++) this.advance(this.parked.first!.name);
  }

  /** The uptime until which a group is parked, or 0. */
  parkedUntil(name: string): number {
    return this.byName.get(name)?.opensAt ?? 0;
  }

  /** How many more of the group could start together with its front. */
  followers(name: string): number {
    const { running, blocked } = this.byName.get(name)!;
    const { groupSettings: settings, rates } = this.queue;
    return Math.min(blocked?.size ?? 0, settings.concurrency(name) - running - 1, rates.permits(name) - 1);
  }

  counts(name: string): { ready: number; delayed: number } {
    const group = this.byName.get(name);
    return {
      ready: (group?.blocked?.size ?? 0) + (group?.front ? 1 : 0),
      delayed: (group?.delayed?.size ?? 0) + (group?.parents?.size ?? 0),
    };
  }

  /** A copy, so the caller may remove them. */
  waiting(name: string): Entry[] {
    const { front, blocked, delayed, parents } = this.byName.get(name) ?? new Group(name);
    return [blocked, delayed, parents].flatMap((list) => list?.slice(0, Infinity) ?? []).concat(front ?? []);
  }

  /** Parks the group if only its rate limit stands in the way. */
  private nextOf(group: Group): Entry | undefined {
    const { name, running, front, blocked, delayed } = group;
    const { groupSettings: settings, rates } = this.queue;
    const concurrency = settings.concurrency(name);
    if (running >= concurrency || settings.isStopped(name)) return undefined;
    // One that waits for its own last handler holds up no other.
    let next = blocked?.first!.lease
      ? blocked.slice(0, running + 1).find(({ lease }) => !lease)
      : blocked?.first;
    if (front && (!next || byPlace(front, next) < 0)) next = front;
    if (!next || (concurrency === 1 && delayed && byPlace(delayed.first!, next) < 0)) return undefined;
    if (rates.permits(name) > 0) return next;
    this.park(group, rates.opensAt(name));
    return undefined;
  }

  private park(group: Group, opensAt: number | undefined): void {
    if (group.opensAt !== undefined) this.parked.remove(group);
    group.opensAt = opensAt;
    if (opensAt !== undefined) this.parked.add(group);
  }
}
