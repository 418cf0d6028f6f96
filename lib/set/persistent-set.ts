import { refuse } from '../common/check.js';
import { MAX_VALUE_LENGTH } from '../common/collections/set-limits.js';
import { Shared } from '../common/shared-class.js';
import type { SetState } from './set-state.js';

function checkText(value: unknown, path: string): asserts value is string {
  if (typeof value !== 'string') refuse(path, value, 'a string');
}

function checkStorable(value: unknown, path: string): asserts value is string {
  checkText(value, path);
  if (value.length > MAX_VALUE_LENGTH) refuse(path, value, `at most ${MAX_VALUE_LENGTH} characters long`);
}

/**
 * Up to 8 million strings, compared exactly, that survive a restart. Changes are stored within
 * `flushIntervalMs`, and those a handler made no later than its message's completion.
 */
@Shared('PersistentSet')
export class PersistentSet implements Iterable<string> {
  private readonly state: SetState;

  /** @internal */
  constructor(state: SetState) {
    this.state = state;
  }

  /** How many values the set holds. */
  get size(): number {
    this.state.checkOpen();
    return this.state.members.size;
  }

  has(value: string): boolean {
    this.state.checkOpen();
    checkText(value, "A set's value");
    return this.state.members.has(value);
  }

  /** Tells whether the value was new. Throws `SetFullError` if there is no room for it. */
  add(value: string): boolean {
    this.state.checkOpen();
    checkStorable(value, "A set's value");
    return this.state.add(value);
  }

  /** Adds all the values or, if it throws, none. Returns how many were new. */
  addMany(values: Iterable<string>): number {
    this.state.checkOpen();
    if (typeof values !== 'object' || typeof values?.[Symbol.iterator] !== 'function') {
      refuse("addMany's argument", values, 'an array or another iterable of strings; add takes a single one');
    }
    return this.state.addMany(values, (value) => checkStorable(value, 'A value given to addMany'));
  }

  /** Tells whether the value was there. */
  delete(value: string): boolean {
    this.state.checkOpen();
    checkText(value, "A set's value");
    return this.state.delete(value);
  }

  clear(): void {
    this.state.checkOpen();
    this.state.clear();
  }

  /**
   * Adds the value and waits until it is stored. True for exactly one caller, across all instances
   * on Redis. If it rejects, the caller has not won.
   */
  async claim(value: string): Promise<boolean> {
    this.state.checkOpen();
    checkStorable(value, "A set's value");
    return this.state.claim(value);
  }

  /** Resolves once every change so far is stored. If it rejects, they are kept and tried again. */
  async flush(): Promise<void> {
    this.state.checkOpen();
    await this.state.writer.flush();
  }

  [Symbol.iterator](): IterableIterator<string> {
    this.state.checkOpen();
    return this.state.members.values();
  }
}
