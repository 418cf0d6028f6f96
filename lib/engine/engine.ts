import { type Observable, ReplaySubject, takeUntil } from 'rxjs';
import { type Host, Phase, type Storage } from '../backend/backend.js';
import { ClosedError, UnsupportedFeatureError } from '../common/errors.js';
import { type Logger, Reporter } from '../common/reporter.js';
import { dropSpareContexts } from '../common/runtime/context.js';
import { Pacer } from '../common/runtime/pacer.js';
import { type Clock, nextTurn, realTimer, realUptime, sleep, within } from '../common/runtime/time.js';
import { Consumers } from '../queue/consumers.js';
import { MiddlewareChain } from '../queue/middleware.js';
import { Publisher } from '../queue/publisher.js';
import { Queues } from '../queue/queues.js';
import { Requests } from '../queue/requests.js';
import { watchMessage } from '../queue/watch.js';
import type { SetState } from '../set/set-state.js';
import { Sets } from '../set/sets.js';
import { Topics } from '../topic/topics.js';
import type { MessageInfo, MessageRef } from '../types/queue.js';
import { openStorage, serveGuests } from './guests.js';
import type { Settings } from './module-options.js';
import { Status } from './status.js';

/** To `idle()`, a ready message that a rate limit or a batch keeps waiting this briefly is about to start. */
const IDLE_HORIZON_MS = 1000;
const WAIT_POLL_MS = 10;
/** A shutdown that takes longer than this says why. */
const QUIET_SHUTDOWN_MS = 1000;
/** The end of the grace is for aborted handlers to clean up: this long, or this share of a short grace. */
const CLEAN_UP_MS = 500;
const CLEAN_UP_SHARE = 0.25;

type OwnHost = { -readonly [Key in keyof Host]: Host[Key] };

/** One application's queues, topics and sets over one storage, from opening it to closing it. */
export class Engine {
  readonly queues: Queues;
  readonly publisher: Publisher;
  readonly consumers: Consumers;
  readonly status: Status;
  readonly topics: Topics;
  readonly sets: Sets;
  defaultSet!: SetState;
  private readonly middleware: MiddlewareChain;
  private readonly requests: Requests;
  private toStart: Settings['autoStart'];
  private readonly stopped = new ReplaySubject<void>();
  private dismissGuests: (() => Promise<void>) | undefined;
  private comingUp: Promise<void> | undefined;
  private stopping: Promise<void> | undefined;
  private closing: Promise<void> | undefined;

  static async open(settings: Settings, clock: Clock, log: Logger): Promise<Engine> {
    const engine = await Engine.openWithoutSets(settings, clock, log);
    await engine.orClose(async () => {
      await engine.middleware.open(() => engine.status.queueInfos());
      engine.defaultSet = await engine.sets.state('default');
    });
    const { host, storage, sets, status, queues, topics } = engine;
    if (storage.entrance) {
      engine.dismissGuests = serveGuests(storage.entrance, {
        host,
        storage,
        sets,
        status,
        publish: (topic, data, headers) => topics.send(topic, data, headers),
        // The guest has checked the name, which only it may have declared.
        removeQueue: (name) => (queues.declared.has(name) ? queues.remove(name) : storage.removeQueue(name)),
      });
    }
    return engine;
  }

  /** For the command, which has no use for a copy of the default set. */
  static async openWithoutSets(settings: Settings, clock: Clock, log: Logger): Promise<Engine> {
    const host: OwnHost = {
      phase: Phase.Booting,
      abortAt: undefined,
      handling: false,
      up: true,
      guest: settings.guest,
      clock,
      pacer: new Pacer(),
      reporter: new Reporter(log),
      maxPayloadBytes: settings.maxPayloadBytes,
    };
    return new Engine(settings, host, await openStorage(settings.backend, host));
  }

  private constructor(
    readonly settings: Settings,
    readonly host: OwnHost,
    private readonly storage: Storage,
  ) {
    const middleware = (this.middleware = new MiddlewareChain(settings.middleware));
    this.toStart = !host.guest && settings.autoStart;
    this.sets = new Sets(host, storage, settings.sets.flushIntervalMs);
    this.queues = new Queues(host, storage, settings);
    this.consumers = new Consumers(host, this.queues, settings.pools, middleware, () => this.sets.stored());
    this.requests = new Requests(host, storage, this.consumers.aborts);
    this.publisher = new Publisher(host, storage, this.queues, middleware, this.requests);
    this.topics = new Topics(host, storage, this.consumers, middleware);
    this.status = new Status(host, storage, this.queues, this.consumers, this.sets);
  }

