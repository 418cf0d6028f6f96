import type { Entry } from './entry.js';

const PAGE_SIZE = 64;

class Page {
  readonly slots = new Array<Entry | undefined>(PAGE_SIZE).fill(undefined);
  used = 0;

  constructor(readonly number: number) {}
}

/** Entries by id. Ids are dense, so pages take a quarter of a `Map`'s memory, and no long rehash. */
export class EntryIndex {
  size = 0;
  private readonly pages = new Map<number, Page>();
  private spare = 0;
  /** Most calls are for the same page as the last. */
  private recent: Page | undefined;

  get(id: number): Entry | undefined {
    const number = Math.floor(id / PAGE_SIZE);
    return this.page(number)?.slots[id - number * PAGE_SIZE];
  }

  /** The id must not be present. */
  add(entry: Entry): void {
    const number = Math.floor(entry.id / PAGE_SIZE);
    let page = this.page(number);
    if (page === undefined) this.pages.set(number, (page = new Page(number)));
    page.slots[entry.id - number * PAGE_SIZE] = entry;
    page.used++;
    this.size++;
  }

  /** The entry must be present. */
  delete(entry: Entry): void {
    const number = Math.floor(entry.id / PAGE_SIZE);
    const page = this.page(number)!;
    page.slots[entry.id - number * PAGE_SIZE] = undefined;
    this.size--;
    if (--page.used === 0) this.retire(number);
  }

  /** In order of id. */
  forEach(visit: (entry: Entry) => void): void {
    for (const number of [...this.pages.keys()].sort((a, b) => a - b)) {
      for (const entry of this.pages.get(number)!.slots) if (entry) visit(entry);
    }
  }

  private page(number: number): Page | undefined {
    return this.recent?.number === number ? this.recent : (this.recent = this.pages.get(number));
  }

  /** Keeps the page emptied last, since that of the newest ids empties and refills all the time. */
  private retire(number: number): void {
    if (this.spare !== number && this.pages.get(this.spare)?.used === 0) this.pages.delete(this.spare);
    this.spare = number;
  }
}
