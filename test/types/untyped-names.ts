// Compiled by compile.spec.ts. Until the interfaces are extended, any name and payload will do.
import type { MqService, PubSubService, QueueMessage, TopicMessage } from 'nestjs-tiny-mq';

export async function calls(mq: MqService, topics: PubSubService, name: string) {
  await mq.publish(name, 1);
  await mq.publishMany('q', [{ data: 1 }, { data: 2, priority: 1 }]);
  mq.consume('q', (message: QueueMessage<number>) => message.data.toFixed(), 4);
  mq.consume<number>('q', ({ data }) => data.toFixed());
  mq.consume<number>('q', (messages) => messages[0].fail(1), { batch: { size: 2, waitMs: 0 } });
  (await mq.list<number>('q', 'dead'))[0].data.toFixed();
  topics.subscribe([name, 't'], (message: TopicMessage<number>) => message.data.toFixed(), { durable: 'd' });
  for await (const { data } of topics.subscribe<number>('t')) data.toFixed();
  // @ts-expect-error a payload is unknown, not any
  mq.consume('q', ({ data }) => data.field);
  // @ts-expect-error a queue option on a live subscription
  topics.subscribe('t', () => {}, { attempts: 3 });
}
