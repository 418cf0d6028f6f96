import type { Runner } from './backend.js';

/** One `consume` call. */
export interface Shift {
  readonly runner: Runner;
  slots: number;
}

/** A queue's consumers in this process: the current one, and stopped ones whose handlers still run. */
export class Shifts {
  current: Shift | undefined;
  /** Those of stopped shifts count too, so a new consumer never exceeds the concurrency. */
  slots = 0;
  private readonly stopping = new Map<Shift, () => void>();
  private abandoned = false;

  /** The result stops the shift, and resolves once its slots are free. `changed` hears of both. */
  begin(runner: Runner, changed: () => void): () => Promise<void> {
    const shift = (this.current = { runner, slots: 0 });
    changed();
    return async () => {
      this.current = undefined;
      changed();
      if (shift.slots === 0 || this.abandoned) return;
      await new Promise<void>((resolve) => this.stopping.set(shift, resolve));
      this.stopping.delete(shift);
    };
  }

  /** Takes a slot for the current shift. */
  take(): Shift {
    this.slots++;
    this.current!.slots++;
    return this.current!;
  }

  free(shift: Shift): void {
    this.slots--;
    if (--shift.slots === 0 && shift !== this.current) this.stopping.get(shift)?.();
  }

  /** Shutdown has run out of time, so no stop waits any longer. */
  abandon(): void {
    this.abandoned = true;
    for (const resolve of this.stopping.values()) resolve();
  }
}
