import { decode, encode } from '../../common/codec/codec.js';
import type { MessageHeaders } from '../../types/queue.js';
import type { Receive, TopicBus } from '../backend.js';
import type { Meta } from '../message.js';
import type { Declarations } from './declared/declarations.js';
import { parsed, toJobDraft, toKeyName } from './protocol.js';
import { boundOf } from './queue/capacity.js';
import type { Shared } from './queue/queue.js';
import type { ScriptClient } from './script/client.js';

export function segmentsOf(text: string): string[] {
  return toKeyName(text).split('.');
}

/** Feeds the durable subscriptions of all instances and tells their live ones, in one atomic operation. */
export class RedisTopics implements TopicBus {
  constructor(
    private readonly client: ScriptClient,
    private readonly shared: Shared,
    private readonly declarations: Declarations,
    private readonly receive: Receive,
    private readonly isHeard: (topic: string) => boolean,
  ) {
    client.events.on('topic', (notice) => {
      if (notice.from === client.instance) return;
      const { topic, headers } = parsed<Meta>(notice.meta)!;
      if (!isHeard(topic!)) return;
      void receive(topic!, decode(notice.data), headers && Object.freeze(headers), notice.at, true);
    });
  }

  async publish(topic: string, data: unknown, headers: MessageHeaders | undefined): Promise<unknown> {
    const { client, declarations } = this;
    const payload = encode(data, client.host.maxPayloadBytes);
    const op = {
      op: 'topic',
      segments: segmentsOf(topic),
      draft: toJobDraft({ payload, meta: { headers, topic } }),
    } as const;
    const answer = await this.shared.capacity.publish<'topic'>(() => ({
      ...op,
      changes: declarations.changes,
      unstored: client.host.guest ? declarations.subscriptions : undefined,
    }));
    // Not by way of the notice, so that the publisher can wait for room, and nothing is missed here.
    return this.isHeard(topic) ? this.receive(topic, decode(payload), headers, answer) : undefined;
  }

  bind(name: string, patterns: readonly string[]): void {
    const { key, settings } = this.shared.queueOf(name);
    const claim = { patterns: [...new Set(patterns)].map(segmentsOf), ...boundOf(settings) };
    this.declarations.set(key, JSON.stringify(claim));
  }

  unbind(name: string): void {
    this.declarations.set(toKeyName(name));
  }
}
