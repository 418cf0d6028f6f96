import * as check from '../common/check.js';
import { show } from '../common/describe.js';
import { ConfigurationError, NotInitializedError } from '../common/errors.js';
import { nextTurn, sleep } from '../common/runtime/time.js';
import type { Engine } from '../engine/engine.js';
import { type Overrides, OVERRIDES } from '../nest/tokens.js';
import type { TinyMqEvent } from '../types/events.js';
import type { QueueName, TinyMqQueues, TinyMqTopics, TopicName } from '../types/names.js';
import { HandlerCalls } from './handler-calls.js';
import { KitStorage } from './kit-storage.js';
import { ManualClock } from './manual-clock.js';

/** How often `drain` skips waits before it takes the retries to be endless. */
const MAX_ROUNDS = 1000;
const PATIENCE_MS = 1000;
const POLL_MS = 2;

export interface TestKitOptions {
  /** `false`: record without handling, until `drain()` or `mq.start()`. Default the module's own option. */
  autoStart?: boolean;
  /** The real milliseconds that a handler gets to finish before the kit may go on without it. Default 1000. */
  patienceMs?: number;
}

/** The part of Nest's `TestingModuleBuilder` that the kit uses. */
interface Builder {
  overrideProvider(token: unknown): { useValue(value: unknown): unknown };
}

type Published<Name, T> = Name extends keyof TinyMqQueues
  ? TinyMqQueues[Name]
  : Name extends keyof TinyMqTopics
    ? TinyMqTopics[Name]
    : T;

export interface TestKit {
  /** Gives the module a memory backend that copies payloads, and a clock that only `advance` moves. */
  apply<B extends Builder>(builder: B): B;
  /** The payloads published to that queue or topic so far. A duplicate that was ignored is not among them. */
  published<T = unknown, Name extends QueueName | TopicName = QueueName | TopicName>(
    name: Name,
  ): Published<Name, T>[];
  /** Moves the clock, and handles what falls due on the way: delays, retries, schedules, timeouts. */
  advance(ms: number): Promise<void>;
  /** Handles everything ready, skipping the waits between retries. Rejects if a message died. */
  drain(): Promise<void>;
}

const checkOptions = check.shape<TestKitOptions>({ autoStart: check.boolean, patienceMs: check.duration });

class Kit implements TestKit {
  private readonly clock = new ManualClock(Date.now());
  private readonly payloads = new Map<string, unknown[]>();
  /** What happened since the last `drain`. */
  private readonly retries: { queue: string; id: string }[] = [];
  private readonly deaths: unknown[] = [];
  private readonly calls = new HandlerCalls(
    (queue) => this.clock.now() + this.storage.stored(queue).settings.timeoutMs,
  );
  private engine: Engine | undefined;
  private storage!: KitStorage;

  constructor(private readonly options: TestKitOptions) {}

  apply<B extends Builder>(builder: B): B {
    const overrides: Overrides = {
      clock: this.clock,
      autoStart: this.options.autoStart,
      backend: {
        kind: 'memory',
        open: async (host) => {
          this.storage = new KitStorage(host, this.calls, (name, data) => this.record(name, data));
          host.reporter.events.subscribe((event) => this.note(event));
          return this.storage;
        },
      },
      middleware: (own) => this.calls.around(own),
      opened: (engine) => (this.engine = engine),
    };
    builder.overrideProvider(OVERRIDES).useValue(overrides);
    return builder;
  }

  published<T, Name>(name: Name): Published<Name, T>[] {
    return [...(this.payloads.get(name as string) ?? [])] as Published<Name, T>[];
  }

  async advance(ms: number): Promise<void> {
    check.duration(ms, 'The argument of advance');
    const engine = this.booted('advance()');
    const limit = this.clock.now() + ms;
    do await this.settled(engine, limit);
    while (this.clock.step(limit));
  }

  async drain(): Promise<void> {
    const engine = this.booted('drain()');
    await engine.start();
    this.storage.skipWaits(true);
    try {
      await this.settled(engine);
      for (let round = 0; this.retries.length > 0; round++) {
        if (round === MAX_ROUNDS) throw this.endless();
        this.storage.skipWaits(true);
        await Promise.all(
          this.retries.splice(0).map(({ queue, id }) => this.storage.stored(queue).promote(id)),
        );
        await this.settled(engine);
      }
    } finally {
      this.storage.skipWaits(false);
    }
    if (this.deaths.length > 0) throw this.deaths.splice(0)[0];
  }

  /** Waits until every handler has ended, or cannot go on before the clock moves towards `limit`. */
  private async settled(engine: Engine, limit = this.clock.now()): Promise<void> {
    const { calls } = this;
    const idle = engine.idle().then(() => true);
    const stalled = (): boolean =>
      !this.storage.store.committer.busy && calls.stalled(limit, this.options.patienceMs ?? PATIENCE_MS);
    for (let pause = nextTurn(); !(await Promise.race([idle, pause])); pause = sleep(POLL_MS)) {
      if (!stalled()) continue;
      const { changes } = calls;
      // A handler that is about to start may be waiting for its turn of the event loop.
      await nextTurn();
      if (calls.changes === changes && stalled()) return;
    }
  }

  private record(name: string, data: unknown): void {
    if (!this.payloads.has(name)) this.payloads.set(name, []);
    this.payloads.get(name)!.push(data);
  }

  private note(event: TinyMqEvent): void {
    if (event.type === 'retrying') this.retries.push(event);
    if (event.type === 'dead') this.deaths.push(event.error);
  }

  private endless(): Error {
    const [{ queue, id }] = this.retries;
    return new ConfigurationError(
      `Message ${id} of queue ${show(queue)} is still retrying after ${MAX_ROUNDS} rounds. ` +
        'Use advance() to step through retries that never end.',
    );
  }

  private booted(call: string): Engine {
    this.engine?.queues.assertHandlersCanStart(call);
    if (this.engine) return this.engine;
    throw new NotInitializedError(
      'The kit has no application. Pass it the builder of a module that imports TinyMqModule.forRoot(): ' +
        'await kit.apply(Test.createTestingModule(...)).compile().',
    );
  }
}

/** Lets a test run an application's queues, topics and sets with no files and no waiting. */
export function createTestKit(options: TestKitOptions = {}): TestKit {
  checkOptions(options, 'createTestKit options');
  return new Kit(options);
}
