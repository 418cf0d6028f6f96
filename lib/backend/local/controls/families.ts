import { describeError } from '../../../common/describe.js';
import { realTimer } from '../../../common/runtime/time.js';
import type { PartCounts } from '../../../types/queue.js';
import { type Part, Phase } from '../../backend.js';
import { withLetter } from '../../dead-letter.js';
import type { Ending } from '../../lease.js';
import { partsError } from '../../parts.js';
import type { Backlog } from '../backlog.js';
import { RETRY_MS } from '../committer.js';
import { type Body, type Entry, State, withDetails } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';
import type { Store } from '../store.js';

/** What the entries of the parts cannot tell. `deleted` counts the dead ones that are no longer stored. */
interface Tally {
  completed: number;
  deleted: number;
  removed: number;
  /** A dead part was retried after its parent had gone on without it, so the parent is rightly ahead of one. */
  retried?: boolean;
}

interface Family extends Tally {
  unfinished: number;
  /** The dead parts that are stored. */
  dead: number;
  /** Stores the tally, so that a part's end does not write the parent's payload again. */
  entry?: Entry;
}

type Count = Exclude<keyof Family, 'entry' | 'retried'>;

const NEW: Family = { completed: 0, deleted: 0, removed: 0, unfinished: 0, dead: 0 };

/**
 * The messages of all queues that have parts. The ids of the parts follow their parent's, which is delayed without
 * end until they have ended. Whatever a part's change does to its parent is stored in the same atomic write.
 */
export class Families {
  /** For the move to Redis, in which a message leaves the folder without ending. */
  moving = false;
  private readonly byParent = new Map<Entry, Family>();

  constructor(
    private readonly store: Store,
    private readonly queueOf: (name: string) => LocalQueue,
  ) {}

  get any(): boolean {
    return this.byParent.size > 0;
  }

  /** Takes in one queue's entries, once all queues have restored theirs. Tallies come before their parents. */
  restore(entries: readonly Entry[]): void {
    const tallies = new Map<number, Entry>();
    for (const entry of entries) {
      const { parts, messageId } = entry.attributes;
      if (entry.state === State.Tally) tallies.set(messageId!, entry);
      if (!parts) continue;
      this.byParent.set(entry, this.recount(entry, tallies.get(entry.id)));
      tallies.delete(entry.id);
    }
    for (const orphan of tallies.values()) this.backlogOf(orphan).remove(orphan);
  }

  /** Brings each parent in line with its parts, in case damage or a power cut has taken records of theirs. */
  mend(): void {
    for (const [parent, { unfinished, retried }] of this.byParent) {
      if (unfinished === 0) this.conclude(parent);
      else if (parent.awaitsParts || (retried && parent.attributes.parts!.mayFail)) continue;
      else if (parent.waiting) this.backlogOf(parent).requeue(parent, { time: Infinity });
      else if (parent.state === State.Dead) this.backlogOf(parent).restart(parent, Infinity);
    }
  }

  /** Call before any other message is added after the parent. */
  add(entry: Entry, parts: readonly Part[]): void {
    const shared = { parent: { queue: entry.queue, id: `${entry.id}` }, plannedAt: entry.publishedAt };
    // The draft would keep every part's payload alive.
    entry.body = { payload: entry.body!.payload, meta: entry.body!.meta };
    this.byParent.set(entry, { ...NEW, unfinished: parts.length });
    const { backlog, settings } = this.queueOf(entry.queue);
    const { deadLetter } = settings;
    if (deadLetter) backlog.amend(entry, { parts: { ...entry.attributes.parts!, deadLetter } });
    for (const { queue, draft } of parts) this.queueOf(queue).backlog.add(Object.assign(draft, shared));
    this.store.committer.makeAtomic();
  }

  countsOf(entry: Entry): PartCounts | undefined {
    const { parts } = entry.attributes;
    if (!parts) return undefined;
    const { completed, dead, deleted, removed } = this.byParent.get(entry) ?? NEW;
    return { total: parts.total, completed, dead: dead + deleted, removed };
  }

  /** The parts that are still stored. */
  *partsOf({ id, attributes }: Entry): Generator<Entry> {
    for (let i = 1; i <= attributes.parts!.total; i++) {
      const part = this.store.get(id + i);
      if (part) yield part;
    }
  }

  parentOf({ attributes: { parent } }: Entry): Entry | undefined {
    return parent && this.store.get(Number(parent.id));
  }

