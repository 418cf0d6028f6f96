import type { Redis } from 'ioredis';
import type { Socket } from 'node:net';
import { show } from '../../../common/describe.js';
import { BackendUnavailableError, ClosedError } from '../../../common/errors.js';
import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import { adviceOn } from './advice.js';

// Silence is counted in ticks, not by the clock, so that a blocked event loop is not taken for an outage.
const TICK_MS = 250;
const TIMEOUT_TICKS = 14;
const HEARTBEAT_TICKS = 8;
/** A connection that works is never quiet for longer. */
export const HEARTBEAT_MS = HEARTBEAT_TICKS * TICK_MS;

/** What a connection connects to. */
export interface Server {
  /** Names it in messages. */
  readonly address: string;
  /** A client that has not connected yet, for wherever the server is now. */
  create(signal: AbortSignal): Redis | Promise<Redis>;
  /** An error's text, without passwords. The error itself is never passed on: it may hold the AUTH command. */
  explain(error: unknown): string;
}

/** The server that holds a prefix's keys: a single Redis, a node of a cluster, or the master that Sentinels name. */
export interface Driver extends Server {
  readonly db: number;
  /** Calls back when connections must leave a server that still answers. */
  watch?(leave: (cause: string) => void): Cancel;
}

/** A client connects once, to one server, and neither holds nor repeats a command. `Connection` does the rest. */
export const ONE_SHOT = {
  lazyConnect: true,
  enableOfflineQueue: false,
  enableAutoPipelining: false,
  enableReadyCheck: false,
  autoResendUnfulfilledCommands: false,
  reconnectOnError: null,
  retryStrategy: () => null,
  disconnectTimeout: 0,
};

export interface ConnectionHooks {
  /** Runs on each new connection before anything else. The connection counts only if it succeeds. */
  handshake(redis: Redis): Promise<unknown>;
  /** Runs when nothing has been sent for two seconds. Without it, the handshake runs again. */
  heartbeat?(redis: Redis): Promise<unknown>;
  message?(channel: string, text: string): void;
  up?(): void;
  /** A connection that was up is gone. */
  lost?(error: Error): void;
  /** Once for each outage. */
  down?(error: Error): void;
  /** Again and again while `isDown`: whatever waits for the connection should fail. */
  timedOut?(error: Error): void;
}

interface Request {
  /** For this many more ticks, silence may only mean that Redis is working on it. */
  workTicks: number;
  start(redis: Redis): void;
  reject(error: Error): void;
}

function isReply(error: unknown): boolean {
  return (error as Partial<Error> | undefined)?.name === 'ReplyError';
}

/** Ends a client at once. */
export function destroy(redis: Redis): void {
  redis.disconnect();
  // On its own, ioredis waits for the server's goodbye under a timer that a test may have faked.
  (redis.stream as Socket | undefined)?.destroy();
}

/** Fails with the cause, of which ioredis would only say that the connection closed. */
export async function connectOnce(redis: Redis): Promise<void> {
  let cause: unknown;
  redis.on('error', (error) => (cause ??= error));
  await redis.connect().catch((error) => Promise.reject(cause ?? error));
}

/** One connection to Redis, made anew whenever it fails. Beyond its own work, a request waits out 3.5 s of silence. */
export class Connection {
  /** Lasts from the start of connecting until that connection is given up. */
  private attempt: AbortController | undefined;
  /** Set once the handshake has succeeded. */
  private redis: Redis | undefined;
  /** Whether the hooks last heard `up`, and not `down`. */
  private announced = false;
  /** Whether the last connection ended with an answer of the server. */
  private refused = false;
  private closed = false;
  /** Those that wait for a connection while there is none, and for their answer while there is. */
  private readonly requests = new Set<Request>();
  private attemptTicks = 0;
  private idleTicks = 0;
  private silentTicks = 0;
  private bytesRead: number | undefined;
  private problem = 'no answer';
  private cancelTick: Cancel | undefined;

  constructor(
    private readonly server: Server,
    private readonly hooks: ConnectionHooks,
  ) {
    this.tick();
  }

  get isUp(): boolean {
    return this.redis !== undefined;
  }

  /** Where it is connected, while it is. */
  get node(): string | undefined {
    return this.redis && `${this.redis.options.host}:${this.redis.options.port}`;
  }

  /** Whether Redis has been away for so long that requests fail. */
  get isDown(): boolean {
    return this.closed || this.silentTicks >= TIMEOUT_TICKS;
  }

  /** A server that refuses does so quickly, and may stop at any moment. So a request waits for one more try. */
  get failsAtOnce(): boolean {
    return this.isDown && !this.refused;
  }

