import type { Host, QueueSettings, Receive, TopicBus } from '../backend/backend.js';
import type { LocalQueue } from '../backend/local/local-queue.js';
import { MemoryStorage } from '../backend/memory/memory-backend.js';
import type { HandlerCalls } from './handler-calls.js';

/** The memory backend as the test kit needs it. It wraps the queues it makes, so they know nothing of tests. */
export class KitStorage extends MemoryStorage {
  private skippingWaits = false;
  private readonly wrapped = new WeakSet<LocalQueue>();

  constructor(
    host: Host,
    private readonly calls: HandlerCalls,
    private readonly record: (name: string, data: unknown) => void,
  ) {
    super(host, true);
  }

  override declare(name: string, settings: QueueSettings): LocalQueue {
    const queue = super.declare(name, settings);
    if (this.wrapped.has(queue)) return queue;
    this.wrapped.add(queue);
    const { backlog, throttle, rates } = queue;
    const [add, permitted] = [backlog.add.bind(backlog), throttle.permitted.bind(throttle)];
    backlog.add = (draft) => {
      const result = add(draft);
      const taken = !result.duplicate || this.store.get(Number(result.id))?.body === draft;
      if (taken && draft.meta?.topic !== name) this.record(name, this.store.serializer.unpack(draft.payload));
      return result;
    };
    throttle.permitted = (alone) => (this.skippingWaits ? Infinity : permitted(alone));
    const permits = rates.permits.bind(rates);
    rates.permits = (scope) => (this.skippingWaits ? Infinity : permits(scope));
    const watch = queue.watch.bind(queue);
    queue.watch = (message, watcher) => {
      const [cancel, endWait] = [watch(message, watcher), this.calls.beginWait('watches')];
      return () => {
        endWait();
        cancel();
      };
    };
    return queue;
  }

  override topics(receive: Receive): TopicBus {
    return super.topics((topic, data, ...rest) => {
      this.record(topic, data);
      return receive(topic, data, ...rest);
    });
  }

  /** While on, batches and rate limits hold nothing back. Turning it on ends the holds of `RetryLater`. */
  skipWaits(on: boolean): void {
    this.skippingWaits = on;
    for (const queue of this.queues.values()) {
      if (on) queue.pauses.endHold();
      if (on) queue.groupSettings.endHolds();
      queue.backlog.groups.advanceAll();
      queue.wake();
    }
  }
}
