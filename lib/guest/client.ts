import type { Every } from '../backend/message.js';
import { Deque } from '../common/collections/deque.js';
import { show } from '../common/describe.js';
import {
  BackendUnavailableError,
  ClosedError,
  InvalidPayloadError,
  UnsupportedFeatureError,
} from '../common/errors.js';
import { reviveError } from '../common/revive.js';
import { onAbort } from '../common/runtime/abort.js';
import { deferred } from '../common/runtime/promises.js';
import { type Cancel, onNextTurn, realTimer, realUptime, within } from '../common/runtime/time.js';
import { type Connection, silentError } from './connect.js';
import type { MethodName } from './methods.js';
import * as protocol from './protocol.js';

const MAYBE_DONE = ' The call may have taken effect.';
/** After a longer silence, the owner may have left a goodbye that this process has not read yet. */
const FRESH_MS = 20;

export interface CallOptions {
  /** The least revision of the protocol that knows this call. */
  readonly revision?: number;
  /** Each stops the call's wait. */
  readonly signals?: readonly AbortSignal[];
  /** It may never be answered, so closing does not wait for it. */
  readonly endless?: boolean;
  readonly onPart?: (value: unknown) => void;
}

interface Call extends CallOptions {
  readonly id: number;
  readonly line: string;
  readonly resolve: (value: never) => void;
  readonly reject: (error: unknown) => void;
}

const abortOf = (call: Call): AbortSignal | undefined => call.signals?.find(({ aborted }) => aborted);

/** Carries calls, in order, to whoever owns the folder. It connects only when it has one to send. */
export class Client {
  /** The last owner's limit. */
  maxPayloadBytes: number | undefined;
  private readonly waiting = new Deque<Call>();
  private readonly sent = new Map<number, Call>();
  private sentLength = 0;
  private lastId = 0;
  private connection: Connection | undefined;
  /** A send is scheduled, or waits for a connection. */
  private sending = false;
  private heardAt = 0;
  private missedBeats = 0;
  private stopWatching: Cancel | undefined;
  private onProgress: (() => void) | undefined;

  constructor(
    private readonly dir: string,
    private readonly connect: () => Promise<Connection>,
  ) {}

  call<T>(method: MethodName, args: object, options: CallOptions = {}): Promise<T> {
    const { signals = [], revision, endless, onPart } = options;
    const id = ++this.lastId;
    const line = JSON.stringify(['call', id, method, args, signals.length > 0] satisfies protocol.FromGuest);
    const { promise: result, resolve, reject } = deferred<T>();
    // A spread of the options would be many times slower.
    const call: Every<Call> = { id, line, signals, revision, endless, onPart, resolve, reject };
    for (const signal of signals) {
      const stopListening = onAbort(signal, (reason) => this.abort(call, reason));
      result.then(stopListening, stopListening);
    }
    this.waiting.push(call);
    this.schedule();
    return result;
  }

  /** For a call that is answered with a list. */
  async records<T>(method: MethodName, args: object): Promise<T[]> {
    const parts: unknown[] = [];
    await this.call(method, args, { onPart: (part) => parts.push(part) });
    return parts.map((part) => protocol.unpackFields<T>(part));
  }

  /** Waits for the calls that were made, for as long as the owner keeps answering them. */
  async close(): Promise<void> {
    const pending = (): boolean =>
      this.waiting.size > 0 || [...this.sent.values()].some(({ endless }) => !endless);
    while (pending()) {
      const answered = new Promise<void>((resolve) => (this.onProgress = resolve));
      const patienceMs = protocol.BEAT_MS * protocol.patience(this.sentLength);
      if (!(await within(patienceMs, answered)) && this.connection) break;
    }
    const error = new ClosedError(`The guest closed before the owner had answered.${MAYBE_DONE}`);
    this.failWaiting(error);
    this.disconnect(error);
  }

  private schedule(): void {
    if (this.sending || this.waiting.size === 0) return;
    this.sending = true;
    const send = (): void => {
      this.sending = false;
      if (this.connection) this.send(this.connection);
      else this.schedule();
    };
    if (this.connection)
      return onNextTurn(() => (realUptime() - this.heardAt > FRESH_MS ? onNextTurn(send) : send()));
    this.connect()
      .then(
        (connection) => this.attach(connection),
        (error) => this.failWaiting(error),
      )
      .then(send, send);
  }