  /** Requests start in the order of the calls. `workMs` is how long Redis may need for this one. */
  send<T>(command: (redis: Redis) => Promise<T>, workMs = 0): Promise<T> {
    if (this.failsAtOnce) return Promise.reject(this.unavailable());
    this.idleTicks = 0;
    return new Promise((resolve, reject) => {
      const answered = (): boolean => {
        if (!this.requests.delete(request)) return false;
        this.silentTicks = 0;
        return true;
      };
      const request: Request = {
        workTicks: Math.floor(workMs / TICK_MS),
        reject,
        start: (redis) => {
          command(redis).then(
            (value) => answered() && resolve(value),
            (error: Error) => {
              if (isReply(error)) return answered() && reject(error);
              if (redis === this.redis) this.drop(error);
            },
          );
        },
      };
      this.requests.add(request);
      if (this.redis) request.start(this.redis);
    });
  }

  /** Resolves once there is a connection, and fails as a request would. */
  ready(): Promise<void> {
    return this.send(async () => {});
  }

  /** Gives up the connection, which is an outage. The next tick makes another. */
  drop(cause: unknown): void {
    if (this.closed) return;
    const { announced } = this;
    this.announced = false;
    this.disconnect(cause);
    if (announced) this.hooks.down?.(this.unavailable());
    if (this.isDown) this.timeOut();
  }

  /** Makes another connection at once. It is an outage only if that fails. */
  renew(cause: unknown): void {
    if (!this.isUp) return;
    this.disconnect(cause);
    void this.connect();
  }

  unavailable(more = ''): Error {
    if (this.closed) return new ClosedError();
    return new BackendUnavailableError(
      `${this.server.address} is unavailable: ${show(this.problem)}. ${adviceOn(this.problem)}${more}`,
    );
  }

  close(): void {
    this.closed = true;
    this.cancelTick?.();
    this.disconnect('closed');
    this.timeOut();
  }

  private tick(): void {
    this.cancelTick = realTimer(TICK_MS, () => this.tick());
    // A large answer may take long to arrive, and a large upload is answered part by part.
    const bytesRead = this.redis?.stream.bytesRead;
    if (bytesRead !== undefined && bytesRead !== this.bytesRead) this.silentTicks = 0;
    this.bytesRead = bytesRead;
    const [oldest] = this.requests;
    if (this.isUp && oldest?.workTicks > 0) oldest.workTicks--;
    else if (!this.isUp || oldest) this.silentTicks++;
    else if (++this.idleTicks >= HEARTBEAT_TICKS) this.heartbeat();
    const stuck = this.isUp ? this.isDown : this.attempt && ++this.attemptTicks >= TIMEOUT_TICKS;
    if (stuck) this.drop('no answer');
    else if (this.failsAtOnce) this.timeOut();
    if (!this.attempt && !this.closed) void this.connect();
  }

  private heartbeat(): void {
    this.send((redis) => this.hooks.heartbeat?.(redis) ?? this.hooks.handshake(redis)).catch(() => {});
  }

  private async connect(): Promise<void> {
    const { signal } = (this.attempt = new AbortController());
    this.attemptTicks = 0;
    const fail = (cause: unknown): unknown => signal.aborted || this.drop(cause);
    let redis: Redis;
    try {
      redis = await this.server.create(signal);
      if (signal.aborted) return;
      signal.addEventListener('abort', () => destroy(redis));
      redis.on('error', fail).on('close', () => fail('the connection closed'));
      redis.on('message', (channel: string, text: string) => this.hooks.message?.(channel, text));
      await redis.connect();
      await this.hooks.handshake(redis);
    } catch (error) {
      return void fail(error);
    }
    if (signal.aborted) return;
    this.redis = redis;
    this.announced = true;
    this.silentTicks = 0;
    for (const request of this.requests) request.start(redis);
    this.hooks.up?.();
  }

  private disconnect(cause: unknown): void {
    const { attempt, isUp } = this;
    this.problem = this.server.explain(cause);
    this.refused = isReply(cause);
    this.attempt = this.redis = undefined;
    attempt?.abort();
    if (!isUp) return;
    this.failAll(this.unavailable(' What was under way may have been stored.'));
    if (!this.closed) this.hooks.lost?.(this.unavailable());
  }

  private timeOut(): void {
    const error = this.unavailable();
    this.failAll(error);
    this.hooks.timedOut?.(error);
  }

  private failAll(error: Error): void {
    for (const request of this.requests) request.reject(error);
    this.requests.clear();
  }
}
