import { refuse } from '../common/check.js';
import { MAX_VALUE_LENGTH } from '../common/collections/set-limits.js';
import { Shared } from '../common/shared-class.js';
import type { SetState } from './set-state.js';

function text(value: unknown, path = "A set's value"): string {
  return typeof value === 'string' ? value : refuse(path, value, 'a string');
}

function storable(value: string, path = "A set's value"): string {
  if (text(value, path).length <= MAX_VALUE_LENGTH) return value;
  return refuse(path, value, `at most ${MAX_VALUE_LENGTH} characters long`);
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
    return this.state.ifOpen().members.size;
  }

  has(value: string): boolean {
    return this.state.ifOpen().members.has(text(value));
  }

  /** Tells whether the value was new. Throws `SetFullError` if there is no room for it. */
  add(value: string): boolean {
    return this.state.ifOpen().add(storable(value));
  }

  /** Adds all the values or, if it throws, none. Returns how many were new. */
  addMany(values: Iterable<string>): number {
    const state = this.state.ifOpen();
    if (typeof values !== 'object' || typeof values?.[Symbol.iterator] !== 'function') {
      refuse("addMany's argument", values, 'an array or another iterable of strings; add takes a single one');
    }
    return state.addMany(values, (value) => storable(value, 'A value given to addMany'));
  }

  /** Tells whether the value was there. */
  delete(value: string): boolean {
    return this.state.ifOpen().delete(text(value));
  }

  clear(): void {
    this.state.ifOpen().clear();
  }

  /**
   * Adds the value and waits until it is stored. True for exactly one caller, across all instances
   * on Redis. If it rejects, the caller has not won.
   */
  async claim(value: string): Promise<boolean> {
    return this.state.ifOpen().claim(storable(value));
  }

  /** Resolves once every change so far is stored. If it rejects, they are kept and tried again. */
  async flush(): Promise<void> {
    await this.state.ifOpen().writer.flush();
  }

  [Symbol.iterator](): IterableIterator<string> {
    return this.state.ifOpen().members.values();
  }
}
