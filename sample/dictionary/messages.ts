import { Transform } from 'class-transformer';
import { Length } from 'class-validator';
import { normalize } from '../wordnet/english.js';
import type { Definition } from '../wordnet/wordnet.js';

export class LookupDto {
  @Transform(({ value }) => (typeof value === 'string' ? normalize(value).trim() : value))
  @Length(1, 80, { message: 'word must be text of 1 to 80 characters' })
  word!: string;
}

export interface Entry {
  word: string;
  definitions: Definition[];
}

// With these, a wrong name or payload fails to compile.
declare module 'nestjs-tiny-mq' {
  interface TinyMqQueues {
    text: { excerpt: string; words: string[] };
    lookup: LookupDto;
    'retry-dead': undefined;
  }
  interface TinyMqTopics {
    'word.found': Entry;
    'word.invalid': { word: string };
    'word.failed': { word: string; willRetry: boolean };
  }
}
