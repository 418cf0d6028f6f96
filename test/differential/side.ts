import type { EventEmitter } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { State } from '../../lib/backend/local/entry.js';
import type { LocalStorage } from '../../lib/backend/local/local-storage.js';
import type { RedisStorage } from '../../lib/backend/redis/storage.js';
import type { BatchMessage, Consumer, QueueOptions, TinyMqBackend } from '../../lib/index.js';
import { type Overrides, OVERRIDES } from '../../lib/nest/tokens.js';
import { ManualClock } from '../../lib/testing/manual-clock.js';
import { type App, boot } from '../support/app.js';

/** Between two seconds, so that no schedule fires in the same millisecond as a delay ends. */
const START = Date.UTC(2030, 0, 1) + 500;

/** A call of a handler, which waits until a step ends it. */
export interface Call {
  messages: BatchMessage[];
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** An application on one of the backends, and all that a user could observe of it. */
export class Side {
  static readonly START = START;
  app!: App;
  readonly clock = new ManualClock(START);
  readonly consumers = new Map<string, Consumer>();
  /** The number of the step under way, which serves as a payload. */
  step = 0;
  watched = false;
  /** What aborts each publish that was given a signal. */
  readonly aborts: AbortController[] = [];
  private readonly calls = new Map<string, Call[]>();
  /** By queue, the ids in the order in which they were first seen. */
  private readonly ids = new Map<string, string[]>();
  /** Order counts within a channel, but not between channels. */
  private channels = new Map<string, { queue: string; value: unknown }[]>();
  private activity = 0;
  private storage!: LocalStorage | RedisStorage;
  /**
   * On Redis a free slot races with what waits for room, where one process lets that in first. So in a bounded
   * queue, the takes are held back until all else is quiet.
   */
  private heldTakes: (() => void)[] | undefined;
  private roundTrip: () => Promise<unknown> = async () => {};

  static async open(backend: TinyMqBackend, options: QueueOptions) {
    const side = new Side(options);
    const open: TinyMqBackend['open'] = async (...args) => {
      const storage = await backend.open(...args);
      side.storage = storage as LocalStorage;
      if (backend.kind === 'file') side.roundTrip = () => (storage as LocalStorage).store.committer.stored(0);
      if (backend.kind === 'redis') side.follow(storage as RedisStorage);
      return storage;
    };
    const overrides: Overrides = { clock: side.clock, backend: { ...backend, open } };
    side.app = await boot(
      { shutdown: { drainMs: 0, graceMs: 0 }, queues: { letters: {} } },
      { customise: (builder) => builder.overrideProvider(OVERRIDES).useValue(overrides) },
    );
    side.mq.events.subscribe((event) => side.note(`events of ${event['queue']}`, event['queue'], event));
    return side;
  }

  private constructor(readonly options: QueueOptions) {
    if (options.maxSize) this.heldTakes = [];
  }

  get mq() {
    return this.app.mq;
  }

  note(channel: string, queue: string, value: unknown) {
    this.activity++;
    this.channels.set(channel, [...(this.channels.get(channel) ?? []), { queue, value }]);
  }

  /** Notes how a call ends, during whichever step that is. */
  track(name: string, queue: string, call: () => unknown) {
    const channel = `${name} in step ${this.step}`;
    const note = (value: unknown) => this.note(channel, queue, value);
    void (async () => call())().then(note, (error) => note({ error }));
  }

  handlerOf(queue: string) {
    return (argument: unknown) =>
      new Promise((resolve, reject) => {
        const messages = [argument].flat() as BatchMessage[];
        this.running(queue).push({ messages, resolve, reject });
        for (const { signal, ...message } of messages) {
          const { id, data, attempt, publishedAt, headers, group, maxAttempts, postponed } = message;
          const start = {
            id,
            data,
            attempt,
            publishedAt,
            headers,
            group,
            maxAttempts,
            postponed,
            among: messages.length,
          };
          this.note(`starts in ${queue}`, queue, start);
          const channel = `abort of ${JSON.stringify([queue, data, attempt, publishedAt])}`;
          signal.addEventListener('abort', () => this.note(channel, queue, signal.reason));
        }
      });
  }

  running(queue: string) {
    return listIn(this.calls, queue);
  }

