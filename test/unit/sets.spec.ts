import { afterEach, describe, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { type Host, Phase, type SetChanges, type SetCopy, type Storage } from '../../lib/backend/backend.js';
import { MAX_SET_SIZE, MAX_VALUE_LENGTH } from '../../lib/common/collections/set-limits.js';
import { Reporter } from '../../lib/common/reporter.js';
import { nextTurn } from '../../lib/common/runtime/time.js';
import { Sets } from '../../lib/set/sets.js';
import { cleanUp } from '../support/app.js';

const NEVER_MS = 3_600_000;

afterEach(() => void jest.useRealTimers());

/** A store whose writes the test can hold up and fail. */
class Store {
  readonly values = new Set<string>();
  writes = 0;
  broken = false;
  gate: Promise<void> | undefined;
  onWritten = () => {};
  claim?: (value: string) => Promise<boolean>;

  /** Holds up the next write, until the function returned ends it, perhaps with an error. */
  hold() {
    let end!: (error?: Error) => void;
    this.gate = new Promise((resolve, reject) => (end = (error) => (error ? reject(error) : resolve())));
    return end;
  }

  async write({ cleared, values }: SetChanges) {
    const { gate } = this;
    this.gate = undefined;
    this.writes++;
    await gate;
    if (this.broken) throw new Error('disk full');
    if (cleared) this.values.clear();
    for (const [value, present] of values) this.values[present ? 'add' : 'delete'](value);
    this.onWritten();
  }
}

async function setUp({ flushIntervalMs = NEVER_MS, shared = false } = {}) {
  const errors: string[] = [];
  const reporter = new Reporter({ warn() {}, error: (message) => errors.push(message) });
  const host = { phase: Phase.Running as Phase, reporter };
  const store = new Store();
  if (shared) store.claim = async (value) => !store.values.has(value) && Boolean(store.values.add(value));
  const openSet = jest.fn(async (name: string, copy: SetCopy) =>
    copy && name === 'a' ? store : new Store(),
  );
  const sets = new Sets(host as Host, { openSet } as unknown as Storage, flushIntervalMs);
  const close = () => {
    host.phase = Phase.Closed;
    return sets.close();
  };
  cleanUp(close);
  return { sets, set: await sets.open('a'), state: await sets.state('a'), store, openSet, errors, close };
}

async function hasSettled(promise: Promise<unknown> | undefined) {
  return Promise.race([promise?.then(() => true), nextTurn().then(() => false)]);
}

function remote(values: Record<string, boolean>, cleared = false): SetChanges {
  return { cleared, values: new Map(Object.entries(values)) };
}

describe('opening a set', () => {
  it('happens once, and may be tried again after a failure', async () => {
    const { sets, openSet } = await setUp();
    openSet.mockClear().mockRejectedValueOnce(new Error('unreadable'));
    await expect(sets.open('b')).rejects.toThrow('unreadable');
    const [first, second] = await Promise.all([sets.open('b'), sets.open('b')]);
    expect(first).toBe(second);
    expect(openSet).toHaveBeenCalledTimes(2);
  });

  it('is waited for by close', async () => {
    const { sets, openSet, close } = await setUp();
    let finish!: (store: Store) => void;
    openSet.mockReturnValueOnce(new Promise((resolve) => (finish = resolve)));
    void sets.open('b');
    const closing = close();
    expect(await hasSettled(closing)).toBe(false);
    finish(new Store());
    await closing;
  });
});

describe('the limits of a set', () => {
  it('refuse a value that is too long', async () => {
    const { set } = await setUp();
    expect(() => set.add('x'.repeat(MAX_VALUE_LENGTH + 1))).toThrow('at most 67108864 characters');
  });

  it('refuse more than 8 million values before storing any', async () => {
    const { set, state, store } = await setUp();
    const size = () => Reflect.get(Set.prototype, 'size', state.members) + MAX_SET_SIZE - 2;
    Object.defineProperty(state.members, 'size', { get: size });
    const full = expect.objectContaining({ code: 'SET_FULL' });
    expect(() => set.addMany(['x', 'y', 'z'])).toThrow(full);
    expect(set.addMany(['a', 'b', 'a'])).toBe(2);
    expect(set.add('a')).toBe(false);
    expect(() => set.add('c')).toThrow(full);
    await expect(set.claim('c')).rejects.toEqual(full);
    await set.flush();
    expect([...store.values]).toEqual(['a', 'b']);
  });
});

describe('flushing', () => {
  it('happens after the interval, even under fake timers', async () => {
    jest.useFakeTimers();
    const { set, store } = await setUp({ flushIntervalMs: 5 });
    set.add('x');
    await new Promise<void>((resolve) => (store.onWritten = resolve));
    expect([...store.values]).toEqual(['x']);
  });

  it('keeps the process alive only while a change is not stored', async () => {
    const { set, store, close } = await setUp();
    const timers = () => process.getActiveResourcesInfo().filter((type) => type === 'Timeout').length;
    const before = timers();
    set.add('x');
    expect(timers()).toBe(before + 1);
    await set.flush();
    expect(timers()).toBe(before);
    store.broken = true;
    set.add('y');
    await expect(set.flush()).rejects.toThrow();
    set.add('z');
    await close();
    expect(timers()).toBe(before);
  });

  it('has nothing to wait for when nothing has changed', async () => {
    const { sets, set } = await setUp();
    set.delete('x');
    set.clear();
    expect(sets.stored()).toBeUndefined();
    set.add('x');
    await sets.stored();
    set.add('x');
    expect(sets.stored()).toBeUndefined();
  });

  it('waits for a write under way, and gathers later changes into one more', async () => {
    const { sets, set, store } = await setUp();
    const finish = store.hold();
    set.add('first');
    void set.flush();
    await nextTurn();
    const first = sets.stored();
    expect(await hasSettled(first)).toBe(false);
    const later = ['x', 'y', 'z'].map((value) => set.add(value) && sets.stored());
    const finishLater = store.hold();
    finish();
    await first;
    expect(await hasSettled(Promise.race(later))).toBe(false);
    finishLater();
    await Promise.all(later);
    expect([store.writes, store.values.size]).toEqual([2, 4]);
  });

  it('keeps and reports the changes of a failed write, and tries again by itself', async () => {
    const { set, store, errors } = await setUp();
    store.broken = true;
    set.add('x');
    await expect(set.flush()).rejects.toThrow('disk full');
    expect(errors).toEqual([expect.stringMatching(/set "a", and will try again.*disk full/)]);
    store.broken = false;
    await new Promise<void>((resolve) => (store.onWritten = resolve));
    expect([...store.values]).toEqual(['x']);
  });

  it('holds completions through an outage, without a write or a report for each', async () => {
    const { sets, set, store, errors } = await setUp();
    store.broken = true;
    set.add('first');
    await sets.flush();
    const waits = [];
    for (let i = 0; i < 100; i++) waits.push(await Promise.resolve([set.add(`${i}`) && sets.stored()]));
    expect([store.writes, errors.length]).toEqual([1, 1]);
    store.broken = false;
    await waits[0][0];
    expect(store.values.size).toBe(101);
  });

  it('happens a last time at close, which reports a failure and lets those who wait go', async () => {
    const { sets, set, store, errors, close } = await setUp();
    store.broken = true;
    set.add('x');
    const stored = sets.stored();
    expect(await hasSettled(stored)).toBe(false);
    await close();
    await stored;
    expect(errors.at(-1)).toContain('before closing');
  });

  it('ends with the store equal to the set, however changes and failures interleave', async () => {
    const step = fc.tuple(
      fc.constantFrom('add', 'delete', 'clear', 'start', 'pass', 'fail'),
      fc.constantFrom(...'xyz'),
    );
    const property = fc.asyncProperty(fc.array(step, { size: 'medium' }), async (steps) => {
      const { sets, set, store, close } = await setUp();
      let finish: ((error?: Error) => void) | undefined;
      for (const [action, value] of steps) {
        if (action === 'add' || action === 'delete' || action === 'clear') {
          set[action](value);
          continue;
        }
        if (action !== 'start') {
          finish?.(action === 'fail' ? new Error('EIO') : undefined);
          finish = undefined;
        } else if (!finish && set.add(`${store.writes}`)) {
          finish = store.hold();
          void sets.flush();
        }
        await nextTurn();
      }
      finish?.();
      const expected = [...set].sort();
      await close();
      expect([...store.values].sort()).toEqual(expected);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });
});

describe('claim', () => {
  it("answers nobody before the winner's write is stored", async () => {
    const { set, store } = await setUp();
    const finish = store.hold();
    const claims = [set.claim('x'), set.claim('x'), set.claim('x')];
    expect(await hasSettled(Promise.race(claims))).toBe(false);
    finish();
    expect(await Promise.all(claims)).toEqual([true, false, false]);
  });

  it('stores a value that was only added before it says no', async () => {
    const { set, store } = await setUp();
    set.add('x');
    expect(await set.claim('x')).toBe(false);
    expect(store.values.has('x')).toBe(true);
  });

  it("goes to the next caller when the first one's write fails", async () => {
    const { set, store } = await setUp();
    store.hold()(new Error('EIO'));
    const claims = [set.claim('x'), set.claim('x'), set.claim('x')];
    expect(await Promise.all(claims.map((claim) => claim.catch(() => 'failed')))).toEqual([
      'failed',
      true,
      false,
    ]);
    expect(store.values.has('x')).toBe(true);
  });

  it('leaves no trace when it fails, unless the value was also added', async () => {
    const { set, store } = await setUp();
    store.hold()(new Error('EIO'));
    const claims = [set.claim('x'), set.claim('y'), set.claim('z')];
    set.add('y');
    set.addMany(['z']);
    await Promise.allSettled(claims);
    await set.flush();
    expect([[...set], [...store.values]]).toEqual([
      ['y', 'z'],
      ['y', 'z'],
    ]);
  });
});

describe('a set that other processes share', () => {
  it('lets the store decide a claim, after telling it of local changes', async () => {
    const { set, store } = await setUp({ shared: true });
    store.values.add('theirs').add('unheard-of');
    expect([await set.claim('theirs'), set.has('theirs')]).toEqual([false, true]);
    set.delete('theirs');
    expect(await set.claim('theirs')).toBe(true);
    set.add('mine');
    expect(await set.claim('mine')).toBe(false);
    set.clear();
    expect(await set.claim('unheard-of')).toBe(true);
  });

  it('is cleared even though the local copy is empty', async () => {
    const { set, store } = await setUp({ shared: true });
    store.values.add('unheard-of');
    set.clear();
    await set.flush();
    expect(store.values.size).toBe(0);
  });

  it.each([false, true])(
    'takes in remote changes beneath its unwritten ones (resync: %s)',
    async (cleared) => {
      const { set, state, store } = await setUp({ shared: true });
      state.applyRemote(remote({ old: true, deleted: true }));
      const finish = store.hold();
      set.add('writing');
      void set.flush();
      await nextTurn();
      set.delete('deleted');
      state.applyRemote(remote({ writing: false, deleted: true, new: true }, cleared));
      expect([...set].sort()).toEqual(cleared ? ['new', 'writing'] : ['new', 'old', 'writing']);
      set.clear();
      state.applyRemote(remote({ late: true }, cleared));
      expect(set.size).toBe(0);
      finish();
    },
  );
});
