const CHUNK_SIZE = 512;

/** The first index in `[0, length)` at which `isAtOrPast` holds, or `length`. */
function bisect(length: number, isAtOrPast: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isAtOrPast(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/**
 * Items in order, in chunks. Adding at the end and removing the first take constant time, so it serves
 * as a plain queue; unlike a heap it can also remove from the middle and give a page.
 * No two items may compare equal, and an item's order must not change while it is in the list.
 */
export class SortedList<T> {
  size = 0;
  /** None is empty. */
  private chunks: T[][] = [];
  /** How many slots at the start of the first chunk are vacant. */
  private head = 0;

  constructor(private readonly compare: (a: T, b: T) => number) {}

  /** For a list that may well stay short: an array that is added to reserves room for seventeen. */
  static of<T>(compare: (a: T, b: T) => number, ...items: [T, ...T[]]): SortedList<T> {
    const list = new SortedList(compare);
    list.chunks = [items.sort(compare)];
    list.size = items.length;
    return list;
  }

  get first(): T | undefined {
    return this.size === 0 ? undefined : this.chunks[0][this.head];
  }

  get last(): T | undefined {
    return this.chunks.at(-1)?.at(-1);
  }

  /** The first item of which `holds` is true. It must then be true of all that follow. */
  firstWhere(holds: (item: T) => boolean): T | undefined {
    const { chunks } = this;
    const at = bisect(chunks.length, (i) => holds(chunks[i].at(-1)!));
    const chunk = chunks.at(at);
    return chunk?.[bisect(chunk.length, (i) => (at > 0 || i >= this.head) && holds(chunk[i]))];
  }

  add(item: T): void {
    const last = this.size++ === 0 ? undefined : this.chunks[this.chunks.length - 1];
    if (last !== undefined && this.compare(last[last.length - 1], item) > 0) this.insert(item);
    else if (last !== undefined && last.length < CHUNK_SIZE) last.push(item);
    else this.chunks.push([item]);
  }

  /** The item must be present. */
  remove(item: T): void {
    this.size--;
    const front = this.chunks[0];
    if (front[this.head] === item) {
      front[this.head++] = undefined as T;
      if (this.head < front.length) return;
      this.chunks.shift();
      this.head = 0;
      return;
    }
    const [at, index] = this.locate(item);
    this.chunks[at].splice(index, 1);
    if (this.chunks[at].length === 0) this.chunks.splice(at, 1);
  }

  slice(offset: number, limit: number): T[] {
    const items: T[] = [];
    let skip = offset + this.head;
    for (const chunk of this.chunks) {
      if (items.length >= limit) break;
      if (skip < chunk.length) items.push(...chunk.slice(skip, skip + limit - items.length));
      skip = Math.max(0, skip - chunk.length);
    }
    return items;
  }

  private insert(item: T): void {
    const [at, index] = this.locate(item);
    const chunk = this.chunks[at];
    chunk.splice(index, 0, item);
    if (chunk.length > CHUNK_SIZE) this.chunks.splice(at + 1, 0, chunk.splice(CHUNK_SIZE / 2));
  }

  /** The chunk, and the index in it, where the item is or belongs. It must not belong at the very end. */
  private locate(item: T): [number, number] {
    const { chunks, compare } = this;
    if (this.head > 0) chunks[0].splice(0, this.head);
    this.head = 0;
    const at = bisect(chunks.length, (i) => compare(chunks[i][chunks[i].length - 1], item) >= 0);
    return [at, bisect(chunks[at].length, (i) => compare(chunks[at][i], item) >= 0)];
  }
}
