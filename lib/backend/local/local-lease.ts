import { describeError, show } from '../../common/describe.js';
import type { MessageHeaders } from '../../types/queue.js';
import type { Lease, Outcome, QueueSettings } from '../backend.js';
import type { Backlog } from './backlog.js';
import { type Body, type Custody, type Entry, type Notes, Place } from './entry.js';
import { idText } from './id-text.js';
import type { Ledger } from './ledger.js';

/** What the pieces of a queue need of it. */
export interface QueueState {
  readonly ledger: Ledger;
  readonly backlog: Backlog;
  readonly settings: QueueSettings;
  readonly wake: () => void;
}

/** The body of a finished message. */
export function withNotes({ payload, headers, topic }: Body, notes: Notes): Body {
  return { payload, headers, topic, notes };
}

/** A picked message: gives the runner its data, and turns the outcome into a change of state. */
export class LocalLease implements Lease, Custody {
  readonly id: string;
  readonly attempt: number;
  readonly publishedAt: number;
  readonly headers: MessageHeaders | undefined;
  readonly topic: string | undefined;
  superseded = false;
  progressed: unknown = undefined;
  handler: Lease['handler'] = undefined;

  constructor(
    private readonly queue: QueueState,
    readonly entry: Entry,
    private readonly body: Body,
  ) {
    this.id = idText(entry.id);
    this.attempt = entry.plan.attempts + 1;
    this.publishedAt = entry.publishedAt;
    this.headers = body.headers;
    this.topic = body.topic;
  }

  unpack(): unknown {
    return this.queue.ledger.packing.unpack(this.body.payload);
  }

  progress(value: unknown): void {
    this.progressed = this.queue.ledger.packing.pack(value);
  }

  settle(outcome: Outcome, stored: (() => void) | undefined): void {
    const { entry } = this;
    const { backlog, ledger, settings } = this.queue;
    if (stored) ledger.committer.afterStored(stored);
    if (outcome.type === 'retrying') {
      const attempts = this.superseded ? 0 : entry.plan.attempts + Number(outcome.costsAttempt);
      const time = Math.max(entry.plan.time, ledger.host.clock.now() + outcome.delayMs);
      backlog.requeue(entry, { ...entry.plan, attempts, time });
    } else if (this.superseded) {
      backlog.requeue(entry, { ...entry.plan, attempts: 0 });
    } else if (outcome.type === 'dead') {
      const notes = {
        error: describeError(outcome.error),
        reason: 'failed' as const,
        progress: this.progressed,
      };
      backlog.finish(entry, Place.Dead, outcome, withNotes(this.body, notes));
    } else if (settings.keepCompletedMs > 0) {
      const notes = { result: this.packResult(outcome.result), progress: this.progressed };
      backlog.finish(entry, Place.Completed, outcome, withNotes(this.body, notes));
    } else {
      backlog.finish(entry, Place.Gone, outcome);
    }
  }

  /** The work is done, so a result that cannot be stored must not make it run again. */
  private packResult(result: unknown): unknown {
    const { ledger, backlog } = this.queue;
    try {
      return result === undefined ? undefined : ledger.packing.pack(result);
    } catch (error) {
      const what = `Message ${this.id} of queue ${show(backlog.name)} completed, but its result is not kept`;
      ledger.committer.afterStored(() => ledger.host.reporter.fault(what, error, { queue: backlog.name }));
      return undefined;
    }
  }
}
