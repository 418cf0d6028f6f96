import {
  Body,
  Controller,
  Get,
  HttpStatus,
  type MessageEvent,
  NotFoundException,
  Param,
  ParseBoolPipe,
  Put,
  Res,
  Sse,
  ValidationPipe,
} from '@nestjs/common';
import { MqService, PersistentSetService, PubSubService } from 'nestjs-tiny-mq';
import { map, type Observable } from 'rxjs';
import { DictionaryService } from './dictionary.service.js';
import { type Entry, LookupDto } from './messages.js';
import { WordnetService } from './wordnet.service.js';

@Controller()
export class DictionaryController {
  constructor(
    private readonly mq: MqService,
    private readonly topics: PubSubService,
    private readonly invalidWords: PersistentSetService,
    private readonly dictionary: DictionaryService,
    private readonly wordnet: WordnetService,
  ) {}

  /** 200 with the definitions, 404 for a word known to be invalid, or 202 while it is looked up. */
  @Get('words/:word')
  async word(
    @Param(new ValidationPipe({ transform: true })) { word }: LookupDto,
    @Res({ passthrough: true }) response: { status(code: number): unknown },
  ): Promise<Entry | { word: string; id: string }> {
    const entry = this.dictionary.entries.get(word);
    if (entry) return entry;
    if (this.invalidWords.has(word)) throw new NotFoundException(`"${word}" is not in the dictionary.`);

    const { id } = await this.mq.publish('lookup', { word }, { dedupeKey: word });
    response.status(HttpStatus.ACCEPTED);
    return { word, id };
  }

  @Sse('events')
  events(): Observable<MessageEvent> {
    return this.topics.observe('word.*').pipe(map(({ topic, data }) => ({ type: topic, data })));
  }

  @Get('outage')
  outage(): { down: boolean } {
    return { down: this.wordnet.down };
  }

  /** Makes lookups fail, to show retries and dead messages. */
  @Put('outage')
  setOutage(@Body('down', ParseBoolPipe) down: boolean): { down: boolean } {
    this.wordnet.down = down;
    return { down };
  }
}
