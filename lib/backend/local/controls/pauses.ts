import type { Backlog } from '../backlog.js';
import { State } from '../entry.js';

/** What stops a whole queue: a pause, until it is resumed, and a hold, which `timers.ts` ends. */
export class Pauses {
  constructor(private readonly backlog: Backlog) {}

  get paused(): boolean {
    return this.backlog.lists.size(State.Pause) > 0;
  }

  get heldUntil(): number | undefined {
    return this.backlog.lists.first(State.Hold)?.attributes.time;
  }

  get stopped(): boolean {
    return this.paused || this.heldUntil !== undefined;
  }

  /** Resuming also ends a hold. */
  setPaused(paused: boolean): void {
    if (!paused) this.remove([State.Pause, State.Hold]);
    else if (!this.paused) this.backlog.putControl(undefined, State.Pause);
  }

  /** Never shortens a hold. */
  holdUntil(time: number): void {
    const hold = this.backlog.lists.first(State.Hold);
    if (!hold || time > hold.attributes.time) this.backlog.putControl(hold, State.Hold, { time });
  }

  endHold(): void {
    this.remove([State.Hold]);
  }

  private remove(states: readonly State[]): void {
    for (const entry of this.backlog.lists.page(states, 0, Infinity)) this.backlog.remove(entry);
  }
}
