import { CancelledError, StorageError } from '../../common/errors.js';
import type { PublishResult } from '../../types/queue.js';
import type { Draft } from '../backend.js';
import type { Ending } from '../lease.js';
import { DedupeKeys } from './controls/dedupe-keys.js';
import { Groups } from './controls/groups.js';
import { type Removal, Replies } from './controls/replies.js';
import { Steps } from './controls/steps.js';
import {
  type Attributes,
  attributesOf,
  type Body,
  emptyBody,
  type Entry,
  State,
  withChange,
} from './entry.js';
import { idText } from './id-text.js';
import type { LocalLease } from './local-lease.js';
import type { LocalQueue } from './local-queue.js';
import { rankOf, StateLists } from './state-lists.js';
import type { Store } from './store.js';

type Final = typeof State.Dead | typeof State.Completed | typeof State.Gone;

/** How to take back each replacement that is not stored yet. */
const replacements = new WeakMap<PublishResult, () => void>();

function readyState({ crashes }: Attributes): State {
  return crashes > 0 ? State.Interrupted : State.Ready;
}

/** One queue's messages, and every change of state they go through. */
export class Backlog {
  private readonly store: Store = this.queue.store;
  readonly lists = new StateLists();
  readonly keys = new DedupeKeys(this.queue.host.clock, (entry) => this.delete(entry));
  readonly replies = new Replies();
  readonly steps = new Steps(this, this.store);
  /** Messages waiting or running. */
  unfinished = 0;
  readonly groups = new Groups(
    this.queue,
    (entry) => this.move(entry, State.Blocked),
    (entry, keepsTurn) => {
      if (!keepsTurn) entry.turn = ++this.turns;
      this.move(entry, readyState(entry.attributes));
    },
  );
  private turns = 0;

  constructor(private readonly queue: LocalQueue) {}

  /** Takes in an entry that the log recovered. Call in order of id. */
  restore(entry: Entry): void {
    const { state, waiting } = entry;
    entry.state = State.Gone;
    entry.turn = ++this.turns;
    if (waiting) this.enter(entry, entry.attributes);
    else this.lists.move(entry, state);
    if (state === State.Key) this.keys.take(entry);
    this.keys.add(entry);
  }

  add(draft: Draft): PublishResult {
    const duplicate = this.keys.ownerOf(draft.dedupeKey);
    if (duplicate?.state === State.Key) return this.repeatOf(duplicate.attributes.messageId!, draft);
    const entry = duplicate ?? this.store.add(this.queue.name, draft);
    const result = { id: idText(entry.id), duplicate: duplicate !== undefined };
    if (draft.reply) this.replies.add(entry, draft.reply);
    if (duplicate === undefined) {
      entry.turn = ++this.turns;
      this.enter(entry, attributesOf(draft));
      this.keys.add(entry);
      if (draft.parts) this.queue.families.add(entry, draft.parts);
    } else if (draft.latest) {
      replacements.set(result, this.replace(duplicate, draft));
    } else {
      return result;
    }
    this.changed(entry);
    return result;
  }

  /** Takes back an `add` whose write failed. */
  readonly undoAdd = (result: PublishResult): void => {
    if (result.duplicate) return replacements.get(result)?.();
    const entry = this.store.get(Number(result.id));
    if (entry) this.remove(entry);
  };

  /** Puts an unfinished message back among the waiting. */
  requeue(entry: Entry, change?: Partial<Attributes>): void {
    this.enqueue(entry, withChange(entry.attributes, change));
    this.changed(entry);
  }

  /** Puts a waiting message in the list for its state, which is not stored and so needs no write. */
  enqueue(entry: Entry, attributes: Attributes = entry.attributes): void {
    const { time, group } = attributes;
    let state = entry.lease || group !== undefined ? State.Blocked : readyState(attributes);
    if (time !== 0 && time > this.queue.host.clock.now()) state = State.Delayed;
    this.move(entry, state, attributes);
    if (group !== undefined) this.groups.advance(group, entry);
  }

