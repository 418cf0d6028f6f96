import { BadRequestException, Body, Controller, Delete, Get, HttpCode, Param, Post } from '@nestjs/common';
import {
  InjectSet,
  type MessageInfo,
  MqService,
  PersistentSet,
  type PublishResult,
  type TinyMqQueues,
} from 'nestjs-tiny-mq';
import { isString } from 'class-validator';
import { createHash } from 'node:crypto';
import { isCommon, wordsOf } from '../wordnet/english.js';
import type { Entry } from './messages.js';
import { WordnetService } from './wordnet.service.js';

const shorten = (text: string, max: number): string =>
  [...text].slice(0, max).join('') + ([...text][max] ? '…' : '');

// The dashboard can give a message any data.
const isWordList = (words: unknown): boolean =>
  Array.isArray(words) && words.length > 0 && words.every(isString);

function refuse(reason: string): never {
  throw new BadRequestException(reason);
}

const shortName = {
  transform: (name: string) => (name.length > 40 ? refuse('A name can have 40 characters.') : name),
};

/** What the page calls. Each browser makes up a name, which is its group. Yours would come from a login. */
@Controller('browsers/:group')
export class TextsController {
  constructor(
    @InjectSet('invalid-words') private readonly invalidWords: PersistentSet,
    private readonly wordnet: WordnetService,
    private readonly mq: MqService,
  ) {}

  /** A text is one message, and its words are that message's parts. */
  @Post('texts')
  @HttpCode(202)
  submit(@Param('group', shortName) group: string, @Body('text') text: unknown): Promise<PublishResult> {
    if (typeof text !== 'string' || text.length > 10_000) refuse('Give a text of at most 10,000 characters.');
    const words = wordsOf(text);
    if (words.length < 1 || words.length > 200) refuse(`Give 1 to 200 different words, not ${words.length}.`);
    const long = words.find((word) => word.length > 80);
    if (long) refuse(`“${shorten(long, 20)}” is too long: a word can have 80 characters.`);

    const parts = words
      .filter((word) => !isCommon(word) && !this.invalidWords.has(word))
      .map((word) => ({ queue: 'lookup' as const, data: { word }, group }));
    // The page sends again when it gets no answer, so the same text may come twice.
    const dedupeKey = createHash('sha256').update(`${group} ${text}`).digest('base64url');
    return this.mq.publish('text', { excerpt: shorten(text, 70), words }, { group, dedupeKey, parts });
  }

  @Delete('texts/:id')
  cancel(@Param('id') id: string): Promise<boolean> {
    return this.mq.cancel('text', id);
  }

  @Post('texts/:id/retry')
  retry(@Param('id') id: string): Promise<number> {
    return this.mq.retryDead('text', id);
  }

  /** All that the page shows. It is read from the queues, so it is right after a restart and on any instance. */
  @Get()
  async state(@Param('group', shortName) group: string): Promise<object> {
    const texts = (await this.messages('text', group)).filter(({ data }) => isWordList(data?.words));
    const lookups = new Map(
      (await this.messages('lookup', group)).map((part) => [`${part.parent?.id} ${part.data?.word}`, part]),
    );
    const { paused, heldUntil } = await this.mq.stats('lookup', { group });
    return {
      paused: paused || (await this.mq.stats('text', { group })).paused,
      heldUntil,
      quota: this.wordnet.quota,
      down: this.wordnet.faults.has('outage'),
      invalidWords: this.invalidWords.size,
      texts: texts.map(({ id, state, parts, data }) => ({
        id,
        state,
        parts,
        excerpt: data.excerpt,
        words: data.words.map((word) => ({ word, ...this.outcome(word, lookups.get(`${id} ${word}`)) })),
      })),
    };
  }

  private outcome(word: string, lookup?: MessageInfo): { state: string; definitions?: Entry['definitions'] } {
    if (isCommon(word)) return { state: 'common' };
    if (!lookup) return { state: this.invalidWords.has(word) ? 'remembered' : 'removed' };
    if (lookup.state !== 'completed') return { state: lookup.state };
    const { definitions } = lookup.result as Entry;
    return { state: definitions.length > 0 ? 'defined' : 'invalid', definitions: definitions.slice(0, 3) };
  }

  /** Oldest first. Some states are read twice, so as not to miss a message that moves between two reads. */
  private async messages<Q extends 'text' | 'lookup'>(
    queue: Q,
    group: string,
  ): Promise<MessageInfo<TinyMqQueues[Q]>[]> {
    const found = new Map<string, MessageInfo<TinyMqQueues[Q]>>();
    for (const state of [
      'dead',
      'delayed',
      'ready',
      'running',
      'delayed',
      'ready',
      'completed',
      'dead',
    ] as const) {
      for (const message of await this.mq.list(queue, state, { limit: 10_000 })) {
        if (message.group === group) found.set(message.id, message as MessageInfo<TinyMqQueues[Q]>);
      }
    }
    return [...found.values()].sort((a, b) => a.publishedAt - b.publishedAt);
  }
}