  /** The id of a message that has been seen, counting back from the newest. */
  id(queue: string, back: number) {
    const ids = listIn(this.ids, queue);
    return ids.at(-1 - (back % ids.length)) ?? '999999';
  }

  /** Stops at every timer on the way. */
  async advance(ms: number) {
    const limit = this.clock.now() + ms;
    while (this.clock.step(limit)) {
      while (this.clock.step(this.clock.now()));
      await this.quiet();
    }
  }

  /** Waits until nothing more can happen without another step. */
  async quiet() {
    for (let before = -1; before !== this.activity;) {
      before = this.activity;
      await this.roundTrip();
      for (let i = 0; i < 4; i++) await nextTurn();
      if (before === this.activity) this.releaseTakes();
    }
  }

  /** What was noted since the last time, in a form that is the same for any backend. */
  observed() {
    const channels = [...this.channels].sort(([a], [b]) => (a < b ? -1 : 1));
    this.channels = new Map();
    return Object.fromEntries(
      channels.map(([name, notes]) => [name, notes.map(({ queue, value }) => this.plain(queue, value))]),
    );
  }

  /** What is stored for the queue's groups. */
  async storedOf(queue: string): Promise<unknown[]> {
    if (!('client' in this.storage))
      return this.storage.stored(queue).backlog.lists.page([State.Window, State.Group], 0, 99);
    const pattern = `{${/prefix "(.*)"/.exec(this.storage.location)![1]}}:queue:${queue}:*`;
    const keys = await this.storage.client.commands.send((redis) => redis.keys(pattern));
    return keys.filter((key) => /:(group|parked)/.test(key));
  }

  async close() {
    this.releaseTakes();
    this.heldTakes = undefined;
    for (const call of [...this.calls.values()].flat()) call.resolve(undefined);
    for (const abort of this.aborts) abort.abort();
    await this.app.app.close();
  }

  /** For what takes several steps on Redis, between which a message could start. */
  async withoutTakes<T>(act: () => Promise<T>) {
    if (this.heldTakes) return act();
    this.heldTakes = [];
    return act().finally(() => {
      this.releaseTakes();
      this.heldTakes = undefined;
    });
  }

  private releaseTakes() {
    for (const send of this.heldTakes?.splice(0) ?? []) send();
  }

  private plain(queue: string, value: unknown): unknown {
    if (Array.isArray(value)) return value.map((item) => this.plain(queue, item));
    if (typeof value !== 'object' || value === null) return value;
    if (value instanceof Error) return `${value.name}: ${value.message.replace(/essage \d+/, 'essage')}`;
    const fields = Object.entries(value).filter(([key, field]) => key !== 'stack' && field !== undefined);
    return Object.fromEntries(
      fields.map(([key, field]) => [key, key === 'id' ? this.alias(queue, field) : this.plain(queue, field)]),
    );
  }

  private alias(queue: string, id: string) {
    const ids = listIn(this.ids, queue);
    if (!ids.includes(id)) ids.push(id);
    return `#${ids.indexOf(id) + 1}`;
  }

  /** Redis is quiet once an echo has come back behind every answer and notice, and none led to another call. */
  private follow({ client }: RedisStorage) {
    const call = client.call.bind(client);
    for (const name of ['call', 'callWithRetry'] as const) {
      const original: typeof client.callWithRetry = client[name].bind(client);
      const send = (op, id?: string) => (this.activity++, original(op, id));
      client[name] = (op, id?: string) =>
        op.op === 'take' && this.heldTakes
          ? new Promise((resolve) => this.heldTakes!.push(() => resolve(send(op))))
          : send(op, id);
    }
    const echo = { op: 'echo', text: JSON.stringify({ type: 'quiet' }) } as const;
    const heard = () =>
      new Promise<void>((resolve) => (client.events as EventEmitter).once('quiet', resolve));
    // The script sends its wakes last, so the echo needs a batch of its own.
    this.roundTrip = () => Promise.all([call({ op: 'ping' }), nextTurn().then(() => call(echo)), heard()]);
  }
}

function listIn<T>(lists: Map<string, T[]>, key: string) {
  if (!lists.has(key)) lists.set(key, []);
  return lists.get(key)!;
}
