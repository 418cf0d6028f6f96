import { type Cancel, type Clock, systemClock } from '../common/runtime/time.js';

interface Timer {
  readonly time: number;
  readonly callback: () => void;
}

/** A clock that stands still until it is moved. */
export class ManualClock implements Clock {
  private readonly timers = new Set<Timer>();

  constructor(private time: number) {}

  now(): number {
    return this.time;
  }

  uptime(): number {
    return this.time;
  }

  at(time: number, callback: () => void): Cancel {
    const timer = { time, callback };
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  after(ms: number, callback: () => void): Cancel {
    return this.at(this.time + ms, callback);
  }

  /** Real time counts as well, so that a handler that hangs is timed out though nobody moves the clock. */
  timeout(ms: number, callback: () => void): Cancel {
    const cancel = (): void => timers.forEach((each) => each());
    const timers = [this, systemClock].map((clock) =>
      clock.after(ms, () => {
        cancel();
        callback();
      }),
    );
    return cancel;
  }

  /** Moves to the next timer and fires it, or to `limit` if that comes first. Tells whether one fired. */
  step(limit: number): boolean {
    let next: Timer | undefined;
    for (const timer of this.timers)
      if (timer.time <= limit && timer.time < (next?.time ?? Infinity)) next = timer;
    this.time = Math.max(this.time, next?.time ?? limit);
    if (!next) return false;
    this.timers.delete(next);
    next.callback();
    return true;
  }
}
