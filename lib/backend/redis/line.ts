import type { Socket } from 'node:net';
import { show } from '../../common/describe.js';
import { BackendUnavailableError, ClosedError } from '../../common/errors.js';
import { type Cancel, realTimer } from '../../common/time.js';
import type { Client, Peers } from './peers.js';

// Silence is counted in ticks, not by the clock, so that a blocked event loop is not taken for an outage.
const TICK_MS = 250;
const PATIENCE_TICKS = 14;
const HEARTBEAT_TICKS = 8;

export interface LineOwner {
  /** Runs on each new connection before anything else, and again as a heartbeat. */
  greet(client: Client): Promise<unknown>;
  created(client: Client): void;
  up(): void;
  down(error: Error): void;
}

interface Request {
  start(client: Client): void;
  reject(error: Error): void;
}

/** One connection to Redis, made anew whenever it fails. No request on it waits for more than 3.5 s of silence. */
export class Line {
  private client: Client | undefined;
  private ready = false;
  private closed = false;
  /** Those that wait for a connection while it is not `ready`, and for their answer while it is. */
  private readonly requests = new Set<Request>();
  private readonly resting: (() => void)[] = [];
  private ticks = 0;
  private silentTicks = 0;
  private bytesRead: number | undefined;
  private problem = 'no answer';
  private cancelTick: Cancel | undefined;

  constructor(
    private readonly peers: Peers,
    private readonly owner: LineOwner,
  ) {
    this.tick();
  }

  get isUp(): boolean {
    return this.ready;
  }

  /** Whether Redis has been away for so long that requests fail at once. */
  get isOut(): boolean {
    return this.closed || this.silentTicks >= PATIENCE_TICKS;
  }

  /** Requests start in the order of the calls. */
  send<T>(command: (client: Client) => Promise<T>): Promise<T> {
    if (this.isOut) return Promise.reject(this.closed ? new ClosedError() : this.unavailable());
    return new Promise((resolve, reject) => {
      const answered = (): boolean => {
        if (!this.requests.delete(request)) return false;
        this.silentTicks = 0;
        return true;
      };
      const request: Request = {
        reject,
        start: (client) => {
          command(client).then(
            (value) => answered() && resolve(value),
            (error: Error) =>
              error.name === 'ReplyError' ? answered() && reject(error) : this.drop(error, client),
          );
        },
      };
      this.requests.add(request);
      if (this.ready) request.start(this.client!);
    });
  }

  /** Resolves at the next tick, or at `close`. */
  rest(): Promise<void> {
    return new Promise((resolve) => (this.closed ? resolve() : this.resting.push(resolve)));
  }

  /** Gives up a connection. The next tick makes another. */
  drop(cause: unknown, client = this.client): void {
    if (client === undefined || client !== this.client) return;
    const wasReady = this.ready;
    this.problem = this.peers.explain(cause);
    this.hangUp();
    if (!wasReady) return;
    this.failAll(this.unavailable(' What was under way may have been stored.'));
    this.owner.down(this.unavailable());
  }

  unavailable(more = ''): BackendUnavailableError {
    return new BackendUnavailableError(
      `${this.peers.address} is unavailable: ${show(this.problem)}. ` +
        `Check that it runs, and the address and password given to redisBackend().${more}`,
    );
  }

  close(): void {
    this.closed = true;
    this.cancelTick?.();
    this.hangUp();
    this.failAll(new ClosedError());
    for (const resume of this.resting.splice(0)) resume();
  }

  /** A `Cluster` has none of its own. */
  private get socket(): Socket | undefined {
    return (this.client as { stream?: Socket } | undefined)?.stream;
  }

  private tick(): void {
    this.cancelTick = realTimer(TICK_MS, () => this.tick());
    const waiting = !this.ready || this.requests.size > 0;
    // A large answer may take long to arrive, which is not silence.
    const bytesRead = this.ready ? this.socket?.bytesRead : undefined;
    if (bytesRead !== undefined && bytesRead !== this.bytesRead) this.silentTicks = 0;
    this.bytesRead = bytesRead;
    if (waiting && ++this.silentTicks % PATIENCE_TICKS === 0) {
      this.drop('no answer');
      this.failAll(this.unavailable());
    }
    if (this.client === undefined) void this.connect();
    else if (!waiting && ++this.ticks % HEARTBEAT_TICKS === 0) {
      this.send((client) => this.owner.greet(client)).catch(() => {});
    }
    for (const resume of this.resting.splice(0)) resume();
  }

  private async connect(): Promise<void> {
    const client = (this.client = this.peers.dial());
    client.on('error', (error) => this.drop(error, client));
    client.on('close', () => this.drop('the connection closed', client));
    this.owner.created(client);
    try {
      await client.connect();
      await this.owner.greet(client);
    } catch (error) {
      return this.drop(error, client);
    }
    if (client !== this.client) return;
    this.ready = true;
    this.silentTicks = 0;
    for (const request of this.requests) request.start(client);
    this.owner.up();
  }

  private hangUp(): void {
    const { client, socket } = this;
    this.client = undefined;
    this.ready = false;
    client?.disconnect();
    // On its own, ioredis waits for the server's goodbye under a timer that a test may have faked.
    socket?.destroy();
  }

  private failAll(error: Error): void {
    for (const request of this.requests) request.reject(error);
    this.requests.clear();
  }
}
