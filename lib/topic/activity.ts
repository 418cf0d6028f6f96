/** The work of all live subscription handlers, so that `idle` can wait for it and shutdown can abort it. */
export class Activity {
  /** Grows with each piece of work, so a caller can tell whether any began in the meantime. */
  begun = 0;
  private ended = 0;
  private waiters: (() => void)[] = [];
  private readonly controllers = new Set<AbortController>();
  private abortReason: Error | undefined;

  begin(): void {
    this.begun++;
  }

  end(): void {
    if (++this.ended === this.begun && this.waiters.length > 0) this.releaseWaiters();
  }

  /** Resolves when no work is left, or the rest has been aborted. */
  async idle(): Promise<void> {
    if (this.busy) await new Promise<void>((resolve) => this.waiters.push(resolve));
  }

  /** Whether any work is left, aborted or not. */
  get running(): boolean {
    return this.begun > this.ended;
  }

  get busy(): boolean {
    return this.running && this.abortReason === undefined;
  }

  openSignal(): AbortController {
    const controller = new AbortController();
    if (this.abortReason) controller.abort(this.abortReason);
    else this.controllers.add(controller);
    return controller;
  }

  closeSignal(controller: AbortController): void {
    this.controllers.delete(controller);
  }

  abort(reason: Error): void {
    this.abortReason = reason;
    for (const controller of this.controllers) controller.abort(reason);
    this.releaseWaiters();
  }

  private releaseWaiters(): void {
    for (const resolve of this.waiters.splice(0)) resolve();
  }
}