  /** A parent or a part has ended. */
  ended(entry: Entry, how: 'completed' | 'dead' | 'removed'): void {
    if (this.moving) return;
    if (!entry.attributes.parts) return this.count(entry, 'unfinished', how);
    if (how !== 'removed') return;
    for (const part of this.partsOf(entry))
      if (part.state <= State.Running) this.backlogOf(part).remove(part);
    this.store.committer.makeAtomic();
  }

  /** A parent or a part is about to be deleted. */
  deleting(entry: Entry): void {
    if (entry.state === State.Dead && !this.moving) this.count(entry, 'dead', 'deleted');
    const tally = this.byParent.get(entry)?.entry;
    this.byParent.delete(entry);
    if (!tally) return;
    this.backlogOf(tally).remove(tally);
    this.store.committer.makeAtomic();
  }

  /** Retries any dead message. A parent takes its dead parts along, and a part its dead parent. */
  revive(entry: Entry): void {
    const parent = entry.attributes.parts ? entry : this.parentOf(entry);
    for (const part of parent === entry ? this.partsOf(entry) : [entry]) {
      if (part.state === State.Dead && this.backlogOf(part).restart(part))
        this.count(part, 'dead', 'unfinished');
    }
    if (parent?.state !== State.Dead) return;
    const waits = this.byParent.get(parent)!.unfinished > 0;
    if (waits || parent === entry) this.backlogOf(parent).restart(parent, waits ? Infinity : undefined);
  }

  private count(part: Entry, from: Count, to: Count): void {
    const parent = this.parentOf(part);
    const family = parent && this.byParent.get(parent);
    if (!family) return;
    const { backlog, watchers } = this.queueOf(parent.queue);
    family[from]--;
    family[to]++;
    if (to === 'unfinished') family.retried = !parent.awaitsParts && parent.state !== State.Dead;
    if (this.store.durable && to !== 'dead') {
      const { completed, deleted, removed, retried } = family;
      const note: Tally = { completed, deleted, removed, retried };
      family.entry = backlog.putControl(family.entry, State.Tally, { messageId: parent.id, note });
    }
    this.store.committer.makeAtomic();
    if (family.unfinished === 0 && parent.awaitsParts) this.conclude(parent);
    else if (to !== 'deleted' && parent.state <= State.Running) watchers.progressed(parent);
  }

  /** If no part is unfinished, a parent that waits becomes ready or dead. */
  private conclude(parent: Entry): void {
    if (!parent.awaitsParts || this.byParent.get(parent)!.unfinished > 0) return;
    const { backlog, host, settings } = this.queueOf(parent.queue);
    const counts = this.countsOf(parent)!;
    if (counts.completed === counts.total || parent.attributes.parts!.mayFail)
      return backlog.requeue(parent, { time: host.clock.now() });
    let body: Body | undefined;
    try {
      body = backlog.load(parent);
    } catch (error) {
      // The part's end stands, and if the process ends first, the next boot does this.
      host.reporter.fault('Could not read a message whose parts have failed, and will keep trying', error);
      const again = (): unknown => host.phase < Phase.Closed && this.conclude(parent);
      return void realTimer(RETRY_MS, again, false);
    }
    if (!body) return;
    const error = partsError(counts);
    const details = { error: describeError(error), reason: 'failed' } as const;
    const { attempts: attempt, group, parts } = parent.attributes;
    const target = settings.deadLetter ?? parts!.deadLetter;
    const enclose = (fields: object): unknown => this.store.serializer.enclose(fields, body.payload);
    let death: Ending = { type: 'dead', error, reason: 'failed' };
    const deceased = { id: `${parent.id}`, attempt, group, meta: body.meta, enclose };
    if (target !== undefined) death = withLetter(death, parent.queue, target, deceased);
    backlog.finish(parent, State.Dead, death, withDetails(body, details));
  }

  private recount(parent: Entry, entry: Entry | undefined): Family {
    const family = { ...NEW, ...entry?.attributes.note, entry };
    for (const { state } of this.partsOf(parent)) {
      if (state <= State.Running) family.unfinished++;
      else if (state === State.Dead) family.dead++;
    }
    // A power cut can bring back a part that the tally has counted, and damage can take one that it has not.
    let left = parent.attributes.parts!.total - family.unfinished - family.dead;
    for (const count of ['removed', 'deleted', 'completed'] as const)
      left -= family[count] = Math.min(family[count], left);
    family.removed += left;
    return family;
  }

  private backlogOf({ queue }: Entry): Backlog {
    return this.queueOf(queue).backlog;
  }
}
