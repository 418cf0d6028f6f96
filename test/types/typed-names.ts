// Compiled by compile.spec.ts, which fails if an expected error does not occur.
// It compiled against release 0.1.0 too, so add to it, but change nothing.
import {
  type BatchMessage,
  CurrentMessage,
  type GroupLimits,
  MessageData,
  type MqService,
  type PubSubService,
  QueueConsumer,
  type QueueMessage,
  RetryLater,
  Subscribe,
  type TopicMessage,
} from 'nestjs-tiny-mq';
import type { TestKit } from 'nestjs-tiny-mq/testing';

declare module 'nestjs-tiny-mq' {
  interface TinyMqQueues {
    lookup: string;
    mail: { to: string };
  }
  interface TinyMqTopics {
    'word.found': { word: string };
    'word.invalid': string;
    'a.b.c': number;
  }
}

class MailDto {
  to!: string;
  describe?(): string;
}

export async function calls(mq: MqService, topics: PubSubService, kit: TestKit, pattern: string) {
  await mq.publish('lookup', 'otter');
  // @ts-expect-error a wrong name
  await mq.publish('lokup', 'otter');
  // @ts-expect-error another queue's payload
  await mq.publish('lookup', { to: 'a' });
  await mq.publish('lookup', 'otter', { parts: [{ queue: 'mail', data: { to: 'a' }, priority: 1 }] });
  // @ts-expect-error another queue's payload in a part
  await mq.publish('lookup', 'otter', { parts: [{ queue: 'mail', data: 'otter' }] });
  // @ts-expect-error a part has no key
  await mq.publish('lookup', 'otter', { parts: [{ queue: 'lookup', data: 'otter', dedupeKey: 'k' }] });
  // @ts-expect-error a wrong payload among many
  await mq.publishMany('mail', [{ data: { to: 'a' } }, { data: 'b' }]);
  // @ts-expect-error a wrong payload
  await mq.request('lookup', 1);
  // @ts-expect-error a wrong payload
  await mq.schedule('lookup', 's', { cron: '* * * * *', data: 1 });
  // @ts-expect-error a wrong name
  await mq.stats('lokup');
  (await mq.request<number>('lookup', 'otter')).toFixed();
  (await mq.get('mail', '1'))?.data.to.trim();
  kit.published('mail')[0].to.trim();
  mq.consume('mail', ({ data }) => data.to);
  mq.consume('mail', (messages) => messages[0].data.to, { batch: { size: 2, waitMs: 0 } });
  // @ts-expect-error a wrong payload
  mq.consume('mail', (message: QueueMessage<number>) => message);

  await topics.publish('word.found', { word: 'otter' });
  // @ts-expect-error a wrong name
  await topics.publish('word.lost', 'otter');
  // @ts-expect-error another topic's payload
  await topics.publish('word.found', 'otter');
  topics.subscribe('a.**', ({ data }) => data.toFixed());
  topics.subscribe(['*.invalid', 'word.invalid.**'], ({ data }) => data.trim());
  topics.subscribe(pattern, ({ data }) => data);
  // @ts-expect-error only one of the matching topics has this field
  topics.observe('word.*').subscribe(({ data }) => data.word);
  // @ts-expect-error a pattern that matches nothing
  topics.subscribe('a.*');
  // @ts-expect-error one of the patterns matches nothing
  topics.subscribe(['word.*', 'nope']);
}

export abstract class Handlers {
  @QueueConsumer('lookup') plain(message: QueueMessage<string>) {
    return message;
  }
  @QueueConsumer('lookup') untyped(message: QueueMessage) {
    return message;
  }
  @QueueConsumer('lookup') none() {}
  @QueueConsumer('lookup') batch(messages: BatchMessage<string>[]) {
    return messages;
  }
  @QueueConsumer('mail') dto(@MessageData() data: MailDto) {
    return data;
  }
  @QueueConsumer('lookup') piped(@MessageData() n: number, @CurrentMessage() message: QueueMessage) {
    return [n, message];
  }
  @Subscribe('word.*') both(message: TopicMessage<string | { word: string }>) {
    return message;
  }

  // @ts-expect-error a wrong name
  @QueueConsumer('lokup') wrongName() {}
  // @ts-expect-error a wrong payload
  @QueueConsumer('lookup') wrongPayload(message: QueueMessage<number>) {
    return message;
  }
  // @ts-expect-error a wrong payload
  @QueueConsumer('lookup') wrongBatch(messages: BatchMessage<number>[]) {
    return messages;
  }
  // @ts-expect-error a wrong payload
  @QueueConsumer('lookup') wrongDto(@MessageData() data: MailDto) {
    return data;
  }
  // @ts-expect-error a pattern that matches nothing
  @Subscribe('wrod.*') wrongPattern() {}
  // @ts-expect-error takes only one of the matching payloads
  @Subscribe('word.*') narrow(message: TopicMessage<string>) {
    return message;
  }
}

export async function limits(mq: MqService) {
  const perGroup: GroupLimits = { concurrency: 4, rateLimit: { max: 100, perMs: 60_000 } };
  mq.consume(
    'lookup',
    ({ group, maxAttempts, postponed }) => {
      // @ts-expect-error a message may have no group
      group.trim();
      throw new RetryLater(1, { wholeGroup: true, cause: [maxAttempts, postponed] });
    },
    { totalConcurrency: 20, perGroup },
  );
  await mq.setGroupLimits('lookup', 'acme', perGroup);
  await mq.setGroupLimits('lookup', 'acme', undefined);
  // @ts-expect-error a wrong name
  await mq.setGroupLimits('lokup', 'acme', perGroup);
  // @ts-expect-error not a limit of a group
  await mq.setGroupLimits('lookup', 'acme', { totalConcurrency: 1 });
  for (const method of ['pause', 'resume', 'purge'] as const) await mq[method]('lookup', { group: 'acme' });
  // @ts-expect-error a group in place of the options
  await mq.purge('lookup', 'acme');
  (await mq.stats('lookup', { group: 'acme' })).heldUntil?.toFixed();
  (await mq.queues())[0].heldUntil?.toFixed();
}
