import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import type { QueueOverview } from '../../backend.js';
import { warnOfUndeclared } from '../../errors.js';
import type { ScriptClient } from '../script/client.js';
import { MIN_SILENCE_MS } from './instances.lua.js';

/**
 * The waits between looks, in the time that an instance may be silent. One that is killed, or of an earlier
 * release, leaves without a word. So there are more looks than one, for about as long as a deploy takes.
 */
const WAITS = [1, 4, 16];

/**
 * Warns of the queues that no running instance declares. It looks some time after the boot, and after an
 * instance has left, so that one that is booting or restarting is not missed.
 */
export class Lookout {
  private warned = new Set<string>();
  private cancel: Cancel | undefined;

  /** `others` gives the queues that this instance does not declare. */
  constructor(
    private readonly client: ScriptClient,
    private readonly others: () => Promise<(QueueOverview & { subscribed: boolean })[]>,
  ) {
    client.events.on('left', () => this.cancel && this.start());
  }

  start(round = 0): void {
    this.cancel?.();
    const waitMs = WAITS[round] * Math.max(this.client.leaseMs, MIN_SILENCE_MS);
    this.cancel = realTimer(waitMs, () => void this.lookAndGoOn(round + 1), false);
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }

  private async lookAndGoOn(next: number): Promise<void> {
    const { cancel } = this;
    const again = await this.look().catch(() => true);
    // It may have been started anew, or stopped, meanwhile.
    if (again && this.cancel === cancel && next < WAITS.length) this.start(next);
  }

  /** Tells whether any queue depends on another instance. */
  private async look(): Promise<boolean> {
    const queues = await this.others();
    const before = this.warned;
    this.warned = new Set();
    for (const { name, declared, subscribed, ready, delayed, running, dead } of queues) {
      const count = ready + delayed + running + dead;
      if (declared || (count === 0 && !subscribed)) continue;
      this.warned.add(name);
      if (!before.has(name)) warnOfUndeclared(this.client.host.reporter, name, count, subscribed);
    }
    return queues.some(({ declared }) => declared);
  }
}
