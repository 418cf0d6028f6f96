/** A first-in, first-out list. `Array.prototype.shift` copies a large array at every call. */
export class Deque<T> {
  size = 0;
  /** A ring whose length is a power of two. */
  private ring = new Array<T | undefined>(4);
  private head = 0;

  get first(): T | undefined {
    return this.ring[this.head];
  }

  push(item: T): void {
    if (this.size === this.ring.length) {
      this.ring = this.ring.slice(this.head).concat(this.ring.slice(0, this.head), new Array(this.size));
      this.head = 0;
    }
    this.ring[(this.head + this.size++) & (this.ring.length - 1)] = item;
  }

  shift(): T | undefined {
    if (this.size === 0) return undefined;
    const item = this.ring[this.head];
    this.ring[this.head] = undefined;
    this.head = (this.head + 1) & (this.ring.length - 1);
    this.size--;
    return item;
  }
}
