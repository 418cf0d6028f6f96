import { Counter } from '../../../common/collections/counter.js';
import { SortedList } from '../../../common/collections/sorted-list.js';
import { onAbort } from '../../../common/runtime/abort.js';
import { isInCallback } from '../../../common/runtime/context.js';
import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import { type Draft, Phase, type QueueSettings } from '../../backend.js';
import { queueFullError } from '../../errors.js';
import { finite, fromKeyName } from '../protocol.js';
import type { ScriptClient } from '../script/client.js';
import type { Answer, Bound, NoRoom, Op } from '../script/operations.js';

/** A line tries again this often unasked, since a notice can be missed and an earlier release sends none. */
const RETRY_MS = 1000;
/** The most publishes of one line that are tried at a time. */
const WINDOW_LIMIT = 256;

type Publish = 'publish' | 'topic';
type Stored<Name extends Publish> = Exclude<Answer<Name>, NoRoom>;

/** Throws if the answer is that a queue is full. */
function orRefuse<Name extends Publish>(answer: Answer<Name>): Stored<Name> {
  if (typeof answer !== 'object' || !('full' in answer)) return answer as Stored<Name>;
  const { queue, size, maxSize, needed } = answer.full;
  throw queueFullError(fromKeyName(queue), size, maxSize, needed);
}

/** A queue's bound as the script reads it. */
export function boundOf({ maxSize, whenFull }: QueueSettings): Bound {
  return { maxSize: finite(maxSize), wait: (maxSize !== Infinity && whenFull === 'wait') || undefined };
}

interface PendingPublish {
  /** Counts up in the order of the calls. */
  readonly ticket: number;
  readonly op: () => { op: Publish; bounds?: Record<string, Bound> };
  /** Noted at the call, since later tries run in the context of whoever woke the line. */
  readonly inHandler: boolean;
  readonly resolve: (answer: unknown) => void;
  readonly reject: (error: unknown) => void;
  line?: Line;
  /** While Redis has yet to answer, an abort cannot tell whether the messages are stored. */
  sent?: boolean;
  aborted?: { reason: unknown };
}

/** The publishes that wait for the same queues. */
interface Line {
  readonly queues: readonly string[];
  readonly publishes: SortedList<PendingPublish>;
  woken: boolean;
  /** How many have left since it was last tried. Twice as many are tried next, which keeps the work linear. */
  left: number;
}

const byTicket = (a: PendingPublish, b: PendingPublish): number => a.ticket - b.ticket;

/** This instance's publishes that may have to wait for room. They try again when Redis announces some. */
export class Capacity {
  private readonly lines = new Map<string, Line>();
  /** How many unsettled messages have each queue and dedupe key. */
  private readonly unsettledByKey = new Counter<string>();
  private tickets = 0;
  /** Those of the publishes that have not settled. None is below `oldest`. */
  private readonly heldTickets = new Set<number>();
  private oldest = 1;
  private advancing: Promise<void> | undefined;
  private retrying = false;

  constructor(private readonly client: ScriptClient) {
    client.events.on('room', ({ queue }) => this.wake([queue]));
  }

  /** Sends a publish until it gets another answer than to wait. `op` makes it anew for each try. */
  publish<Name extends Publish>(
    op: () => Op<Name>,
    signals: Iterable<AbortSignal> = [],
  ): Promise<Stored<Name>> {
    const ticket = ++this.tickets;
    this.heldTickets.add(ticket);
    const stops: Cancel[] = [];
    const answer = new Promise((resolve, reject) => {
      const publish: PendingPublish = { ticket, op, inHandler: isInCallback(), resolve, reject };
      for (const signal of signals) stops.push(onAbort(signal, (reason) => this.abort(publish, reason)));
      void this.send(publish);
    });
    const settled = (): void => {
      this.heldTickets.delete(ticket);
      for (const stop of stops) stop();
    };
    answer.then(settled, settled);
    return (answer as Promise<Answer<Name>>).then(orRefuse<Name>);
  }

  /** For a publish to a queue, if that or a queue of its parts has a `maxSize`. */
  publishToQueues(
    op: Op<'publish'>,
    drafts: readonly Draft[],
    queues: readonly { key: string; settings: QueueSettings }[],
  ): Promise<Stored<'publish'>> {
    const { client, unsettledByKey } = this;
    const bounded = (): Op<'publish'> => ({
      ...op,
      bounds: Object.fromEntries(queues.map(({ key, settings }) => [key, boundOf(settings)])),
    });
    if (!queues.some(({ settings }) => boundOf(settings).wait))
      return client.call(bounded()).then(orRefuse<'publish'>);
    const keyOf = ({ dedupeKey }: Draft): string => `${op.queue}:${dedupeKey}`;
    const keyed = drafts.filter(({ dedupeKey }) => dedupeKey !== undefined);
    // A duplicate takes no room, but with 'latest' it follows older data in line, which would replace it.
    const follows = keyed.some((draft) => draft.latest && unsettledByKey.get(keyOf(draft)) > 0);
    const signals = new Set(drafts.flatMap(({ signal }) => signal ?? []));
    const keys = keyed.map(keyOf);
    unsettledByKey.add(keys, 1);
    const answer = this.publish<'publish'>(() => ({ ...bounded(), follows }), signals);
    return answer.finally(() => unsettledByKey.add(keys, -1));
  }