  /** Runs a step of the boot. Nest calls no hook after a failed boot, so a failure closes the engine. */
  async orClose<T>(step: () => T | Promise<T>): Promise<T> {
    try {
      return await step();
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** Every module has finished its boot hooks. Queues also wait for `untilUp`, if it is given. */
  async booted(untilUp?: () => Promise<void>): Promise<void> {
    const { host } = this;
    if (host.phase !== Phase.Booting) return;
    this.queues.checkDeadLetters();
    const { toStart } = this;
    if (toStart) await this.consumers.start(toStart === true ? undefined : toStart);
    await this.status.logBoot();
    if (host.phase !== Phase.Booting) return;
    host.up = untilUp === undefined;
    await this.enter(this.toStart ? Phase.Running : Phase.Standby);
    this.comingUp = untilUp?.().then(() => {
      if (host.up) return;
      host.up = true;
      return this.storage.phaseChanged();
    });
  }

  async start(): Promise<void> {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    this.assertNoGuest('start()');
    this.toStart = true;
    if (this.host.phase > Phase.Running) return;
    await this.consumers.start();
    if (this.host.phase === Phase.Standby) await this.enter(Phase.Running);
  }

  /** It ends when handling does, so that no SSE response holds up the shutdown. */
  watch(queue: string, message: MessageRef): Observable<MessageInfo> {
    this.assertNoGuest('watch()');
    return watchMessage(this.queues.get(queue), message).pipe(takeUntil(this.stopped));
  }

  async idle(): Promise<void> {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    this.queues.assertHandlersCanStart('idle()');
    if (!this.host.up) await this.comingUp;
    await this.settled();
  }

  /** Ends all handling. Publishing and sets work until `close`. */
  stop(): Promise<void> {
    return (this.stopping ??= this.drain());
  }

  close(): Promise<void> {
    return (this.closing ??= this.release());
  }

  private async drain(): Promise<void> {
    const { backend, shutdown } = this.settings;
    const { drainMs, graceMs } = shutdown;
    const { host, status, topics } = this;
    const cleanUpMs = Math.min(CLEAN_UP_MS, graceMs * CLEAN_UP_SHARE);
    const began = realUptime();
    const cancelNotice = realTimer(QUIET_SHUTDOWN_MS, () =>
      status.logShutdownWait(topics.activity.busy, drainMs + graceMs - QUIET_SHUTDOWN_MS),
    );
    host.up = true;
    host.abortAt = began + drainMs + graceMs - cleanUpMs;
    // Other processes go on starting messages when this one no longer does.
    this.requests.expireAt(host.guest || backend.kind === 'redis' ? host.abortAt : began + drainMs);
    await this.enter(Phase.Draining);
    await within(drainMs, this.settled(began + drainMs));
    await this.enter(Phase.Finishing);
    await within(graceMs - cleanUpMs, this.settled(0));
    cancelNotice();
    const returned = await this.abort(cleanUpMs);
    const tookMs = Math.round(realUptime() - began);
    if (tookMs >= QUIET_SHUTDOWN_MS || returned > 0) {
      host.reporter.inform(`Shutdown waited ${tookMs} ms, and returned ${returned} running message(s).`);
    }
    this.stopped.next();
    await this.sets.flush();
    // An HTTP server closes only the connections that are idle at that moment, so let SSE responses end.
    await nextTurn();
  }

  /** Aborts the handlers that still run, gives them a moment to end, and counts the messages returned. */
  private async abort(cleanUpMs: number): Promise<number> {
    const { aborts } = this.consumers;
    const abortedBefore = aborts.messages;
    await this.enter(Phase.Stopped);
    for (const run of aborts.stuck) run.cancelStuckTimers();
    this.requests.failAll();
    for (let leftMs = cleanUpMs, end = realUptime() + leftMs; leftMs > 0; leftMs = end - realUptime()) {
      if (aborts.stuck.size === 0 && !this.topics.activity.running) break;
      await sleep(Math.min(WAIT_POLL_MS, leftMs));
    }
    return aborts.messages - abortedBefore;
  }

  private async release(): Promise<void> {
    await this.stop();
    await this.dismissGuests?.();
    this.middleware.close();
    this.host.phase = Phase.Closed;
    await this.sets.close();
    await this.storage.close();
    this.host.reporter.events.complete();
    dropSpareContexts();
  }

  private assertNoGuest(call: string): void {
    if (!this.host.guest) return;
    throw new UnsupportedFeatureError(
      `${call} is not for a guest, which runs no handler. Boot without the guest option and TINYMQ_GUEST.`,
    );
  }

  private enter(phase: Phase): Promise<void> {
    this.host.handling = phase === Phase.Running || (phase === Phase.Draining && this.host.handling);
    this.host.phase = phase;
    this.topics.phaseChanged();
    return this.storage.phaseChanged();
  }

  /**
   * Waits until queues and topics are quiet at the same moment.
   * A shutdown also waits for requests, and for ready messages that may start by its `deadline`.
   */
  private async settled(deadline?: number): Promise<void> {
    const { activity } = this.topics;
    const { clock } = this.host;
    while (this.host.phase < Phase.Stopped) {
      if (deadline !== undefined) await this.requests.ended;
      await activity.idle();
      const begun = activity.begun;
      const waitMs = await this.storage.idle();
      if (activity.busy || activity.begun !== begun) continue;
      if (deadline !== undefined && this.requests.ended) continue;
      if (
        waitMs === Infinity ||
        waitMs > (deadline === undefined ? IDLE_HORIZON_MS : deadline - realUptime())
      )
        return;
      const before = clock.uptime();
      await sleep(WAIT_POLL_MS);
      // A test's clock stands still, and the wait would never end.
      if (clock.uptime() === before) return;
    }
  }
}
