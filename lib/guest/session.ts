import { timingSafeEqual } from 'node:crypto';
import { unlinkSync } from 'node:fs';
import type { Socket } from 'node:net';
import { type Entrance, Phase } from '../backend/backend.js';
import { describeError, showError } from '../common/describe.js';
import { ClosedError } from '../common/errors.js';
import { RESOLVED } from '../common/runtime/pacer.js';
import { deferred } from '../common/runtime/promises.js';
import { type Cancel, realTimer, realUptime, sleep, within } from '../common/runtime/time.js';
import { type Method, METHODS, type Served } from './methods.js';
import * as protocol from './protocol.js';

const MAX_HELLO_LENGTH = 1000;
/** A guest that takes in nothing of an answer for this long is cut off. */
const READ_MS = 5000;
/** Hooks may yet bring options and subscriptions. But a hook may also be waiting for this very guest. */
const BOOT_WAIT_MS = 2000;
/** How long a closing owner waits for the calls under way, and again for their answers to be read. */
const FINISH_MS = 3000;
const HANG_UP_MS = 100;
const ABORTED = Symbol('aborted');

/** The owner's side of one guest's connection. It reads no faster than the guest takes the answers. */
export class Session {
  readonly ended: Promise<void>;
  lastCallAt = realUptime();
  private readonly lines = new protocol.Lines(MAX_HELLO_LENGTH);
  /** The calls under way. Those that the guest cannot abort share one controller, as making one is slow. */
  private readonly calls = new Map<number, AbortController>();
  private readonly shared = new AbortController();
  private unansweredLength = 0;
  private lastId = 0;
  private output = '';
  private state: 'greeting' | 'serving' | 'closing' = 'greeting';
  private onQuiet: (() => void) | undefined;
  private stopBeating: Cancel | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly entrance: Entrance,
    private readonly served: Served,
  ) {
    this.ended = this.read();
  }

  get busy(): boolean {
    return this.calls.size > 0;
  }

  /** Finishes the calls under way, and tells the guest to take the rest to the next owner. */
  async close(): Promise<void> {
    const greeted = this.state === 'serving';
    this.state = 'closing';
    this.abortAll(new ClosedError('The application closed before the message was handled.'));
    if (this.busy) await within(FINISH_MS, new Promise<void>((resolve) => (this.onQuiet = resolve)));
    this.send(greeted ? ['bye', this.lastId] : ['wait']);
    this.flush();
    // What the system has taken reaches the guest even after the close. The rest would be lost.
    await within(this.socket.writableLength > 0 ? FINISH_MS : HANG_UP_MS, this.ended);
    this.socket.destroy();
  }

  private async read(): Promise<void> {
    const { socket, served } = this;
    try {
      for await (const text of socket.setEncoding('utf8')) {
        for (const line of this.lines.add(text as string)) {
          const pause = socket.writableNeedDrain ? this.drained() : served.host.pacer.check(this);
          if (pause) await pause;
          if (socket.destroyed) return;
          const work = this.state === 'closing' ? undefined : this.receive(line);
          if (work) await work;
        }
      }
    } catch (error) {
      if (!socket.errored || socket.errored.name === 'AbortError') this.cutOff(showError(error));
    } finally {
      socket.destroy();
      this.stopBeating?.();
      this.abortAll(ABORTED);
    }
  }

  /** Throws at nonsense. Returns what the next line must wait for, if anything. */
  private receive(line: string): Promise<void> | undefined {
    const [type, id, name, args, abortable] = JSON.parse(line) as [unknown, number, string, unknown, unknown];
    if (this.state === 'greeting') return this.greet(type === 'hello' ? (id as never) : undefined!);
    if (type === 'abort') {
      if (this.calls.get(id) !== this.shared) this.calls.get(id)?.abort(ABORTED);
      return undefined;
    }
    if (type !== 'call' || !(Number.isSafeInteger(id) && id > this.lastId) || !Object.hasOwn(METHODS, name)) {
      throw new Error('This is not a call');
    }
    if (this.calls.size >= protocol.MAX_CALLS || this.unansweredLength > protocol.MAX_UNANSWERED_LENGTH) {
      throw new Error('Too many calls are unanswered');
    }
    const method: Method = METHODS[name as keyof typeof METHODS];
    method.check(args, name);
    this.calls.set((this.lastId = id), abortable ? new AbortController() : this.shared);
    const answered = this.answer(id, method, args, line.length);
    return method.long ? answered : undefined;
  }

  private async greet({ version, key, ticket }: protocol.Hello): Promise<void> {
    const { entrance, served, socket } = this;
    const { host } = served;
    if (version !== protocol.VERSION) {
      this.state = 'closing';
      return this.send(['version', protocol.VERSION]);
    }
    if (typeof key !== 'string' || !timingSafeEqual(Buffer.from(key), Buffer.from(entrance.keys.guestKey))) {
      throw new Error('The key is wrong');
    }
    unlinkSync(protocol.ticketPath(entrance.dir, ticket));
    entrance.admit(socket);
    const deadline = realUptime() + BOOT_WAIT_MS;
    while (host.phase === Phase.Booting && !host.guest && realUptime() < deadline) await sleep(20);
    if (this.state === 'closing') return;
    this.state = 'serving';
    this.lines.maxLength = protocol.maxLineLength(host.maxPayloadBytes);
    this.send([
      'welcome',
      { key: entrance.keys.ownerKey, maxPayloadBytes: host.maxPayloadBytes, revision: protocol.REVISION },
    ]);
    this.beat();
  }

  private async answer(id: number, method: Method, args: unknown, length: number): Promise<void> {
    const { served, socket } = this;
    const part = async (value: unknown): Promise<void> => {
      this.send(['part', id, value]);
      await (socket.writableNeedDrain ? this.drained() : served.host.pacer.check(this));
      if (socket.destroyed) throw new ClosedError();
    };
    this.unansweredLength += length;
    try {
      this.send([
        'done',
        id,
        await method.run({ served, signal: this.calls.get(id)!.signal, part }, args as never),
      ]);
    } catch (error) {
      this.send(error === ABORTED ? ['aborted', id] : ['failed', id, describeError(error)]);
    }
    this.unansweredLength -= length;
    this.calls.delete(id);
    this.lastCallAt = realUptime();
    if (!this.busy) this.onQuiet?.();
  }

  /** The answers of one commit share a write. */
  private send(message: protocol.FromOwner): void {
    if (this.output === '') void RESOLVED.then(this.flush);
    this.output += `${JSON.stringify(message)}\n`;
    if (this.output.length > this.socket.writableHighWaterMark) this.flush();
  }

  private readonly flush = (): void => {
    if (this.output !== '' && this.socket.writable) this.socket.write(this.output);
    this.output = '';
  };

  /** Counts in beats, so that a stall of this process is not held against the guest. */
  private async drained(): Promise<void> {
    const { socket } = this;
    const { promise: drain, resolve: done } = deferred();
    socket.on('drain', done).on('close', done);
    for (let waitedMs = 0; socket.writableNeedDrain; waitedMs += protocol.BEAT_MS) {
      if (waitedMs >= READ_MS) this.cutOff('it does not read its answers');
      else if (await within(protocol.BEAT_MS, drain)) break;
    }
    socket.off('drain', done).off('close', done);
  }

  private beat(): void {
    if (this.socket.destroyed) return;
    if (this.busy && !this.socket.writableNeedDrain) this.send(['beat']);
    this.stopBeating = realTimer(protocol.BEAT_MS, () => this.beat(), false);
  }

  /** Nothing is logged of strangers, who could otherwise fill the log. */
  private cutOff(why: string): void {
    if (this.state === 'serving') this.served.host.reporter.warn(`A guest was cut off: ${why}`);
    this.state = 'closing';
    this.socket.destroy();
  }

  private abortAll(reason: unknown): void {
    for (const controller of new Set(this.calls.values())) controller.abort(reason);
  }
}
