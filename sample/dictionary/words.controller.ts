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
import { InjectSet, MqService, PersistentSet, PubSubService } from 'nestjs-tiny-mq';
import { map, type Observable } from 'rxjs';
import { isCommon } from '../wordnet/english.js';
import { type Entry, LookupDto } from './messages.js';

/** Single words, for curl, and the outage. */
@Controller()
export class WordsController {
  constructor(
    @InjectSet('invalid-words') private readonly invalidWords: PersistentSet,
    @InjectSet('faults') private readonly faults: PersistentSet,
    private readonly topics: PubSubService,
    private readonly mq: MqService,
  ) {}

  /** 200 with the definitions, 404 for a word known to be invalid, or 202 while it is looked up. */
  @Get('words/:word')
  async word(
    @Param(new ValidationPipe({ transform: true })) { word }: LookupDto,
    @Res({ passthrough: true }) response: { status(code: number): unknown },
  ): Promise<Entry | { word: string; id: string }> {
    if (isCommon(word)) return { word, definitions: [] };
    const entry = (await this.mq.get('lookup', { dedupeKey: word }))?.result as Entry | undefined;
    if (entry?.definitions.length) return entry;
    if (entry || this.invalidWords.has(word))
      throw new NotFoundException(`"${word}" is not in the dictionary.`);

    const { id } = await this.mq.publish('lookup', { word }, { dedupeKey: word, group: 'curl' });
    response.status(HttpStatus.ACCEPTED);
    return { word, id };
  }

  @Sse('events')
  events(): Observable<MessageEvent> {
    return this.topics.observe('word.*').pipe(map(({ topic, data }) => ({ type: topic, data })));
  }

  @Get('outage')
  outage(): { down: boolean } {
    return { down: this.faults.has('outage') };
  }

  /** Makes lookups fail, to show retries and dead messages. */
  @Put('outage')
  async setOutage(@Body('down', ParseBoolPipe) down: boolean): Promise<{ down: boolean }> {
    this.faults[down ? 'add' : 'delete']('outage');
    await this.faults.flush();
    return { down };
  }
}
