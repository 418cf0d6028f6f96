import { SortedList } from '../../../common/collections/sorted-list.js';
import type { Entry } from '../entry.js';
import { byId } from '../state-lists.js';

interface Group {
  /** The one message that may run: the one whose handler has not settled, or else the oldest. */
  head: Entry;
  rest: SortedList<Entry> | undefined;
}

/** Lets the messages of a group run one at a time, in order. */
export class Groups {
  private readonly byName = new Map<string, Group>();

  join(name: string, entry: Entry): void {
    const group = this.byName.get(name);
    if (!group) this.byName.set(name, { head: entry, rest: undefined });
    else if (group.head === entry) return;
    else if (group.rest) group.rest.add(entry);
    else group.rest = SortedList.of(byId, entry);
  }

  isHead(name: string, entry: Entry): boolean {
    return this.byName.get(name)!.head === entry;
  }

  /** A dead message that returns can be older than the head. Returns the two if they change places. */
  reorder(name: string): Entry[] {
    const group = this.byName.get(name)!;
    const { head, rest } = group;
    const oldest = rest?.first;
    if (!oldest || oldest.id > head.id || head.lease) return [];
    rest.remove(oldest);
    rest.add(head);
    group.head = oldest;
    return [head, oldest];
  }

  /** Returns the message whose turn it has become, if any. */
  leave(name: string, entry: Entry): Entry | undefined {
    const group = this.byName.get(name)!;
    if (group.head !== entry) {
      group.rest!.remove(entry);
      return undefined;
    }
    const next = group.rest?.first;
    if (next) {
      group.rest!.remove(next);
      group.head = next;
    } else {
      this.byName.delete(name);
    }
    return next;
  }
}
