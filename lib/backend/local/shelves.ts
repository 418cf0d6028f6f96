import { type Entry, Place, type Plan } from './entry.js';
import { SortedList } from './sorted-list.js';

export const byId = (a: Entry, b: Entry): number => a.id - b.id;
const byTime = (a: Entry, b: Entry): number => a.plan.time - b.plan.time || a.id - b.id;
const byPriority = (a: Entry, b: Entry): number => b.plan.priority - a.plan.priority || a.turn - b.turn;

/** Indexed by place. */
const ORDERS = [byPriority, byId, byId, byTime, byId, byTime, byTime, byTime, byId];

/** The places whose messages count as `ready`, in the order in which they would start. */
export const READY = [Place.Interrupted, Place.Ready, Place.Held];
export const WAITING = [...READY, Place.Delayed];

/** One queue's entries: a sorted list for each place. */
export class Shelves {
  private readonly lists = ORDERS.map((order) => new SortedList(order));

  size(place: Place): number {
    return this.lists[place].size;
  }

  total(places: readonly Place[]): number {
    return places.reduce<number>((sum, place) => sum + this.size(place), 0);
  }

  first(place: Place): Entry | undefined {
    return this.lists[place].first;
  }

  /** The only way to change an entry's place or plan, since both decide where it sorts. */
  move(entry: Entry, place: Place, plan: Plan = entry.plan): void {
    if (entry.place !== Place.Gone) this.lists[entry.place].remove(entry);
    entry.place = place;
    entry.plan = plan;
    if (place !== Place.Gone) this.lists[place].add(entry);
  }

  /** A page of the places laid end to end. */
  page(places: readonly Place[], offset: number, limit: number): Entry[] {
    let entries: Entry[] = [];
    for (const place of places) {
      entries = entries.concat(this.lists[place].slice(offset, limit - entries.length));
      offset = Math.max(0, offset - this.size(place));
    }
    return entries;
  }
}
