import { Injectable, Module } from '@nestjs/common';
import { PersistentSetService, QueueConsumer, type QueueMessage, TinyMqModule } from 'nestjs-tiny-mq';

declare module 'nestjs-tiny-mq' {
  interface TinyMqQueues {
    greet: { name: string };
  }
}

@Injectable()
class Greeter {
  constructor(private readonly greeted: PersistentSetService) {}

  @QueueConsumer('greet')
  greet({ data }: QueueMessage<{ name: string }>): string {
    return `${this.greeted.add(data.name) ? 'Hello' : 'Hello again'}, ${data.name}`;
  }
}

@Module({ imports: [TinyMqModule.forRoot()], providers: [Greeter] })
export class AppModule {}
