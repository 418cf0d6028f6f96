import type { Host } from '../backend/backend.js';
import { Pool } from '../backend/pool.js';
import { show, showList } from '../common/describe.js';
import { ConfigurationError } from '../common/errors.js';
import type { Consumer, QueueOptions } from '../types/queue.js';
import { toScheduleDraft } from './admin.js';
import type { MiddlewareChain } from './middleware.js';
import type { QueuesOptions } from './queue-options.js';
import type { Queues } from './queues.js';
import { Aborts } from './run.js';
import { type Handler, QueueWorker } from './worker.js';

/** Gives each queue's handler a worker, and hands that to the backend once the queue is started. */
export class Consumers {
  readonly aborts = new Aborts();
  private readonly pools = new Map<string | undefined, Pool>();
  /** How to start each consumer that is not started yet, by queue. */
  private readonly waiting = new Map<string, () => Promise<void>>();
  private started: ReadonlySet<string> | 'all' = new Set();

  constructor(
    private readonly host: Host,
    private readonly queues: Queues,
    pools: QueuesOptions['pools'],
    private readonly middleware: MiddlewareChain,
    /** What must be stored before an outcome may be. */
    private readonly barrier: () => Promise<void> | undefined,
  ) {
    for (const [name, size] of Object.entries(pools)) this.pools.set(name, new Pool(size));
  }

  add(name: string, handler: Handler, own: QueueOptions): Consumer {
    const { reporter } = this.host;
    this.queues.declare(name, own);
    const queue = this.queues.find(name);
    const { backend, settings, worker: rival } = queue;
    if (rival) {
      throw new ConfigurationError(
        `${rival.label} and ${handler.label} both consume queue ${show(name)}. A queue has one consumer: ` +
          'raise its concurrency, or use a topic to reach several handlers.',
      );
    }
    const schedule = settings.schedule && toScheduleDraft(settings.schedule, this.queues.storage);
    const [wrapped, pool] = [this.middleware.wrap(handler, name), this.pools.get(settings.pool)];
    const worker = new QueueWorker(queue, wrapped, pool, this.aborts, this.host, this.barrier);
    queue.worker = worker;

    let detach: (() => Promise<void>) | undefined;
    let stopped: Promise<void> | undefined;
    const start = (): Promise<void> => {
      this.waiting.delete(name);
      const declared = backend.declareSchedule(schedule).catch((error) => {
        reporter.fault(`The schedule of queue ${show(name)} could not be updated`, error, { queue: name });
      });
      detach = backend.consume(worker);
      return declared;
    };
    if (this.isStarted(name)) void start();
    else this.waiting.set(name, start);
    return {
      stop: () => {
        if (queue.worker === worker) {
          queue.worker = undefined;
          this.waiting.delete(name);
        }
        return (stopped ??= detach?.() ?? Promise.resolve());
      },
    };
  }

  /** Starts the consumers of these queues, or of all, and those that come later too. */
  async start(names?: readonly string[]): Promise<void> {
    const unknown = names?.find((name) => !this.queues.declared.has(name));
    if (unknown !== undefined) {
      const declared = showList([...this.queues.declared.keys()].map(show));
      throw new ConfigurationError(
        `autoStart names the queue ${show(unknown)}, which is not declared (declared: ${declared}).`,
      );
    }
    this.started = names ? new Set(names) : 'all';
    await Promise.all([...this.waiting].flatMap(([name, start]) => (this.isStarted(name) ? start() : [])));
  }

  isStarted(name: string): boolean {
    return this.started === 'all' || this.started.has(name);
  }
}
