import { type Host, Phase, type Storage } from '../backend/backend.js';
import * as check from '../common/check.js';
import { ClosedError } from '../common/errors.js';
import { PersistentSet } from './persistent-set.js';
import { SetState } from './set-state.js';
import { SetWriter } from './set-writer.js';

/** The sets of one application. */
export class Sets {
  private readonly states = new Map<string, Promise<SetState>>();
  private readonly sets = new Map<SetState, PersistentSet>();
  private readonly writers: SetWriter[] = [];
  private readonly unstored = new Set<SetWriter>();

  constructor(
    private readonly host: Host,
    private readonly storage: Storage,
    private readonly flushIntervalMs: number,
  ) {}

  /** Whether the last write of some set has failed. */
  get failing(): boolean {
    return this.writers.some((writer) => writer.failing);
  }

  /** Opens each set once. One that failed to open may be tried again. */
  async state(name: string): Promise<SetState> {
    check.name(name, "A set's name");
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    let state = this.states.get(name);
    if (state === undefined) {
      this.states.set(name, (state = this.load(name)));
      state.catch(() => this.states.delete(name));
    }
    return state;
  }

  async open(name: string): Promise<PersistentSet> {
    const state = await this.state(name);
    if (!this.sets.has(state)) this.sets.set(state, new PersistentSet(state));
    return this.sets.get(state)!;
  }

  /**
   * What a message's outcome must wait for, if anything, so that no crash keeps it and loses a change made
   * so far. It outlasts failed writes, and resolves at `close` at the latest.
   */
  stored(): Promise<void> | undefined {
    if (this.unstored.size === 0) return undefined;
    const writes: Promise<void>[] = [];
    for (const writer of this.unstored) {
      const write = writer.beforeOutcome();
      if (write) writes.push(write);
    }
    return writes.length <= 1 ? writes[0] : Promise.all(writes).then(() => {});
  }

  /** Tries once to store every change. A failure is reported. */
  async flush(): Promise<void> {
    await Promise.allSettled(this.writers.map((writer) => writer.flush()));
  }

  /** Also waits for sets that are still opening, so that the storage can close after it. */
  async close(): Promise<void> {
    await Promise.allSettled(Array.from(this.states.values(), async (state) => (await state).writer.close()));
  }

  private async load(name: string): Promise<SetState> {
    const writer = new SetWriter(name, this.host.reporter, this.flushIntervalMs, this.unstored);
    const state = new SetState(name, this.host, writer);
    writer.store = await this.storage.openSet(name, state);
    this.writers.push(writer);
    return state;
  }
}