  /** Gives a running message the last turn, and tells where that is. `inGroup` also puts it last in its group. */
  sendBehind(entry: Entry, inGroup: boolean): Attributes['behind'] {
    const last = this.lists.last(State.Ready);
    entry.turn = ++this.turns;
    const priority = Math.min(entry.attributes.priority, last ? rankOf(last) : Infinity);
    return { priority, id: inGroup ? this.store.skipId() : undefined };
  }

  /** Called during a tick, so it need not wake the queue. */
  start(entry: Entry, lease: LocalLease): void {
    const { group } = entry.attributes;
    entry.lease = lease;
    this.move(entry, State.Running);
    this.store.committer.changed(entry);
    if (group === undefined) return;
    this.groups.count(group, 1);
    this.groups.advance(group);
  }

  /** From now on, a death of the process does not count against this running message. */
  excuse(entry: Entry): void {
    entry.lease!.countsCrash = false;
    this.changed(entry);
  }

  /** Changes attributes that the log stores only beside the body. Tells whether that could be read. */
  amend(entry: Entry, change: Partial<Attributes>): boolean {
    entry.body = this.load(entry);
    if (entry.body) this.save(entry, entry.state, change);
    return entry.body !== undefined;
  }

  /** The one way in which a message ends. `body` is what to keep of it, unless it is `Gone`. */
  finish(entry: Entry, state: Final, ending: Ending | Removal, body?: Body): void {
    const { group, attempts, parts, parent } = entry.attributes;
    this.unfinished--;
    if (this.keys.free(entry) && ending.type === 'completed') this.keepKey(entry);
    if (state === State.Gone) {
      this.delete(entry);
    } else {
      entry.body = body;
      if (state === State.Completed) this.steps.clear(entry);
      const made = entry.awaitsParts ? attempts : attempts + 1;
      this.save(entry, state, { attempts: made, time: this.queue.host.clock.now(), behind: undefined });
    }
    if (group !== undefined) this.groups.advance(group);
    if (ending.publishes) {
      for (const { queue, draft } of ending.publishes) this.queue.storage.stored(queue).backlog.add(draft);
      this.store.committer.makeAtomic();
    }
    const answer = this.replies.take(entry, ending);
    if (answer) this.store.committer.afterStored(answer);
    if (parts ?? parent) this.queue.families.ended(entry, ending.type);
  }

  /** The entry's handler has settled, so it, or the next of its group, may run. */
  release(entry: Entry): void {
    const { group } = entry.attributes;
    entry.lease = undefined;
    if (group !== undefined) this.groups.count(group, -1);
    if (entry.state === State.Blocked) this.enqueue(entry);
    else if (group !== undefined) this.groups.advance(group);
  }

  /** Removes an entry from any state, and aborts its handler if it is running. */
  remove(entry: Entry, error?: Error): void {
    if (entry.state > State.Running) return this.delete(entry);
    const running = entry.state === State.Running;
    this.finish(entry, State.Gone, { type: 'removed', error });
    if (running) entry.lease!.abort(error ?? new CancelledError());
  }

  /** Gives a dead message a fresh start, at its old place in the order. Tells whether it could be read. */
  restart(entry: Entry, time = this.queue.host.clock.now()): boolean {
    const keyLost = this.keys.ownerOf(entry.attributes.key) && true;
    const { attributes } = entry;
    const differs = attributes.keyLost !== keyLost || attributes.overruns !== undefined;
    if (differs && !this.amend(entry, { keyLost, overruns: undefined })) return false;
    this.enter(entry, withChange(entry.attributes, { time, attempts: 0, crashes: 0 }));
    this.changed(entry);
    return true;
  }

  /** The entry's body. If that is damaged on disk, removes the entry and gives `undefined`. */
  load(entry: Entry): Body | undefined {
    const body = this.store.read(entry);
    if (body === undefined)
      this.remove(entry, new StorageError('The message is damaged on disk; see the log.'));
    return body;
  }

