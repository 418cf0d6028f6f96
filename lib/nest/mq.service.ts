import { Inject, Injectable } from '@nestjs/common';
import type { Observable } from 'rxjs';
import * as check from '../common/check.js';
import { show } from '../common/describe.js';
import { Shared } from '../common/shared-class.js';
import type { Engine } from '../engine/engine.js';
import { groupOf, statsOf } from '../queue/admin.js';
import { toMessageRef } from '../queue/publish-options.js';
import { consumerOptions } from '../queue/queue-options.js';
import type { TinyMqEvent } from '../types/events.js';
import type { QueueData, QueueName } from '../types/names.js';
import type {
  BatchMessage,
  Consumer,
  GroupLimits,
  GroupOptions,
  Health,
  MessageInfo,
  MessageRef,
  MessageState,
  PageOptions,
  PublishItem,
  PublishOptions,
  PublishResult,
  QueueInfo,
  QueueMessage,
  QueueOptions,
  QueueStats,
  ScheduleInfo,
  ScheduleOptions,
  StepMessage,
} from '../types/queue.js';
import { ENGINE } from './tokens.js';

const checkPage = check.shape<PageOptions>({ offset: check.wholeNumber, limit: check.wholeNumber });

/** Publishes to queues, and inspects and controls them. */
@Shared('MqService')
@Injectable()
export class MqService {
  /** What happens to messages in this process. Costs nothing while nobody subscribes. */
  readonly events: Observable<TinyMqEvent>;
  readonly #engine: Engine;

  /** @internal */
  constructor(@Inject(ENGINE) engine: Engine) {
    this.#engine = engine;
    this.events = engine.host.reporter.events.asObservable();
  }

