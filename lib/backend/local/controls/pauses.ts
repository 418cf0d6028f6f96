import { State } from '../entry.js';
import type { QueueContext } from '../queue-context.js';

/** What stops a whole queue: a pause, until it is resumed, and a hold, which `timers.ts` ends. */
export class Pauses {
  constructor(private readonly queue: QueueContext) {}

  get paused(): boolean {
    return this.queue.backlog.lists.size(State.Pause) > 0;
  }

  get held(): boolean {
    return this.queue.backlog.lists.size(State.Hold) > 0;
  }

  /** Resuming also ends a hold. */
  setPaused(paused: boolean): void {
    if (!paused) [State.Pause, State.Hold].forEach((state) => this.removeAll(state));
    else if (!this.paused) this.queue.backlog.addControl(State.Pause);
  }

  /** Never shortens a hold. */
  holdUntil(time: number): void {
    const { backlog } = this.queue;
    const hold = backlog.lists.first(State.Hold);
    if (!hold) backlog.addControl(State.Hold, { time });
    else if (time > hold.attributes.time) backlog.save(hold, State.Hold, { time });
  }

  endHold(): void {
    this.removeAll(State.Hold);
  }

  private removeAll(state: State): void {
    const { backlog } = this.queue;
    for (const entry of backlog.lists.all(state)) backlog.remove(entry);
  }
}
