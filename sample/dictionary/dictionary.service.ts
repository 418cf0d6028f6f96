import { Injectable, Logger, ValidationPipe } from '@nestjs/common';
import {
  CurrentMessage,
  InjectSet,
  MessageData,
  MqService,
  PersistentSet,
  PubSubService,
  QueueConsumer,
  type QueueMessage,
  RetryLater,
  Subscribe,
  type TopicMessage,
} from 'nestjs-tiny-mq';
import { type Entry, LookupDto } from './messages.js';
import { TooManyRequests, WordnetService } from './wordnet.service.js';

const ATTEMPTS = 3;

@Injectable()
export class DictionaryService {
  private readonly logger = new Logger('Dictionary');

  constructor(
    @InjectSet('invalid-words') private readonly invalidWords: PersistentSet,
    private readonly wordnet: WordnetService,
    private readonly topics: PubSubService,
    private readonly mq: MqService,
  ) {}

  @QueueConsumer('lookup', {
    totalConcurrency: 4,
    perGroup: { concurrency: 3 }, // A rateLimit here would avoid the 429, which the page wants to show.
    attempts: ATTEMPTS,
    backoff: { delayMs: 500 },
    maxCompleted: 2000, // The page reads the results from here. Yours would go to your database.
  })
  async lookUp(
    @MessageData(new ValidationPipe({ transform: true })) { word }: LookupDto,
    @CurrentMessage() { group, attempt, signal }: QueueMessage,
  ): Promise<Entry> {
    const definitions = await this.wordnet.define(word, group, signal).catch(async (cause: unknown) => {
      if (cause instanceof TooManyRequests)
        throw new RetryLater(cause.retryAfterMs, { wholeGroup: true, cause });
      if (!signal.aborted) await this.topics.publish('word.failed', { word, willRetry: attempt < ATTEMPTS });
      throw cause;
    });

    if (definitions.length > 0) {
      await this.topics.publish('word.found', { word, definitions });
    } else {
      this.invalidWords.add(word);
      await this.topics.publish('word.invalid', { word });
    }
    return { word, definitions };
  }

  /** Runs when the last of the text's parts has completed. */
  @QueueConsumer('text', { maxCompleted: 20, maxDead: 20 })
  finish({ id }: QueueMessage): void {
    this.logger.log(`text ${id} is done`);
  }

  /** Gives the words that an outage left dead another chance, and with them their texts. */
  @QueueConsumer('retry-dead', { schedule: { cron: '@every 10m' } })
  retryDead(): Promise<number> {
    return this.mq.retryDead('lookup');
  }

  /** On Redis this runs on every instance. */
  @Subscribe('word.*')
  onWord({ topic, data }: TopicMessage<{ word: string }>): void {
    this.logger.log(`${topic} ${JSON.stringify(data.word)}`);
  }
}