  private send({ socket, maxPayloadBytes, revision }: Connection): void {
    const maxLength = protocol.maxLineLength(maxPayloadBytes);
    socket.cork();
    while (this.sent.size < protocol.MAX_CALLS && this.sentLength <= protocol.MAX_UNANSWERED_LENGTH) {
      const call = this.waiting.shift();
      if (!call) break;
      if (abortOf(call)) {
        call.reject(abortOf(call)!.reason);
      } else if ((call.revision ?? 0) > revision) {
        call.reject(
          new UnsupportedFeatureError(
            'The application that owns the folder is too old for this call. Upgrade its nestjs-tiny-mq.',
          ),
        );
      } else if (call.line.length > maxLength) {
        call.reject(new InvalidPayloadError(`A guest can send ${maxLength} characters at once. Send less.`));
      } else {
        this.sent.set(call.id, call);
        this.sentLength += call.line.length;
        socket.write(`${call.line}\n`);
      }
    }
    socket.uncork();
    this.watch();
    if (this.waiting.size === 0) this.onProgress?.();
  }

  private attach(connection: Connection): void {
    const { socket, owner } = (this.connection = connection);
    const lines = new protocol.Lines(Infinity);
    const lose = (): void => {
      if (this.connection !== connection) return;
      const what = `The connection to the owner of ${show(this.dir)} (pid ${owner.pid}) was lost.`;
      this.disconnect(new BackendUnavailableError(what + MAYBE_DONE));
    };
    this.maxPayloadBytes = connection.maxPayloadBytes;
    socket.on('close', lose).on('data', (text: string) => {
      this.heardAt = realUptime();
      this.missedBeats = 0;
      for (const line of lines.add(text)) this.receive(JSON.parse(line) as protocol.FromOwner);
      this.watch();
      this.schedule();
    });
    socket.resume();
  }

  private receive([type, id, value]: protocol.FromOwner): void {
    if (type === 'bye') return this.takeBack(id);
    const call = this.sent.get(id as number);
    if (!call) return;
    if (type === 'part') return call.onPart?.(value);
    this.sent.delete(call.id);
    this.sentLength -= call.line.length;
    this.onProgress?.();
    if (type === 'done') call.resolve(value as never);
    else call.reject(type === 'failed' ? reviveError(value) : abortOf(call)?.reason);
  }

  /** The owner has closed, and the calls after `lastId` go to the next, ahead of those that wait. */
  private takeBack(lastId: number): void {
    const unread = [...this.sent.values()].filter(({ id }) => id > lastId);
    for (const { id } of unread) this.sent.delete(id);
    for (let call; (call = this.waiting.shift());) unread.push(call);
    for (const call of unread) {
      if (abortOf(call)) call.reject(abortOf(call)!.reason);
      else this.waiting.push(call);
    }
    this.disconnect(new BackendUnavailableError(`The owner of ${show(this.dir)} has closed.${MAYBE_DONE}`));
  }

  /** One that has been sent is the owner's to decide. Any other ends now, and is dropped when its turn comes. */
  private abort({ id, reject }: Call, reason: unknown): void {
    if (this.sent.has(id)) this.connection!.socket.write(`["abort",${id}]\n`);
    else reject(reason);
  }

  /** Only a call under way keeps the process alive, and has the owner watched. */
  private watch(): void {
    if (this.sent.size > 0) {
      this.connection!.socket.ref();
      this.stopWatching ??= realTimer(protocol.BEAT_MS, () => this.missBeat(), false);
    } else {
      this.connection?.socket.unref();
      this.missedBeats = 0;
    }
  }

  /** Counts beats rather than time, so that a stall of this process is not held against the owner. */
  private missBeat(): void {
    this.stopWatching = undefined;
    if (this.sent.size === 0 || ++this.missedBeats < protocol.patience(this.sentLength)) return this.watch();
    const error = silentError(this.dir, this.connection!.owner, MAYBE_DONE);
    this.failWaiting(error);
    this.disconnect(error);
  }

  private disconnect(error: Error): void {
    this.connection?.socket.destroy();
    this.stopWatching?.();
    this.connection = this.stopWatching = undefined;
    for (const call of this.sent.values()) call.reject(error);
    this.sent.clear();
    this.sentLength = this.missedBeats = 0;
    this.onProgress?.();
    this.schedule();
  }

  private failWaiting(error: unknown): void {
    for (let call; (call = this.waiting.shift());) call.reject(error);
    this.onProgress?.();
  }
}