  /** Has the lines for these queues, or all lines, try again. */
  wake(queues?: readonly string[]): void {
    for (const line of this.lines.values()) {
      line.woken ||= !queues || line.queues.some((queue) => queues.includes(queue));
    }
    if (this.lines.size > 0) this.advancing ??= Promise.resolve().then(() => this.advance());
  }

  /** Fails the publishes that wait for this queue alone, or that name it. A topic's can go on without it. */
  refuse(queue: string, error: Error): void {
    for (const [name, { publishes }] of this.lines) {
      for (const publish of publishes.slice(0, Infinity))
        if (name === queue || Object.hasOwn(publish.op().bounds ?? {}, queue)) this.abort(publish, error);
    }
  }

  /** Resolves once no publish waits that could be let in, as all are during the shutdown. */
  async emptied(): Promise<void> {
    await this.client.barrier();
    this.wake();
    await this.advancing;
  }

  private async advance(): Promise<void> {
    for (let next; (next = this.nextToTry()).length > 0;) {
      await Promise.all(next.map((publish) => this.send(publish)));
    }
    this.advancing = undefined;
    if (this.lines.size === 0 || this.retrying) return;
    this.retrying = true;
    realTimer(RETRY_MS, () => this.retry(), false);
  }

  private retry(): void {
    this.retrying = false;
    this.wake();
  }

  private nextToTry(): PendingPublish[] {
    const woken = [...this.lines.values()].filter((line) => line.woken);
    const windows = woken.map(({ publishes, left }) =>
      publishes.slice(0, Math.min(2 * left || 1, WINDOW_LIMIT)),
    );
    for (const line of woken) Object.assign(line, { woken: false, left: 0 });
    return windows.flat().sort(byTicket);
  }

  private async send(publish: PendingPublish): Promise<void> {
    const { client } = this;
    const { phase } = client.host;
    // While no handler here can make room, waiting could hold up the boot or the shutdown for ever.
    const pastBound = phase === Phase.Booting || phase >= Phase.Draining || undefined;
    const { ticket, inHandler } = publish;
    while (this.oldest < ticket && !this.heldTickets.has(this.oldest)) this.oldest++;
    const place = { ticket, oldest: this.oldest, waited: publish.line && true, pastBound, inHandler };
    const mayHaveTicket = publish.line !== undefined || !client.commands.isDown;
    publish.sent = true;
    try {
      const answer = await client.call<Publish>({ ...(publish.op() as Op<Publish>), ...place });
      const { waitFor } = answer as { waitFor?: string[] };
      publish.sent = false;
      if (waitFor && publish.aborted) return this.fail(publish, publish.aborted.reason);
      if (waitFor) return this.join(publish, waitFor);
      this.leave(publish);
      publish.resolve(answer);
    } catch (error) {
      if (mayHaveTicket) this.fail(publish, error);
      else publish.reject(error);
    }
  }

  private abort(publish: PendingPublish, reason: unknown): void {
    publish.aborted ??= { reason };
    if (!publish.sent && publish.line) this.fail(publish, reason);
  }

  private fail(publish: PendingPublish, error: unknown): void {
    const { client } = this;
    client
      .callWithRetry({ op: 'dropTicket', ticket: publish.ticket })
      .catch((fault) => client.report('Could not stop waiting for room', fault));
    this.leave(publish);
    publish.reject(error);
  }

  private join(publish: PendingPublish, queues: string[]): void {
    const name = queues.join(':');
    const line = this.lines.get(name) ?? {
      queues,
      publishes: new SortedList(byTicket),
      woken: false,
      left: 0,
    };
    if (publish.line === line) return;
    // A topic's subscriptions can change while a publish waits.
    this.leave(publish);
    this.lines.set(name, line);
    line.publishes.add(publish);
    publish.line = line;
    // What it waits for may have happened while the answer was on its way.
    if (line.publishes.first === publish) this.wake(queues);
  }

  private leave(publish: PendingPublish): void {
    const { line } = publish;
    if (!line) return;
    publish.line = undefined;
    line.publishes.remove(publish);
    line.left++;
    if (line.publishes.size === 0) this.lines.delete(line.queues.join(':'));
    this.wake(line.queues);
  }
}
