import { describe, expect, it } from '@jest/globals';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { cleanUp, until } from '../support/app.js';
import { describeWith } from '../support/programs.js';
import { redisProgram, RedisServer } from '../support/redis-server.js';
import { startSample } from './sample-process.js';

const WORDS = ['apple', 'brook', 'cloud', 'drum', 'ember', 'fern'];
const found = WORDS.map((word) => `word.found "${word}"`);

describe('the sample, as a process', () => {
  it('finishes waiting lookups after SIGKILL, and still knows its invalid words', async () => {
    const first = await startSample();
    expect(await first.status('qeueu')).toBe(202);
    await until(async () => (await first.status('qeueu')) === 404);
    await first.stop('SIGKILL');

    const slow = await startSample({ LOOKUP_DELAY_MS: '600000' }, first.cwd);
    for (const word of WORDS) expect(await slow.status(word)).toBe(202);
    await slow.stop('SIGKILL');

    const restarted = await startSample({}, first.cwd);
    expect(await restarted.status('qeueu')).toBe(404);
    await restarted.logged(...found);
    for (const word of WORDS) await until(async () => (await restarted.status(word)) === 200);
  }, 60_000);

  it('drains on Ctrl-C while a browser holds the event stream and a spare connection', async () => {
    const sample = await startSample({ LOOKUP_DELAY_MS: '500' });
    expect(sample.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
    const spare = connect(Number(new URL(sample.url).port), '127.0.0.1').on('error', () => {});
    cleanUp(() => spare.destroy());
    const stream = (await fetch(`${sample.url}/events`)).text();
    await Promise.all([...WORDS, 'qeueu'].map(sample.status));

    expect(await sample.stop('SIGINT')).toEqual([null, 'SIGINT']);
    for (const line of found) expect(sample.output()).toContain(line);
    expect((await stream).match(/^event: word\.found$/gm)).toHaveLength(WORDS.length);
    expect(readFileSync(join(sample.cwd, '.tinymq/sets/invalid-words.txt'), 'utf8')).toBe('qeueu\n');
  });

  it('names a setting that it cannot use', async () => {
    await expect(startSample({ LOOKUP_DELAY_MS: 'soon' })).rejects.toThrow('LOOKUP_DELAY_MS is "soon"');
  });
});

describeWith(redisProgram, 'the sample, with REDIS_URL', () => {
  it('shares its words and its outage between two instances, and writes no files', async () => {
    const redis = await RedisServer.start();
    cleanUp(() => redis.remove());
    const [one, other] = await Promise.all([1, 2].map(() => startSample({ REDIS_URL: redis.url })));
    for (const word of [...WORDS, 'qeueu']) expect(await one.status(word)).toBe(202);

    await other.logged(...found, 'word.invalid "qeueu"');
    for (const word of WORDS) await until(async () => (await other.status(word)) === 200);
    const outage = { method: 'PUT', headers: { 'content-type': 'application/json' }, body: '{"down":true}' };
    await fetch(`${one.url}/outage`, outage);
    await until(async () => (await (await fetch(`${other.url}/outage`)).json()).down);
    expect(await one.stop('SIGINT')).toEqual([null, 'SIGINT']);
    await until(async () => (await other.status('qeueu')) === 404);
    expect(readdirSync(one.cwd)).toEqual([]);
  }, 60_000);
});
