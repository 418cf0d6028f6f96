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
  private readonly chunks: T[][] = [];
  /** How many slots at the start of the first chunk are vacant. */
  private head = 0;

  constructor(private readonly compare: (a: T, b: T) => number) {}

  get first(): T | undefined {
    return this.size === 0 ? undefined : this.chunks[0][this.head];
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

  forEach(visit: (item: T) => void): void {
    for (const chunk of this.chunks) for (const item of chunk) if (item !== undefined) visit(item);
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
