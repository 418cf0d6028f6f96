import { type Host, Phase } from '../backend/backend.js';
import { Deque } from '../common/collections/deque.js';
import { show } from '../common/describe.js';
import { type Cancel, realTimer, realUptime } from '../common/runtime/time.js';
import type { BufferOptions, TopicMessage } from '../types/topic.js';

const BUFFER_FULL = 'its buffer is full';
const DROP_LOG_INTERVAL_MS = 10_000;
/** `stallMs` is counted in steps, so that a blocked event loop costs one step however long it lasts. */
const STALL_STEPS = 10;

/** A published message, shared by all the subscriptions it reaches. */
export type Envelope = Omit<TopicMessage, 'signal'>;

/** The messages one live subscriber has not taken yet, and what happens when there are too many. */
export class Mailbox {
  dropped = 0;
  /** Set while the subscriber would take a message, but has to wait for the pacer. */
  awaitedSlice: Promise<void> | undefined;
  private readonly held = new Deque<Envelope>();
  /** Publishers waiting for room, oldest first. */
  private readonly blocked = new Deque<{ envelope: Envelope; release: () => void }>();
  private cancelStallTimer: Cancel | undefined;
  private idleSteps = 0;
  private stalled = false;
  private nextDropLogAt = 0;
  private emitted = 0;
  private emitting = false;

  constructor(
    private readonly host: Host,
    private readonly label: string,
    private options: Required<BufferOptions>,
  ) {}

  get size(): number {
    return this.held.size;
  }

  /** Returns a promise if the publisher must wait, which a `remote` one cannot. */
  offer(envelope: Envelope, remote: boolean): Promise<void> | undefined {
    const { buffer, overflow } = this.options;
    // No handler can make room during the boot, so waiting then would lose messages for nothing.
    if (this.held.size < buffer || (overflow === 'wait' && this.host.phase === Phase.Booting)) {
      this.held.push(envelope);
    } else if (overflow === 'drop-oldest') {
      this.held.push(envelope);
      this.drop(this.held.shift()!);
    } else if (overflow === 'drop-newest' || this.stalled || remote) {
      this.drop(envelope);
    } else {
      return this.block(envelope);
    }
    return undefined;
  }

  take(): Envelope | undefined {
    this.stalled = false;
    const envelope = this.held.shift();
    if (this.blocked.size > 0) this.admitBlocked();
    return envelope;
  }

  /** Lifts the limit, so that no publisher is left waiting. */
  unbound(): void {
    this.options = { ...this.options, buffer: Infinity };
    while (this.blocked.size > 0) this.admitBlocked();
  }

  /** Until the subscriber takes a message, no publisher waits for room, and what does not fit is dropped. */
  stall(): void {
    this.stalled = true;
    this.cancelStallTimer?.();
    for (let waiter; (waiter = this.blocked.shift());) {
      this.drop(waiter.envelope);
      waiter.release();
    }
  }

  /** Empties the mailbox and lets waiting publishers go. `lost` counts what it held as dropped. */
  clear(lost: boolean): void {
    if (lost) this.nextDropLogAt = 0;
    const { topic } = this.held.first ?? {};
    let count = 0;
    while (this.take()) count++;
    if (lost && topic !== undefined) this.drop({ topic }, count, 'the application closed');
  }

  drop({ topic }: { topic: string }, count = 1, why = BUFFER_FULL): void {
    const { reporter } = this.host;
    this.dropped += count;
    // A listener that publishes the event may cause another drop. The next event counts that one.
    if (this.emitting) return;
    const news = this.dropped - this.emitted;
    this.emitted = this.dropped;
    this.emitting = true;
    reporter.events.next({ type: 'dropped', topic, subscriber: this.label, count: news });
    this.emitting = false;
    if (realUptime() < this.nextDropLogAt) return;
    this.nextDropLogAt = realUptime() + DROP_LOG_INTERVAL_MS;
    reporter.warn(
      `${this.label} dropped a message of topic ${show(topic)} because ${why} (${this.dropped} so far). ` +
        (why === BUFFER_FULL ? 'Raise its buffer or concurrency, or make it durable.' : 'Make it durable.'),
    );
  }

  private block(envelope: Envelope): Promise<void> {
    if (this.blocked.size === 0) {
      this.idleSteps = 0;
      this.watchForStall();
    }
    return new Promise((release) => this.blocked.push({ envelope, release }));
  }

  private admitBlocked(): void {
    this.idleSteps = 0;
    if (this.held.size >= this.options.buffer) return;
    const { envelope, release } = this.blocked.shift()!;
    this.held.push(envelope);
    release();
    if (this.blocked.size === 0) this.cancelStallTimer?.();
  }

  private watchForStall(): void {
    this.cancelStallTimer = realTimer(this.options.stallMs / STALL_STEPS, () => {
      // The first step may have been nearly over when the subscriber last moved, so it does not count.
      if (this.awaitedSlice || ++this.idleSteps <= STALL_STEPS) return this.watchForStall();
      this.stall();
    });
  }
}