  /** Resolves once the message is stored. */
  publish<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    data: QueueData<Q, T>,
    options?: PublishOptions<string | undefined>,
  ): Promise<PublishResult> {
    // Not `async`, which would add two microtasks to every message.
    try {
      return this.#engine.publisher.publish(queue, data, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Stores all the messages, or none. */
  async publishMany<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    items: readonly PublishItem<QueueData<Q, T>, string | undefined>[],
  ): Promise<PublishResult[]> {
    return this.#engine.publisher.publishMany(queue, items);
  }

  /** Publishes, and resolves with the handler's result or rejects with its final error. */
  async request<Result = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    data: QueueData<Q>,
    options?: PublishOptions<string | undefined>,
  ): Promise<Result> {
    return this.#engine.publisher.request(queue, data, options) as Promise<Result>;
  }

  /** `@QueueConsumer` as a call, before or after the boot. */
  consume<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    handler: (messages: BatchMessage<QueueData<Q, T>>[]) => unknown,
    options: QueueOptions & Required<Pick<QueueOptions, 'batch'>>,
  ): Consumer;
  consume<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    handler: (message: StepMessage<QueueData<Q, T>>) => unknown,
    concurrencyOrOptions?: number | QueueOptions,
  ): Consumer;
  // Last, since a spy takes its types from here, and a test may call the handler with a literal.
  consume<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    handler: (message: QueueMessage<QueueData<Q, T>>) => unknown,
    concurrencyOrOptions?: number | QueueOptions,
  ): Consumer;
  consume(queue: string, call: (argument: never) => unknown, options?: number | QueueOptions): Consumer {
    check.callable(call, 'The handler');
    const label = `consume(${show(queue)}${call.name ? `, ${call.name}` : ''})`;
    return this.#engine.consumers.add(queue, { label, call }, consumerOptions(options, 'consume options'));
  }

  /** Starts the handlers that `autoStart` did not. */
  start(): Promise<void> {
    return this.#engine.start();
  }

  /** Resolves when no queue or subscription handler has work running or able to start. */
  idle(): Promise<void> {
    return this.#engine.idle();
  }

  /** Starts no more of the queue's or the group's messages until `resume`, even after a restart. */
  async pause(queue: QueueName, options?: GroupOptions): Promise<void> {
    return this.#engine.queues.admin(queue).setPaused(true, groupOf(options));
  }

  /** Ends a pause, and the hold of a `RetryLater`. */
  async resume(queue: QueueName, options?: GroupOptions): Promise<void> {
    return this.#engine.queues.admin(queue).setPaused(false, groupOf(options));
  }

  /** Stores limits for one group. What they leave out comes from `perGroup`, and `undefined` takes them back. */
  async setGroupLimits(queue: QueueName, group: string, limits: GroupLimits | undefined): Promise<void> {
    return this.#engine.queues.admin(queue).setGroupLimits(group, limits);
  }

  /** Changes `concurrency` in this process, until the application closes. `totalConcurrency` still caps it. */
  async setConcurrency(queue: QueueName, concurrency: number): Promise<void> {
    this.#engine.queues.setConcurrency(queue, concurrency);
  }

  /** Removes a waiting message, or aborts and removes a running one. Tells whether there was one. */
  async cancel(queue: QueueName, id: MessageRef): Promise<boolean> {
    return this.#engine.queues.admin(queue).cancel(id);
  }

  /** Makes one delayed message ready now, or all, which also ends the queue's hold. Tells how many there were. */
  async promote(queue: QueueName, id?: MessageRef): Promise<number> {
    return this.#engine.queues.admin(queue).promote(id);
  }

  /** Removes the ready and delayed messages, and tells how many there were. */
  async purge(queue: QueueName, options?: GroupOptions): Promise<number> {
    return this.#engine.queues.admin(queue).purge(groupOf(options));
  }

  /** Removes a queue's declaration and all that is stored for it. It must have no consumer here. */
  removeQueue(queue: QueueName | (string & {})): Promise<void> {
    return this.#engine.queues.remove(queue);
  }

  /** Every queue that is declared or stored, sorted by name. */
  queues(): Promise<QueueInfo[]> {
    return this.#engine.status.queueInfos();
  }

  /** Down while storage fails or every slot of a queue is stuck. Never rejects. */
  health(): Promise<Health> {
    return this.#engine.status.health();
  }

  /** How many messages the queue or the group has in each state, and whether it is paused or held. */
  async stats(queue: QueueName, options?: GroupOptions): Promise<QueueStats> {
    return statsOf(await this.#engine.queues.admin(queue).counts(groupOf(options)));
  }

  /** A completed message is found only while `keepCompletedMs` or `maxCompleted` keeps it. */
  async get<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    id: MessageRef,
  ): Promise<MessageInfo<QueueData<Q, T>> | undefined> {
    return this.#engine.queues.admin(queue).get(id) as Promise<MessageInfo<T> | undefined>;
  }

  /** The message now, and at each change of state or progress, until it completes, dies or is removed. */
  watch<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    id: MessageRef,
  ): Observable<MessageInfo<QueueData<Q, T>>> {
    return this.#engine.watch(queue, toMessageRef(id)) as Observable<MessageInfo<T>>;
  }

  /** A page of messages: waiting ones in the order they would start, finished ones oldest first. */
  async list<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    state: MessageState,
    page: PageOptions = {},
  ): Promise<MessageInfo<QueueData<Q, T>>[]> {
    checkPage(page, 'list options');
    const { offset = 0, limit = 100 } = page;
    return this.#engine.queues.admin(queue).list<MessageInfo<T>>(state, offset, limit);
  }

  /** Gives one dead message, or all, a fresh set of attempts. Tells how many there were. */
  async retryDead(queue: QueueName, id?: string): Promise<number> {
    return this.#engine.queues.admin(queue).retryDead(id);
  }

  /** Removes one dead message, or all. Tells how many there were. */
  async removeDead(queue: QueueName, id?: string): Promise<number> {
    return this.#engine.queues.admin(queue).removeFinished('dead', id);
  }

  /** Stores a schedule, in place of any of that name. An identical call changes nothing, so it is safe at every boot. */
  async schedule<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
    name: string,
    options: ScheduleOptions<QueueData<Q, T>>,
  ): Promise<void> {
    return this.#engine.queues.admin(queue).schedule(name, options);
  }

  /** Removes a schedule, and tells whether there was one. */
  async unschedule(queue: QueueName, name: string): Promise<boolean> {
    return this.#engine.queues.admin(queue).unschedule(name);
  }

  /** The queue's schedules, sorted by name. That of its `schedule` option is named `'@declared'`. */
  async schedules<T = unknown, Q extends QueueName = QueueName>(
    queue: Q,
  ): Promise<ScheduleInfo<QueueData<Q, T>>[]> {
    return this.#engine.queues.admin(queue).schedules() as Promise<ScheduleInfo<T>[]>;
  }
}
