import { realUptime } from '../../../common/runtime/time.js';
import type { StepStore } from '../../lease.js';
import { fromKeyName, toKeyName } from '../protocol.js';
import type { Lock, Loss } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';

/** For this share of `leaseMs` after a renewal, a step starts without asking Redis. */
const TRUSTED_SHARE = 0.01;

/** The steps of one lease. To store one renews the lock, so the step that follows at once need not ask. */
export class RedisSteps implements StepStore {
  readonly finished = new Map<string, string>();
  private renewal: Promise<void> | undefined;
  private renewedAt = -Infinity;

  constructor(
    private readonly queue: QueueClient,
    private readonly lock: Lock,
    results: readonly string[],
    private readonly lose: (loss: Loss) => void,
  ) {
    for (let i = 0; i < results.length; i += 2) this.finished.set(fromKeyName(results[i]), results[i + 1]);
  }

  confirm(): Promise<void> {
    const trusted = realUptime() - this.renewedAt < this.queue.client.leaseMs * TRUSTED_SHARE;
    if (trusted) return this.renewal!;
    return this.renewing(this.queue.callWithRetry({ op: 'renew', leases: [this.lock] }));
  }

  save(name: string, result: string): Promise<void> {
    const step = { leases: [this.lock], name: toKeyName(name), payloads: [result] };
    return this.renewing(this.queue.callWithRetry({ op: 'step', ...step }));
  }

  private renewing(answer: Promise<(Loss | false)[]>): Promise<void> {
    this.renewedAt = realUptime();
    return (this.renewal = answer.then(([loss]) => void (loss && this.lose(loss))));
  }
}
