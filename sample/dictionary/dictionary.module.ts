import { Module } from '@nestjs/common';
import { TinyMqModule } from 'nestjs-tiny-mq';
import { DictionaryService } from './dictionary.service.js';
import { TextsController } from './texts.controller.js';
import { WordnetService } from './wordnet.service.js';
import { WordsController } from './words.controller.js';

@Module({
  imports: [TinyMqModule.forFeature({ sets: ['invalid-words', 'faults'] })],
  controllers: [TextsController, WordsController],
  providers: [DictionaryService, WordnetService],
})
export class DictionaryModule {}
