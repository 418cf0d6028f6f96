import { type BackendQueue, type Host, Phase, type QueueSettings, type Storage } from '../backend/backend.js';
import { hasConsumerError } from '../backend/errors.js';
import * as check from '../common/check.js';
import { Counter } from '../common/collections/counter.js';
import { show, showList } from '../common/describe.js';
import { ClosedError, ConfigurationError, NotInitializedError, UnknownQueueError } from '../common/errors.js';
import type { QueueOptions } from '../types/queue.js';
import { type Admin, adminOf } from './admin.js';
import { checkDeadLetters } from './dead-letters.js';
import { type QueuesOptions, resolveSettings } from './queue-options.js';
import type { QueueWorker } from './worker.js';

export interface Queue {
  readonly name: string;
  readonly backend: BackendQueue;
  settings: QueueSettings;
  /** From its decorator or `consume` call. */
  own: QueueOptions;
  /** From `setConcurrency`. */
  concurrency?: number;
  worker?: QueueWorker;
}

type DeclarationListener = (name: string, declared: boolean) => void;

/** The application's declared queues, and their settings. */
export class Queues {
  private readonly byName = new Map<string, Queue>();
  private readonly removals = new Counter<string>();
  private readonly listeners: DeclarationListener[] = [];

  constructor(
    private readonly host: Host,
    readonly storage: Storage,
    private readonly options: QueuesOptions,
  ) {}

  get declared(): ReadonlyMap<string, Queue> {
    return this.byName;
  }

  /** Calls `listener` with every queue, and later with each that is declared or removed. */
  onDeclaration(listener: DeclarationListener): void {
    this.listeners.push(listener);
    for (const name of this.byName.keys()) listener(name, true);
  }

  /** Declares a queue, if it is new. `own` replaces the options its consumer gave it. */
  declare(name: string, own?: QueueOptions): void {
    check.name(name, 'The queue name');
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    if (this.removals.get(name) > 0) {
      throw new ConfigurationError(
        `Queue ${show(name)} is being removed. Await removeQueue() before you use it again.`,
      );
    }
    const queue = this.byName.get(name);
    if (!queue) {
      const settings = this.settingsOf(name, { own: (own ??= {}) });
      const backend = this.storage.declare(name, settings);
      this.add({ name, backend, settings, own });
    } else if (own && !queue.worker) {
      this.reconfigure(name, { own });
    }
  }

  async remove(name: string): Promise<void> {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    const queue = this.byName.get(name);
    if (queue?.worker && !this.host.guest) throw hasConsumerError(name);
    for (const other of this.byName.values()) {
      if (other.settings.deadLetter !== name) continue;
      throw new ConfigurationError(
        `Queue ${show(name)} cannot be removed: it is the deadLetter of ${show(other.name)}.`,
      );
    }
    this.removals.add([name], 1);
    try {
      if (queue) this.undeclare(name);
      else if (!(await this.storage.overview()).some((stored) => stored.name === name))
        throw this.unknown(name);
      await this.storage.removeQueue(name);
    } catch (error) {
      // A guest learns only from the owner that the queue has a consumer, and so stays as it is.
      if (queue && error instanceof ConfigurationError) {
        queue.backend.configure(queue.settings);
        this.add(queue);
      }
      throw error;
    } finally {
      this.removals.add([name], -1);
    }
  }

  find(name: string): Queue {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    const queue = this.byName.get(name);
    if (queue) return queue;
    throw this.unknown(name);
  }

  /** The backend's side of a declared queue, without the calls that `admin` checks. */
  get(name: string): Pick<BackendQueue, 'publish' | 'publishMany' | 'watch'> {
    return this.find(name).backend;
  }

  admin(name: string): Admin {
    return adminOf(this.find(name).backend, this.storage);
  }

  /** Waiting for a handler before the boot has ended would wait for ever, so `call` is refused then. */
  assertHandlersCanStart(call: string): void {
    if (this.host.phase !== Phase.Booting) return;
    throw new NotInitializedError(
      `${call} waits for handlers, which start only once the application is initialised. ` +
        'Await app.init() first (in a test, moduleRef.init()), and do not call it from a boot hook.',
    );
  }

  /** Called as the boot ends, when every target has had its chance to be declared. */
  checkDeadLetters(): void {
    for (const name of this.byName.keys())
      checkDeadLetters(name, (other) => this.byName.get(other)?.settings);
  }

  setConcurrency(name: string, concurrency: number): void {
    check.count(concurrency, 'concurrency');
    this.reconfigure(name, { concurrency });
  }

  private add(queue: Queue): void {
    this.byName.set(queue.name, queue);
    for (const listener of this.listeners) listener(queue.name, true);
  }

  private undeclare(name: string): void {
    this.byName.delete(name);
    this.storage.undeclare(name);
    for (const listener of this.listeners) listener(name, false);
  }

  private unknown(name: string): UnknownQueueError {
    return new UnknownQueueError(
      `Queue ${show(name)} is not declared (declared: ${showList([...this.byName.keys()], show)}). ` +
        'Give it a @QueueConsumer, or name it in forRoot({ queues }) or forFeature({ queues }).',
    );
  }

  private reconfigure(name: string, change: Partial<Pick<Queue, 'own' | 'concurrency'>>): void {
    const queue = this.find(name);
    const settings = this.settingsOf(name, { ...queue, ...change });
    queue.backend.configure(settings);
    Object.assign(queue, change, { settings });
  }

  private settingsOf(name: string, { own, concurrency }: Pick<Queue, 'own' | 'concurrency'>): QueueSettings {
    const { queues } = this.options;
    const configured = Object.hasOwn(queues, name) ? queues[name] : {};
    const settings = resolveSettings(`Queue ${show(name)}:`, this.options, [
      own,
      configured,
      { concurrency },
    ]);
    // The default does not apply to its own target.
    if (settings.deadLetter === name) settings.deadLetter = configured.deadLetter ?? own.deadLetter;
    if (this.host.phase !== Phase.Booting)
      checkDeadLetters(name, (other) => (other === name ? settings : this.byName.get(other)?.settings));
    return settings;
  }
}
