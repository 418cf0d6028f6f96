import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { codeOf } from '../../../common/describe.js';
import { TinyMqError } from '../../../common/errors.js';
import { isInCallback, markCallbacks } from '../../../common/runtime/context.js';
import type { Cancel } from '../../../common/runtime/time.js';
import { type Host, Phase } from '../../backend.js';
import { Connection, type Driver } from '../connection/connection.js';
import { inspectServer } from '../connection/inspect-server.js';
import { Subscriber } from '../connection/subscriber.js';
import type { Notices } from '../protocol.js';
import { dataLostError, isRefusal, scriptError } from './errors.js';
import type { Answer, Op, OpName, Payloads } from './operations.js';
import { type Call, entriesOf, Outbox } from './outbox.js';
import { type Program, Session } from './session.js';

/** After a loss of data, calls wait this long for the other instances to store their subscriptions again. */
const RESTORE_MS = 500;
/** Redis is silent while it stores a call's messages. This is several times what one takes on a slow machine. */
const WORK_MS_EACH = 0.2;

type Events = { [Type in keyof Notices]: [Notices[Type]] } & {
  up: [];
  noticesLost: [error: Error];
  dataLost: [];
  /** The client's own notices: signs that data may be or is lost. */
  check: [];
  evicted: [notice: { from: string }];
};

function ignore(): void {}

/**
 * This instance's two connections. On one it runs operations, atomically and in the order of the calls,
 * with those of one turn of the event loop in one round trip. On the other it hears notices.
 *
 * While the connection is up, calls go straight out. When Redis refuses a batch, nothing of it or behind it has
 * run, so all go out again on a new connection. When the connection breaks, what was out may have run: a `call`
 * fails, and a `callWithRetry` goes out again. Until there is a new connection calls wait, and after some seconds
 * all but those with retry fail. If Redis turns out to have lost data, what restores it overtakes them.
 */
export class ScriptClient {
  readonly instance = randomBytes(8).toString('hex');
  /**
   * Notices; `up` when either connection is back; `noticesLost` when notices start to be missed; `dataLost`
   * when Redis has lost keys. The calls that a listener to `dataLost` makes at once run before all others.
   */
  readonly events = new EventEmitter<Events>().setMaxListeners(0);
  readonly commands: Connection;
  /** Set while Redis has chores left, such as parts to cancel. Each call does some, so this keeps calling. */
  chores: Promise<void> | undefined;
  private readonly subscriber: Subscriber;
  private readonly session: Session;
  private readonly outbox = new Outbox(
    () => this.commands.isUp,
    (batch) => this.send(batch),
  );
  private readonly stopWatching: Cancel | undefined;
  private opened = false;
  private choresLeft = false;
  private outage = false;

  constructor(
    readonly host: Host,
    private readonly driver: Driver,
    program: Program,
    private readonly root: string,
    readonly leaseMs: number,
  ) {
    // Channels are shared by all the databases of a server.
    const channel = `${root}:${driver.db}:v1`;
    const channels = [channel, `${channel}:${this.instance}`];
    this.session = new Session(program, root, this.instance, [channel, leaseMs], host.clock);
    this.commands = new Connection(driver, {
      handshake: (redis) => this.session.resume(redis),
      // The script refuses the barrier for the same reason, and that starts the recovery.
      heartbeat: async (redis) => (await this.session.isIntact(redis)) || void this.barrier(),
      up: () => this.resume(),
      down: (error) => this.down(error),
      timedOut: (error) => this.outbox.retain((call) => this.outlasts(call, error)),
    });
    this.subscriber = new Subscriber(driver, channels, this.commands, {
      message: (text) => this.onNotice(text),
      echo: (text) => void this.callWithRetry({ op: 'echo', text }).catch(ignore),
      up: () => this.up(),
      down: (error) => this.down(error),
      lost: (error) => this.events.emit('noticesLost', error),
    });
    this.events.on('check', () => void this.barrier());
    this.events.on('evicted', ({ from }) => from === this.instance || this.restore());
    this.stopWatching = driver.watch?.((cause) => {
      this.commands.drop(cause);
      this.notices.drop(cause);
    });
  }

  get notices(): Connection {
    return this.subscriber.connection;
  }

  /** Waits for both connections, and leaves none open if it fails. */
  async open(): Promise<void> {
    try {
      await Promise.all([this.call({ op: 'ping' }), this.notices.ready()]);
      await inspectServer(this.commands, this.driver.address, this.host.reporter);
      this.opened = true;
    } catch (error) {
      this.disconnect();
      throw error;
    }
  }

  /** Waits out a refusal for as long as it would wait for a connection. It never runs twice. */
  call<Name extends OpName>(op: Op<Name>): Promise<Answer<Name>> {
    return this.add(op, false);
  }

  /**
   * Keeps its place through any outage, unless the application is closing. If it may have run already, it is
   * marked `again`. The `id` of a job to settle is given apart, since the rest is mostly the same for each.
   */
  callWithRetry<Name extends OpName>(op: Op<Name>, id?: string): Promise<Answer<Name>> {
    return this.add(op, true, id);
  }

  /** Resolves once every call so far has been answered, or Redis is unavailable. */
  barrier(): Promise<void> {
    return this.call({ op: 'ping' }).catch(ignore);
  }