  /** Moves an entry to that very state, and stores it. */
  save(entry: Entry, state: State, change?: Partial<Attributes>): void {
    this.move(entry, state, withChange(entry.attributes, change));
    this.changed(entry);
  }

  /** Stores a control that its attributes describe whole, in place of `entry` if there is one. */
  putControl(entry: Entry | undefined, state: State, attributes?: Partial<Attributes>): Entry {
    entry ??= this.store.addControl(this.queue.name);
    entry.body = emptyBody();
    this.save(entry, state, attributes);
    return entry;
  }

  private move(entry: Entry, state: State, attributes = entry.attributes): void {
    if (attributes.group === undefined) return this.lists.move(entry, state, attributes);
    this.groups.leaving(entry);
    this.lists.move(entry, state, attributes);
    this.groups.entered(entry);
  }

  private changed(entry: Entry): void {
    this.store.committer.changed(entry);
    this.queue.wake();
  }

  private enter(entry: Entry, attributes: Attributes): void {
    this.unfinished++;
    this.enqueue(entry, attributes);
    this.keys.take(entry);
  }

  /** A message has completed. With `dedupeMs`, its key passes to an entry of its own. */
  private keepKey({ id, publishedAt, attributes: { key, dedupeMs } }: Entry): void {
    if (dedupeMs === undefined || publishedAt + dedupeMs <= this.queue.host.clock.now()) return;
    this.keys.take(
      this.putControl(undefined, State.Key, { key, time: publishedAt + dedupeMs, messageId: id }),
    );
    this.store.committer.makeAtomic();
  }

  /** The draft repeats a message that has completed, so a request gets that one's result if it is kept. */
  private repeatOf(id: number, { reply }: Draft): PublishResult {
    if (reply) {
      const kept = this.store.get(id);
      const packed = kept && this.load(kept)?.details?.result;
      const result = packed === undefined ? packed : this.store.serializer.unpack(packed);
      this.store.committer.afterStored(() => reply.resolve(result));
    }
    return { id: idText(id), duplicate: true };
  }

  private delete(entry: Entry): void {
    if (entry.attributes.parts ?? entry.attributes.parent) this.queue.families.deleting(entry);
    this.move(entry, State.Gone);
    this.keys.delete(entry);
    this.steps.clear(entry);
    this.store.delete(entry);
    this.queue.wake();
  }

  /**
   * Gives an unfinished message the draft's data, and its delay and priority if it has them. Crashes and
   * steps were the old data's doing, so they are forgotten. Returns the way back.
   */
  private replace(entry: Entry, draft: Draft): () => void {
    const { body, lease } = entry;
    const { time, priority, crashes, overruns, behind } = entry.attributes;
    const before = lease && { superseded: lease.superseded, countsCrash: lease.countsCrash };
    const restoreSteps = this.steps.clear(entry);
    // New data alone leaves a message where it is, and lets no parked group go on.
    const moves = (draft.dueAt ?? draft.priority ?? behind) !== undefined || crashes > 0;
    const apply = (newBody: Body | undefined, change: Partial<Attributes>): void => {
      entry.body = newBody;
      // Only its parts decide when a parent stops waiting for them.
      if (time === Infinity || entry.awaitsParts) change = { ...change, time: entry.attributes.time };
      if (entry.waiting && moves) this.enqueue(entry, withChange(entry.attributes, change));
      else this.lists.move(entry, entry.state, withChange(entry.attributes, change));
    };
    apply(draft, {
      time: draft.dueAt ?? time,
      priority: draft.priority ?? priority,
      crashes: 0,
      overruns: undefined,
      behind: undefined,
    });
    if (lease) Object.assign(lease, { superseded: true, countsCrash: false });
    return () => {
      if (lease) Object.assign(lease, before);
      restoreSteps?.();
      if (entry.body === draft) apply(body, { time, priority, crashes, overruns, behind });
      this.queue.wake();
    };
  }
}
