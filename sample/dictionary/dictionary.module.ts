import { Module } from '@nestjs/common';
import { DictionaryController } from './dictionary.controller.js';
import { DictionaryService } from './dictionary.service.js';
import { LOOKUP_DELAY_MS, WordnetService } from './wordnet.service.js';

function lookupDelayMs(): number {
  const given = process.env.LOOKUP_DELAY_MS || '800';
  if (/^\d{1,9}$/.test(given)) return Number(given);
  throw new Error(`LOOKUP_DELAY_MS is ${JSON.stringify(given)}; it must be whole milliseconds, such as 800.`);
}

@Module({
  controllers: [DictionaryController],
  providers: [DictionaryService, WordnetService, { provide: LOOKUP_DELAY_MS, useFactory: lookupDelayMs }],
})
export class DictionaryModule {}