  /** Reports the failure of work that no caller waits for. An outage has been reported already. */
  report(what: string, error: unknown, source?: { queue?: string; set?: string }): void {
    const code = codeOf(error);
    if (code !== 'BACKEND_UNAVAILABLE' && code !== 'CLOSED') this.host.reporter.fault(what, error, source);
  }

  async close(): Promise<void> {
    await this.barrier();
    await this.call({ op: 'goodbye' }).catch(ignore);
    this.disconnect();
  }

  private disconnect(): void {
    this.stopWatching?.();
    this.commands.close();
    this.subscriber.close();
    this.outbox.release();
  }

  private add<T>(
    op: { op: OpName; inHandler?: boolean } & Partial<Payloads>,
    retry: boolean,
    id?: string,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const { payloads } = op;
      if (isInCallback()) op = { inHandler: true, ...op };
      const text = JSON.stringify(payloads ? { ...op, payloads: payloads.length } : op);
      const size = payloads?.reduce((sum, payload) => sum + payload.length, text.length) ?? text.length;
      const call: Call = { name: op.op, text, id, payloads, size, retry, resolve, reject };
      if (!this.commands.failsAtOnce || this.outlasts(call, this.commands.unavailable()))
        this.outbox.add(call);
    });
  }

  /** Tells whether a call goes on waiting for Redis, and fails it if not. */
  private outlasts(call: Call, error: unknown): boolean {
    const hopeless = this.host.phase >= Phase.Draining && this.commands.isDown;
    if (call.retry && !hopeless && codeOf(error) !== 'CLOSED') return true;
    call.reject(error);
    return false;
  }

  private send(batch: Call[]): void {
    const ops = entriesOf(batch);
    const payloads = batch.flatMap((call) => call.payloads ?? []);
    this.commands
      .send((redis) => this.session.run(redis, ops, payloads), payloads.length * WORK_MS_EACH)
      .then(
        (reply) => {
          this.outbox.remove(batch);
          this.answer(batch, reply);
        },
        (error) => this.outbox.has(batch) && this.failed(batch, error),
      );
  }

  private answer(batch: Call[], reply: string[]): void {
    const answers = JSON.parse(reply[0]) as ({ failed?: string; payloads?: number | string[] } | null)[];
    this.choresLeft = answers.splice(batch.length).length > 0;
    if (this.choresLeft) this.chores ??= this.finishChores();
    let next = 1;
    for (const [i, answer] of answers.entries()) {
      if (typeof answer?.payloads === 'number')
        answer.payloads = reply.slice(next, (next += answer.payloads));
      if (answer?.failed === undefined) batch[i].resolve((answer ?? undefined) as never);
      else this.refused(batch[i], scriptError(this.driver, this.root, answer.failed));
    }
  }

  /** If Redis is lost meanwhile, the next call of any instance takes them up. */
  private async finishChores(): Promise<void> {
    try {
      while (this.choresLeft) await this.call({ op: 'ping' });
    } catch (error) {
      this.report('Could not cancel or retry all the parts of a message yet', error);
    }
    this.chores = undefined;
  }

  /** A full Redis takes what handlers publish, or none could finish. So from now on their calls are marked. */
  private refused(call: Call, error: Error): void {
    if (codeOf(error.cause) === 'OOM') markCallbacks();
    call.reject(error);
  }

  private failed(batch: Call[], error: unknown): void {
    if (error instanceof TinyMqError) {
      // The connection is gone, and any batch that was out may have run.
      this.outbox.takeBack((call) => {
        if (call.retry) call.text = JSON.stringify({ ...(JSON.parse(call.text) as object), again: true });
        return this.outlasts(call, error);
      });
    } else if (isRefusal(this.driver, error)) {
      // This batch did not run, so no later one can. A new connection may find a server that takes them.
      this.outbox.takeBack(() => true);
      this.commands.renew(error);
    } else {
      this.outbox.remove(batch);
      const failure = scriptError(this.driver, this.root, error);
      for (const call of batch) call.reject(failure);
    }
  }

  private onNotice(text: string): void {
    try {
      const notice = JSON.parse(text) as { type: keyof Notices };
      (this.events as EventEmitter).emit(notice.type, notice);
    } catch (error) {
      this.report('Could not read a message from another instance', error);
    }
  }

  private resume(): void {
    if (this.session.dataLost) this.restore();
    this.outbox.flush();
    if (this.opened) this.subscriber.follow();
    this.up();
  }

  private restore(): void {
    this.session.dataLost = false;
    this.outbox.overtake(() => this.events.emit('dataLost'), RESTORE_MS);
    const what = 'Redis lost data, so subscriptions and schedules are stored again';
    this.host.reporter.fault(what, dataLostError(this.driver));
  }

  private up(): void {
    if (this.outage && this.commands.isUp && this.notices.isUp) {
      this.outage = false;
      this.host.reporter.warn(`${this.driver.address} is available again.`);
    }
    this.events.emit('up');
  }

  private down(error: Error): void {
    if (!this.outage) this.host.reporter.fault('Lost the connection to Redis, and will keep trying', error);
    this.outage = true;
  }
}
