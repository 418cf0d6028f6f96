import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { MqService, TinyMqModule } from 'nestjs-tiny-mq';
import { createTestKit, type TestKit } from 'nestjs-tiny-mq/testing';
import { DictionaryModule } from '../../sample/dictionary/dictionary.module.js';
import { WordnetService } from '../../sample/dictionary/wordnet.service.js';

describe('the dictionary, under the test kit', () => {
  let kit: TestKit;
  let app: INestApplication;

  async function call(method: string, path: string, body?: object) {
    const request = { method, headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const response = await fetch(`${await app.getUrl()}/${path}`, request);
    return { status: response.status, body: await response.json() };
  }
  const get = (word: string) => call('GET', `words/${encodeURIComponent(word)}`);
  const submit = (text: unknown, browser = 'ada') => call('POST', `browsers/${browser}/texts`, { text });
  const state = async (browser = 'ada') => (await call('GET', `browsers/${browser}`)).body;
  const wordStates = async (browser = 'ada') =>
    (await state(browser)).texts.at(-1).words.map((word) => word.state);
  const nonsense = (count: number) => Array.from({ length: count }, (_, i) => `zz${i}`).join(' ');

  beforeEach(async () => {
    kit = createTestKit({ autoStart: false });
    const builder = Test.createTestingModule({ imports: [TinyMqModule.forRoot(), DictionaryModule] });
    app = (await kit.apply(builder).compile()).createNestApplication({ logger: false });
    await app.listen(0, '127.0.0.1');
    app.get(WordnetService).delayMs = 0;
  });
  afterEach(() => app.close());

  it('makes a text one message, however often it is sent, with its words as parts', async () => {
    await submit('The otter, the qeueu.');
    await submit('The otter, the qeueu.');
    expect(kit.published('text')).toHaveLength(1);
    expect(kit.published('lookup')).toEqual([{ word: 'otter' }, { word: 'qeueu' }]);
    expect(await wordStates()).toEqual(['common', 'ready', 'ready']);

    await kit.drain();
    expect((await state()).texts).toMatchObject([{ state: 'completed', parts: { total: 2, completed: 2 } }]);
    expect(await wordStates()).toEqual(['common', 'defined', 'invalid']);
  });

  it.each(['text', 'lookup'] as const)('tells the page that the queue %s is paused', async (queue) => {
    expect(await state()).toMatchObject({ paused: false });
    await app.get(MqService).pause(queue);
    expect(await state()).toMatchObject({ paused: true });
  });

  it('does not look an invalid word up again', async () => {
    await submit('qeueu');
    await kit.drain();
    await submit('Qeueu!', 'bob');
    expect(await wordStates('bob')).toEqual(['remembered']);
    expect((await get('qeueu')).status).toBe(404);
    expect(kit.published('lookup')).toHaveLength(1);
  });

  it("cancels a text's words with it", async () => {
    const { body } = await submit('otter badger');
    await call('DELETE', `browsers/ada/texts/${body.id}`);
    await kit.drain();
    expect([(await state()).texts, kit.published('word.found')]).toEqual([[], []]);
  });

  it("does not keep one browser's word behind another's text", async () => {
    await submit(nonsense(20));
    await submit('qeueu', 'bob');
    await kit.drain();
    expect(kit.published('word.invalid').slice(0, 4)).toContainEqual({ word: 'qeueu' });
  });

  it('holds only the browser that got a 429, until the time that it names', async () => {
    await app.get(MqService).start();
    await submit(nonsense(30));
    await kit.advance(1);
    await submit('otter', 'bob');
    await kit.advance(1);
    expect(await state()).toMatchObject({
      heldUntil: expect.any(Number),
      texts: [{ parts: { completed: 25 } }],
    });
    expect(await wordStates('bob')).toEqual(['defined']);

    app.get(WordnetService).calls = []; // The dictionary goes by the real clock, which the kit does not move.
    await kit.advance(5000);
    expect(kit.published('word.invalid')).toHaveLength(25);
    await kit.advance(10_000);
    expect((await state()).texts).toMatchObject([{ state: 'completed' }]);
    expect(kit.published('word.failed')).toEqual([]);
  });

  it('gives a long text its 429 also when an earlier word stops counting halfway', async () => {
    const wordnet = app.get(WordnetService);
    const now = jest.spyOn(Date, 'now');
    const lookUp = async (at: number, count: number) => {
      now.mockReturnValue(at);
      for (let i = 0; i < count; i++) await wordnet.define('otter', 'ada', new AbortController().signal);
    };
    try {
      await lookUp(0, 1);
      await lookUp(12_000, 15);
      await lookUp(16_000, 10);
      await expect(lookUp(17_000, 1)).rejects.toMatchObject({ retryAfterMs: 14_000 });
      await lookUp(31_000, 25);
    } finally {
      now.mockRestore();
    }
  });

  it('gives up during an outage without calling the word invalid, and tries again later', async () => {
    await call('PUT', 'outage', { down: true });
    await submit('queue');
    await expect(kit.drain()).rejects.toThrow('The dictionary is down');
    expect(kit.published('word.failed').map(({ willRetry }) => willRetry)).toEqual([true, true, false]);
    expect(await wordStates()).toEqual(['dead']);

    await call('PUT', 'outage', { down: false });
    await kit.advance(10 * 60_000);
    expect((await state()).texts).toMatchObject([{ state: 'completed', words: [{ state: 'defined' }] }]);
  });

  it.each([
    ['no text', 7, 'Give a text of at most 10,000 characters.'],
    ['a long text', 'a '.repeat(5001), 'Give a text of at most 10,000 characters.'],
    ['no words', '?! …', 'Give 1 to 200 different words, not 0.'],
    ['many words', nonsense(201), 'Give 1 to 200 different words, not 201.'],
    ['a long word', 'a'.repeat(81), `“${'a'.repeat(20)}…” is too long: a word can have 80 characters.`],
  ])('refuses %s before anything is queued', async (_, text, message) => {
    expect(await submit(text)).toMatchObject({ status: 400, body: { message } });
    expect(kit.published('text')).toEqual([]);
  });

  it('shows the other texts when a message has been given other data', async () => {
    const mq = app.get(MqService);
    await submit('otter');
    for (const data of [null, { words: [] }, { words: [7] }] as never[]) {
      for (const queue of ['text', 'lookup'] as const) await mq.publish(queue, data, { group: 'ada' });
    }
    expect((await state()).texts).toMatchObject([{ excerpt: 'otter' }]);
  });

  it('refuses a browser with an overlong name', async () => {
    expect((await submit('otter', 'a'.repeat(41))).status).toBe(400);
  });

  it('looks a single word up once, however it is asked for, and then defines it', async () => {
    for (const word of ['ice cream', 'ICE CRÉAM', ' ice cream ']) expect((await get(word)).status).toBe(202);
    for (const word of [' ', 'a'.repeat(81)]) expect((await get(word)).status).toBe(400);
    expect(kit.published('lookup')).toEqual([{ word: 'ice cream' }]);

    await kit.drain();
    const { body } = await get('ice cream');
    expect(body.definitions).toMatchObject([
      { partOfSpeech: 'noun', text: expect.stringMatching(/^frozen dessert/) },
    ]);
    expect(kit.published('word.found')).toEqual([body]);
  });

  it('does not retry a message that fails validation', async () => {
    const mq = app.get(MqService);
    await mq.publish('lookup', { word: 7 } as never);
    await expect(kit.drain()).rejects.toThrow('Bad Request');
    expect(await mq.list('lookup', 'dead')).toMatchObject([
      { attempt: 1, error: { message: expect.stringContaining('word must be text') } },
    ]);
  });
});
