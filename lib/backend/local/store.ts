import { ClosedError } from '../../common/errors.js';
import { type Host, Phase } from '../backend.js';
import { Committer } from './committer.js';
import { type Body, emptyBody, Entry, PLAIN, State } from './entry.js';
import { EntryIndex } from './entry-index.js';
import type { MessageLog } from './message-log.js';

/** How data becomes a stored payload, and comes back. */
export interface Serializer {
  pack(data: unknown): unknown;
  unpack(payload: unknown): unknown;
  /** A payload of `fields`, with another payload as their `data`. */
  enclose(fields: object, payload: unknown): unknown;
}

export interface NewBody extends Body {
  /** A schedule's run counts as published at this time, however late it is. */
  readonly plannedAt?: number;
}

export function wouldBeLostError(): ClosedError {
  return new ClosedError(
    'The application is closing, and memoryBackend() would lose this message. Use fileBackend() to keep it.',
  );
}

/** The entries of all queues. It alone gives out ids, and adds, reads and deletes entries. */
export class Store {
  readonly committer: Committer;
  private readonly index: EntryIndex;
  private nextId: number;
  /** For entries that are not messages. Counts down. */
  private nextControlId = -1;

  constructor(
    private readonly host: Host,
    readonly serializer: Serializer,
    private readonly log: MessageLog | undefined,
    onIdle: () => void,
  ) {
    this.index = log?.recovered.index ?? new EntryIndex();
    this.nextId = log?.recovered.nextId ?? 1;
    this.committer = new Committer(host, log, () => this.nextId, onIdle);
  }

  /** Whether entries outlive the process. */
  get durable(): boolean {
    return this.log !== undefined;
  }

  /** Called once: what the log recovered, by queue and in order of id. */
  recover(): Map<string, Entry[]> {
    const byQueue = new Map<string, Entry[]>();
    this.index.forEach((entry) => {
      this.nextControlId = Math.min(this.nextControlId, entry.id - 1);
      if (!byQueue.get(entry.queue)?.push(entry)) byQueue.set(entry.queue, [entry]);
    });
    return byQueue;
  }

  get(id: number): Entry | undefined {
    return this.index.get(id);
  }

  /** Makes a message's entry, which is in no list yet. */
  add(queue: string, body: NewBody, id = this.nextId++): Entry {
    const entry = new Entry(id, queue, body.plannedAt ?? this.host.clock.now(), PLAIN, body);
    this.index.add(entry);
    return entry;
  }

  /** An id that comes after those of all messages so far, and that none will have. */
  skipId(): number {
    return this.nextId++;
  }

  /** Makes an entry that is not a message. */
  addControl(queue: string): Entry {
    return this.add(queue, emptyBody(), this.nextControlId--);
  }

  /** `undefined` if it is damaged on disk. A control without a body is whole in memory, and so is never lost. */
  read(entry: Entry): Body | undefined {
    const hasBody = entry.state <= State.Schedule || entry.state === State.Step;
    return entry.body ?? (hasBody ? this.log!.read(entry) : emptyBody());
  }

  /** The entry must be in no list. */
  delete(entry: Entry): void {
    entry.state = State.Gone;
    this.index.delete(entry);
    this.committer.changed(entry);
  }

  /** Takes back a `delete` whose write failed. */
  undelete(entry: Entry): void {
    this.index.add(entry);
  }

  assertAccepting(): void {
    if (!this.durable && this.host.phase >= Phase.Stopped) throw wouldBeLostError();
    this.committer.assertRoom();
  }

  async close(): Promise<void> {
    await this.committer.close();
    await this.log?.close(this.nextId);
  }
}
