/** A message interrupted this often is suspected of killing the process. */
const SUSPECT_CRASHES = 2;

/** Lets one suspect run at a time across all queues, so that a crash condemns only the guilty one. */
export class Quarantine {
  /** The queue that is running a suspect, known by its `wake`. It runs nothing else meanwhile. */
  private holder: (() => void) | undefined;
  private readonly waiting = new Set<() => void>();

  /** With a low `maxCrashes` suspicion starts earlier, so that the last run is still a lone one. */
  static verdict(crashes: number, maxCrashes: number): 'dead' | 'suspect' | 'free' {
    if (crashes >= maxCrashes) return 'dead';
    return crashes >= Math.min(SUSPECT_CRASHES, maxCrashes - 1) ? 'suspect' : 'free';
  }

  isHeldBy(wake: () => void): boolean {
    return this.holder === wake;
  }

  /** If it is not, `wake` is called when it is. */
  isFree(wake: () => void): boolean {
    if (this.holder) this.waiting.add(wake);
    return this.holder === undefined;
  }

  take(wake: () => void): void {
    this.holder = wake;
  }

  release(): void {
    this.holder = undefined;
    for (const wake of this.waiting) wake();
    this.waiting.clear();
  }
}
