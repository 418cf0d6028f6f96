import type { Cancel, Clock } from './time.js';

/** One timer, set again only when its time changes. */
export class Alarm {
  time = Infinity;
  private keepAlive = false;
  private cancel: Cancel | undefined;

  constructor(
    private readonly arm: (time: number, ring: () => void, keepAlive: boolean) => Cancel,
    private readonly ring: () => void,
  ) {}

  /** `Infinity` turns it off. */
  set(time: number, keepAlive = true): void {
    if (time === this.time && (time === Infinity || keepAlive === this.keepAlive)) return;
    this.cancel?.();
    this.time = time;
    this.keepAlive = keepAlive;
    this.cancel = time === Infinity ? undefined : this.arm(time, this.fire, keepAlive);
  }

  private readonly fire = (): void => {
    this.time = Infinity;
    this.ring();
  };
}

/** An alarm whose times are the clock's `uptime()`. */
export function uptimeAlarm(clock: Clock, ring: () => void): Alarm {
  return new Alarm((uptime, fire) => clock.after(Math.max(0, uptime - clock.uptime()), fire), ring);
}
