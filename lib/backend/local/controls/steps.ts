import type { Lease, StepStore } from '../../lease.js';
import type { Backlog } from '../backlog.js';
import { type Entry, State, toAttributes } from '../entry.js';
import type { Store } from '../store.js';

/** The finished steps of a queue's messages. Each is an entry, so that to store it rewrites nothing else. */
export class Steps {
  /** By the message's id, oldest first. One that is damaged on disk stays here as `Gone`. */
  private readonly byMessage = new Map<number, Entry[]>();

  constructor(
    private readonly backlog: Backlog,
    private readonly store: Store,
  ) {}

  /** Called once all is restored. A power cut or damage can leave a step without its message. */
  restore(): void {
    for (const step of this.backlog.lists.all(State.Step)) {
      const message = this.store.get(step.attributes.messageId!);
      if (message && message.state !== State.Completed) this.index(step);
      else this.backlog.remove(step);
    }
  }

  names(message: Entry): string[] | undefined {
    return this.of(message)?.map(({ attributes }) => attributes.key!);
  }

  results(message: Entry): Map<string, string> | undefined {
    const steps = this.of(message);
    if (!steps) return undefined;
    const results = new Map<string, string>();
    for (const step of steps) {
      const body = this.backlog.load(step);
      if (body) results.set(step.attributes.key!, body.payload as string);
    }
    return results;
  }

  /** For a running message, whose attempt began with `finished`. */
  open(message: Entry, lease: Lease, finished: StepStore['finished'] = new Map()): StepStore {
    // Unlike a publish, a step outlasts a failed write, since its work is done.
    const stored = (): Promise<void> => new Promise((resolve) => this.store.committer.afterStored(resolve));
    const save = async (key: string, payload: string): Promise<void> => {
      // The newer data is taken back if its write fails.
      if (lease.superseded) await stored();
      if (lease.superseded || lease.ended) return;
      const step = this.store.addControl(message.queue);
      step.body = { payload };
      // Not by way of `save`, since to merge attributes would cost more than to store them.
      step.attributes = toAttributes({ key, messageId: message.id });
      this.backlog.save(step, State.Step);
      this.index(step);
      return stored();
    };
    return { finished, save };
  }

  /** Removes the message's steps in one write with whatever made them go. Returns the way back, if it had any. */
  clear(message: Entry): (() => void) | undefined {
    const steps = this.of(message);
    if (!steps) return undefined;
    this.byMessage.delete(message.id);
    for (const step of steps) this.backlog.remove(step);
    this.store.committer.makeAtomic();
    return () => {
      if (message.state === State.Gone || message.state === State.Completed) return;
      this.byMessage.set(message.id, steps);
      for (const step of steps) {
        this.store.undelete(step);
        this.backlog.save(step, State.Step);
      }
    };
  }

  private of({ id }: Entry): Entry[] | undefined {
    if (this.byMessage.size === 0) return undefined;
    return this.byMessage.get(id)?.filter(({ state }) => state === State.Step);
  }

  private index(step: Entry): void {
    const id = step.attributes.messageId!;
    if (!this.byMessage.get(id)?.push(step)) this.byMessage.set(id, [step]);
  }
}
