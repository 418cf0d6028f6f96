import { Counter } from '../../../common/collections/counter.js';
import { Deque } from '../../../common/collections/deque.js';
import { SortedList } from '../../../common/collections/sorted-list.js';
import { onAbort } from '../../../common/runtime/abort.js';
import { type Draft, Phase } from '../../backend.js';
import type { LocalQueue } from '../local-queue.js';
import { wouldBeLostError } from '../store.js';
import { PendingPublish } from './pending-publish.js';

/** The publishes that wait for the same queues, oldest first. It is never empty. */
class Line {
  readonly publishes = new Deque<PendingPublish>();
  /** How many of them have each dedupe key. */
  readonly keys = new Counter<string>();

  get first(): PendingPublish {
    return this.publishes.first!;
  }

  push(publish: PendingPublish): void {
    this.publishes.push(publish);
    this.keys.add(publish.keys, 1);
  }

  shift(): void {
    this.keys.add(this.publishes.shift()!.keys, -1);
    if (this.publishes.first?.state === 'waiting') this.first.measure();
  }

  /** It stays in line until it is first, but holds nobody up. */
  abort(publish: PendingPublish, reason: unknown): void {
    if (publish.state !== 'waiting') return;
    this.keys.add(publish.keys, -1);
    publish.keys.clear();
    publish.fail(reason);
  }

  /** Keeps the room that the first needs up to date, since measuring it at every tick would be quadratic. */
  readonly keyChanged = (key: string, taken: boolean): void => {
    if (this.publishes.first?.keys.has(key)) this.first.needed += taken ? -1 : 1;
  };
}

function nameOfLine({ queues }: PendingPublish): string {
  return JSON.stringify(queues.map(({ name }) => name).sort());
}

/**
 * The `maxSize` of all queues. Publishes to the same queues wait in one line, and so keep their order.
 * Room is kept for the older lines, except in a queue that is empty. So a publish waits only for messages
 * in its own queues, and never for a queue that it does not go to.
 */
export class Capacity {
  private readonly lines = new Map<string, Line>();
  /** How many lines wait for each queue. */
  private readonly awaited = new Counter<LocalQueue>();
  private tickets = 0;
  private lastCommit = 0;

  constructor(private readonly queueOf: (name: string) => LocalQueue) {}

  publish(queues: readonly LocalQueue[], drafts: readonly Draft[]): PendingPublish {
    const publish = new PendingPublish(this.tickets++, queues, drafts, this.queueOf);
    try {
      publish.assertWelcome();
      if (this.mustJoinLine(publish)) this.join(publish);
      else publish.enter();
    } catch (error) {
      publish.fail(error);
    }
    return publish;
  }

  /** Called in each queue's tick. Lets in those for whom there now is room, oldest first. */
  advance(queue: LocalQueue): void {
    const { commits } = queue.store.committer;
    if (this.lines.size === 0 || this.awaited.get(queue) === 0 || this.lastCommit === commits) return;
    this.lastCommit = commits;
    const kept = new Counter<LocalQueue>();
    const lines = new SortedList<Line>((a, b) => a.first.ticket - b.first.ticket);
    for (const line of this.lines.values()) lines.add(line);
    for (let line; (line = lines.first);) {
      const { first } = line;
      lines.remove(line);
      if (first.state === 'waiting') attempt(first, kept);
      if (first.state === 'waiting') continue;
      line.shift();
      if (line.publishes.size > 0) lines.add(line);
      else this.close(first);
    }
  }

  /** Fails every publish that waits to go to this queue. */
  refuse(queue: LocalQueue, error: Error): void {
    for (const line of this.lines.values()) {
      const { first } = line;
      if (!first.queues.includes(queue)) continue;
      for (; line.publishes.size > 0; line.shift()) line.abort(line.first, error);
      this.close(first);
      for (const other of first.queues) other.wake();
    }
  }

  private mustJoinLine(publish: PendingPublish): boolean {
    if (publish.needed > 0)
      return (
        publish.queues.some((queue) => makesWait(queue) && this.awaited.get(queue) > 0) || !fits(publish)
      );
    // It takes no room, but older data that is still in line would later replace it.
    const keys = this.lines.size > 0 ? this.lines.get(nameOfLine(publish))?.keys : undefined;
    return publish.drafts.some(({ latest, dedupeKey }) => latest && keys?.get(dedupeKey!));
  }

  private join(publish: PendingPublish): void {
    const { queues, drafts, result } = publish;
    const line = this.lines.get(nameOfLine(publish)) ?? this.open(publish);
    line.push(publish);
    queues[0].wake();
    for (const signal of new Set(drafts.flatMap(({ signal }) => signal ?? []))) {
      const stopListening = onAbort(signal, (reason) => {
        line.abort(publish, reason);
        queues[0].wake();
      });
      result.then(stopListening, stopListening);
    }
  }

  private open(publish: PendingPublish): Line {
    const { queues } = publish;
    const line = new Line();
    this.lines.set(nameOfLine(publish), line);
    this.awaited.add(queues, 1);
    if (queues.length === 1) queues[0].backlog.keys.onChange = line.keyChanged;
    return line;
  }

  private close(last: PendingPublish): void {
    const { queues } = last;
    this.lines.delete(nameOfLine(last));
    this.awaited.add(queues, -1);
    if (queues.length === 1) queues[0].backlog.keys.onChange = undefined;
  }
}

/** Lets the publish in or fails it, or else adds the room that it needs to what is `kept`. */
function attempt(publish: PendingPublish, kept: Counter<LocalQueue>): void {
  const [{ host, store }] = publish.queues;
  try {
    if (!store.durable && host.phase >= Phase.Finishing) throw wouldBeLostError();
    // A line to several queues is not told of keys.
    if (publish.hasParts) publish.measure();
    publish.assertWelcome();
    if (fits(publish, kept)) return publish.enter();
    for (const queue of publish.queues) kept.add([queue], publish.neededIn(queue));
  } catch (error) {
    publish.fail(error);
  }
}

function fits(publish: PendingPublish, kept?: Counter<LocalQueue>): boolean {
  const { queues, needed } = publish;
  const { phase } = queues[0].host;
  // While no handler can make room, waiting would hold up the boot or the shutdown for ever.
  if (needed === 0 || phase === Phase.Booting || phase >= Phase.Finishing) return true;
  return queues.every((queue) => {
    if (phase === Phase.Draining && queue.store.durable && !queue.served) return true;
    const { unfinished } = queue.backlog;
    const wanted = unfinished + (kept?.get(queue) ?? 0) + publish.neededIn(queue);
    return !makesWait(queue) || unfinished === 0 || wanted <= queue.settings.maxSize;
  });
}

function makesWait({ settings }: LocalQueue): boolean {
  return settings.maxSize !== Infinity && settings.whenFull === 'wait';
}
