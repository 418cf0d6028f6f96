import { CancelledError, StorageError } from '../../common/errors.js';
import type { PublishResult } from '../../types/queue.js';
import type { Draft } from '../backend.js';
import { type Body, Entry, Place, PLAIN, type Plan } from './entry.js';
import { Groups } from './groups.js';
import { idText } from './id-text.js';
import type { Ledger } from './ledger.js';
import { type Ending, Replies } from './replies.js';
import { Shelves } from './shelves.js';

type Final = typeof Place.Dead | typeof Place.Completed | typeof Place.Gone;

/** How to take back each replacement that is not stored yet. */
const replacements = new WeakMap<PublishResult, () => void>();

/** One queue's messages, and every change of state they go through. */
export class Backlog {
  readonly shelves = new Shelves();
  readonly replies = new Replies();
  /** Messages waiting or running. */
  unfinished = 0;
  private readonly groups = new Groups();
  private readonly byKey = new Map<string, Entry>();
  private turns = 0;

  constructor(
    readonly name: string,
    private readonly ledger: Ledger,
    /** Asks for a tick of the queue. */
    private readonly wake: () => void,
  ) {}

  /** Takes in an entry that the journal recovered. Call in order of id. */
  restore(entry: Entry): void {
    const { place, waiting } = entry;
    entry.place = Place.Gone;
    if (waiting) this.enter(entry, entry.plan);
    else this.shelves.move(entry, place);
  }

  hasKey(key: string): boolean {
    return this.byKey.has(key);
  }

  admit(draft: Draft): PublishResult {
    const { ledger } = this;
    const twin = draft.dedupeKey === undefined ? undefined : this.byKey.get(draft.dedupeKey);
    const entry = twin ?? new Entry(ledger.nextId++, this.name, ledger.host.clock.now(), PLAIN, draft);
    const result = { id: idText(entry.id), duplicate: twin !== undefined };
    if (draft.reply) this.replies.add(entry, draft.reply);
    if (twin === undefined) {
      ledger.index.add(entry);
      this.enter(entry, planOf(draft));
    } else if (draft.latest) {
      replacements.set(result, this.replace(twin, draft));
    } else {
      return result;
    }
    this.changed(entry);
    if (draft.topic !== this.name) ledger.onPublish?.(this.name, ledger.packing.unpack(draft.payload));
    return result;
  }

  /** Takes back an `admit` whose write failed. */
  readonly retract = (result: PublishResult): void => {
    if (result.duplicate) return replacements.get(result)?.();
    const entry = this.ledger.index.get(Number(result.id));
    if (entry) this.remove(entry);
  };

  /** Puts an unfinished message back among the waiting. */
  requeue(entry: Entry, plan: Plan = entry.plan): void {
    this.place(entry, plan);
    this.changed(entry);
  }

  /** Finds a waiting message its shelf, which is not stored and so needs no write. */
  place(entry: Entry, plan: Plan = entry.plan): void {
    let place: Place = plan.crashes > 0 ? Place.Interrupted : Place.Ready;
    if (plan.time !== 0 && plan.time > this.ledger.host.clock.now()) place = Place.Delayed;
    else if (entry.custody || (plan.group !== undefined && !this.groups.isHead(plan.group, entry))) {
      place = Place.Held;
    }
    this.shelves.move(entry, place, plan);
  }

  /** Ends an unfinished message. `body` is what to keep of it, unless it is `Gone`. */
  finish(entry: Entry, place: Final, ending: Ending | undefined, body?: Body): void {
    const { key, group, attempts } = entry.plan;
    this.unfinished--;
    if (key !== undefined && this.byKey.get(key) === entry) this.byKey.delete(key);
    if (place === Place.Gone) {
      this.forget(entry);
    } else {
      const plan = { ...entry.plan, attempts: attempts + 1, time: this.ledger.host.clock.now() };
      this.shelves.move(entry, place, plan);
      entry.body = body;
      this.changed(entry);
    }
    if (group !== undefined && !entry.custody) this.leaveGroup(group, entry);
    const answer = this.replies.take(entry);
    if (answer) this.ledger.committer.afterStored(() => answer(ending ?? { error: new CancelledError() }));
  }

  /** The entry's handler has settled, so it, or the next of its group, may run. */
  release(entry: Entry): void {
    const { group } = entry.plan;
    entry.custody = undefined;
    if (entry.place === Place.Held) this.place(entry);
    else if (group !== undefined && !entry.waiting) this.leaveGroup(group, entry);
  }

  /** Removes an entry from any place, and aborts its handler if it is running. */
  remove(entry: Entry, error?: Error): void {
    if (entry.place > Place.Running) return this.forget(entry);
    const running = entry.place === Place.Running;
    this.finish(entry, Place.Gone, error && { error });
    if (running) entry.custody?.handler?.abort(error ?? new CancelledError());
  }

  /** Gives a dead message a fresh start. */
  revive(entry: Entry): void {
    this.enter(entry, { ...entry.plan, time: 0, attempts: 0, crashes: 0 });
    this.changed(entry);
  }

  /** The entry's body. If that is damaged on disk, removes the entry and gives `undefined`. */
  load(entry: Entry): Body | undefined {
    const body = this.ledger.read(entry);
    if (body === undefined)
      this.remove(entry, new StorageError('The message is damaged on disk; see the log.'));
    return body;
  }

  changed(entry: Entry): void {
    this.ledger.committer.changed(entry);
    this.wake();
  }

  private enter(entry: Entry, plan: Plan): void {
    this.unfinished++;
    entry.turn = ++this.turns;
    if (plan.key !== undefined && !this.byKey.has(plan.key)) this.byKey.set(plan.key, entry);
    if (plan.group !== undefined) this.groups.join(plan.group, entry);
    this.place(entry, plan);
  }

  private forget(entry: Entry): void {
    this.shelves.move(entry, Place.Gone);
    this.ledger.forget(entry);
    this.wake();
  }

  private leaveGroup(group: string, entry: Entry): void {
    const next = this.groups.leave(group, entry);
    if (!next) return;
    // It goes to the back of the line, which is how groups take turns.
    next.turn = ++this.turns;
    this.place(next);
  }

  /** Gives an unfinished message the draft's data, and its delay if it has one. Returns the way back. */
  private replace(entry: Entry, draft: Draft): () => void {
    const { body, plan, custody } = entry;
    const superseded = custody?.superseded;
    const apply = (newBody: Body | undefined, time: number): void => {
      entry.body = newBody;
      if (entry.waiting) this.place(entry, { ...entry.plan, time });
      else this.shelves.move(entry, entry.place, { ...entry.plan, time });
    };
    apply(draft, draft.dueAt ?? plan.time);
    if (custody) custody.superseded = true;
    return () => {
      if (custody) custody.superseded = superseded!;
      if (entry.body === draft) apply(body, plan.time);
    };
  }
}

function planOf({ priority = 0, dueAt = 0, dedupeKey: key, group }: Draft): Plan {
  const plain = priority === 0 && dueAt === 0 && key === undefined && group === undefined;
  return plain ? PLAIN : { priority, time: dueAt, attempts: 0, crashes: 0, key, group };
}
