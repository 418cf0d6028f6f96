/** How often each item has been added and not removed. It keeps nothing for an item at zero. */
export class Counter<T> {
  private readonly counts = new Map<T, number>();

  get(item: T): number {
    return this.counts.get(item) ?? 0;
  }

  add(items: Iterable<T>, amount: number): void {
    for (const item of items) {
      const count = this.get(item) + amount;
      if (count === 0) this.counts.delete(item);
      else this.counts.set(item, count);
    }
  }
}
