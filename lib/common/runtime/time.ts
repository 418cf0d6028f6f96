import { performance as realPerformance } from 'node:perf_hooks';
import * as nodeTimers from 'node:timers';

export type Cancel = () => void;

/** The time that messages live by. The test kit replaces it, and Jest's fake timers move it. */
export interface Clock {
  /** Epoch milliseconds. May jump. */
  now(): number;
  /** Milliseconds that never go back. */
  uptime(): number;
  /** Calls back once `now()` has reached `time`. */
  at(time: number, callback: () => void, keepAlive: boolean): Cancel;
  /** Calls back once `uptime()` has moved on by `ms`. */
  after(ms: number, callback: () => void): Cancel;
  /** As `after`, for a limit on a handler, which must run out even while a test's clock stands still. */
  timeout(ms: number, callback: () => void): Cancel;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** Timers stand still while the machine sleeps, and ignore a stepped clock, so look at it this often. */
const WALL_CLOCK_POLL_MS = 1000;

type Timers = Pick<typeof nodeTimers, 'setTimeout' | 'clearTimeout'>;

function longTimer(timers: Timers, ms: number, callback: () => void, keepAlive: boolean): Cancel {
  // Taken now, as a test may turn fake timers on or off before the timer is cancelled.
  const { setTimeout, clearTimeout } = timers;
  let timer: NodeJS.Timeout;
  const arm = (left: number): void => {
    const step = Math.min(left, MAX_TIMER_MS);
    timer = setTimeout(left > step ? () => arm(left - step) : callback, step);
    if (!keepAlive) timer.unref();
  };
  arm(Math.ceil(ms));
  return () => clearTimeout(timer);
}

export const systemClock: Clock = {
  now: () => Date.now(),
  uptime: () => performance.now(),
  after: (ms, callback) => longTimer(globalThis, ms, callback, true),
  timeout: (ms, callback) => systemClock.after(ms, callback),
  at(time, callback, keepAlive) {
    let cancel: Cancel;
    const arm = (): void => {
      const wait = Math.max(0, Math.min(time - Date.now(), WALL_CLOCK_POLL_MS));
      cancel = longTimer(globalThis, wait, () => (Date.now() >= time ? callback() : arm()), keepAlive);
    };
    arm();
    return () => cancel();
  },
};

// The rest is real time, for I/O and shutdown. Jest's fake timers replace only the globals, but those of
// `node:test` also replace what `node:timers` exports, so its functions are taken as the library loads.
// Our own tests replace `setTimeout` here, so as not to wait out a timeout.
export const realTimers: Timers = { ...nodeTimers };
const { setImmediate } = nodeTimers;

export function realUptime(): number {
  return realPerformance.now();
}

export function realTimer(ms: number, callback: () => void, keepAlive = true): Cancel {
  return longTimer(realTimers, ms, callback, keepAlive);
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => realTimer(ms, resolve));
}

/** Calls back once the event loop has served I/O and timers. */
export function onNextTurn(callback: () => void): void {
  setImmediate(callback);
}

export function nextTurn(): Promise<void> {
  return new Promise((resolve) => onNextTurn(resolve));
}

/** Waits for `work`, but no longer than `ms`. Tells whether it finished. */
export function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancel = realTimer(ms, () => resolve(false));
    work.finally(cancel).then(() => resolve(true), reject);
  });
}
