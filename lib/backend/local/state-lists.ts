import { SortedList } from '../../common/collections/sorted-list.js';
import { type Attributes, type Entry, State } from './entry.js';

export const byId = (a: Entry, b: Entry): number => a.id - b.id;
const byTime = (a: Entry, b: Entry): number => a.attributes.time - b.attributes.time || a.id - b.id;
/** The priority at which a ready message waits. */
export const rankOf = ({ attributes }: Entry): number => (attributes.behind ?? attributes).priority;
const byPriority = (a: Entry, b: Entry): number => rankOf(b) - rankOf(a) || a.turn - b.turn;
const byOverruns = (a: Entry, b: Entry): number =>
  (a.attributes.overruns ?? 0) - (b.attributes.overruns ?? 0) || a.id - b.id;

/** The other states go by time. */
const ORDERS: Partial<Record<State, typeof byId>> = {
  [State.Ready]: byPriority,
  [State.Blocked]: byId,
  [State.Interrupted]: byOverruns,
  [State.Running]: byId,
  // The ids of controls count down.
  [State.Step]: (a, b) => byId(b, a),
};

/** The states whose messages count as `ready`, in the order in which they would start. */
export const READY = [State.Interrupted, State.Ready, State.Blocked];
export const WAITING = [...READY, State.Delayed];
export const STORED = Object.values(State).filter((state) => state !== State.Gone);

/** One queue's entries: a sorted list for each state. */
export class StateLists {
  /** Set only while a message is watched. */
  onMove: ((entry: Entry) => void) | undefined = undefined;
  /** Indexed by state. */
  private readonly lists = STORED.map((state) => new SortedList(ORDERS[state] ?? byTime));

  size(state: State): number {
    return this.lists[state].size;
  }

  total(states: readonly State[]): number {
    return states.reduce<number>((sum, state) => sum + this.size(state), 0);
  }

  first(state: State): Entry | undefined {
    return this.lists[state].first;
  }

  last(state: State): Entry | undefined {
    return this.lists[state].last;
  }

  /** The only way to change an entry's state or attributes, since both decide where it sorts. */
  move(entry: Entry, state: State, attributes: Attributes = entry.attributes): void {
    if (entry.state !== State.Gone) this.lists[entry.state].remove(entry);
    entry.state = state;
    entry.attributes = attributes;
    if (state !== State.Gone) this.lists[state].add(entry);
    this.onMove?.(entry);
  }

  /** The first ready entry of each priority. */
  *firstOfEachPriority(): Generator<Entry> {
    const ready = this.lists[State.Ready];
    for (let entry = ready.first; entry;) {
      yield entry;
      const rank = rankOf(entry);
      entry = ready.firstWhere((other) => rankOf(other) < rank);
    }
  }

  /** A copy, so the caller may move them. */
  all(state: State): Entry[] {
    return this.lists[state].slice(0, Infinity);
  }

  /** A page of the states laid end to end. */
  page(states: readonly State[], offset: number, limit: number): Entry[] {
    let entries: Entry[] = [];
    for (const state of states) {
      entries = entries.concat(this.lists[state].slice(offset, limit - entries.length));
      offset = Math.max(0, offset - this.size(state));
    }
    return entries;
  }
}
