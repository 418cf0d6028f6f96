import { decode, encode } from '../../common/codec/codec.js';
import type { MessageHeaders } from '../../types/queue.js';
import type { QueueSettings, Receive, TopicBus } from '../backend.js';
import type { Meta } from '../message.js';
import { parsed, toJobDraft, toKeyName } from './protocol.js';
import { boundOf, type Capacity } from './queue/capacity.js';
import type { ScriptClient } from './script/client.js';
import type { Binding } from './script/operations.js';

export function segmentsOf(text: string): string[] {
  return toKeyName(text).split('.');
}

/** Feeds the durable subscriptions of all instances and tells their live ones, in one atomic operation. */
export class RedisTopics implements TopicBus {
  private readonly bound = new Map<string, Binding>();
  /** Each publish carries these along until Redis has them, so none can overtake one that failed. */
  private readonly unconfirmed = new Map<string, Binding>();

  constructor(
    private readonly client: ScriptClient,
    private readonly capacity: Capacity,
    private readonly receive: Receive,
    private readonly settingsOf: (queue: string) => QueueSettings,
  ) {
    client.events.on('topic', (notice) => {
      if (notice.from === client.instance) return;
      const { topic, headers } = parsed<Meta>(notice.meta)!;
      void receive(topic!, decode(notice.data), headers && Object.freeze(headers), notice.at, true);
    });
    const restore = (): void => this.change(...this.bound.values());
    client.events.on('dataLost', restore).on('up', restore);
  }

  async publish(topic: string, data: unknown, headers: MessageHeaders | undefined): Promise<unknown> {
    const { client } = this;
    const payload = encode(data, client.host.maxPayloadBytes);
    const op = {
      op: 'topic',
      segments: segmentsOf(topic),
      draft: toJobDraft({ payload, meta: { headers, topic } }),
    } as const;
    const answer = await this.capacity.publish<'topic'>(() => ({
      ...op,
      changes: [...this.unconfirmed.values()],
      unstored: client.host.guest ? [...this.bound.values()] : undefined,
    }));
    // Not by way of the notice, so that the publisher can wait for room, and nothing is missed here.
    return this.receive(topic, decode(payload), headers, answer);
  }

  bind(name: string, patterns: readonly string[]): void {
    const change = {
      queue: toKeyName(name),
      binding: JSON.stringify({ patterns: patterns.map(segmentsOf), ...boundOf(this.settingsOf(name)) }),
    };
    this.bound.set(name, change);
    this.change(change);
  }

  unbind(name: string): void {
    this.bound.delete(name);
    this.change({ queue: toKeyName(name) });
  }

  /** Resolves once Redis has every binding so far. */
  stored(): Promise<void> {
    return this.client.call({ op: 'bind', changes: [...this.unconfirmed.values()] });
  }

  private change(...changes: Binding[]): void {
    if (changes.length === 0 || this.client.host.guest) return;
    for (const change of changes) this.unconfirmed.set(change.queue, change);
    const confirm = (): void => {
      for (const change of changes) {
        if (this.unconfirmed.get(change.queue) === change) this.unconfirmed.delete(change.queue);
      }
    };
    this.client
      .callWithRetry({ op: 'bind', changes })
      .then(confirm, (error) => this.client.report('Could not store a durable subscription', error));
  }
}
