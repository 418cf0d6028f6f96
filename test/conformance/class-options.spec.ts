import { describe, expect, it } from '@jest/globals';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Test } from '@nestjs/testing';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { fileBackend, memoryBackend, MqService, TinyMqModule, type TinyMqOptions } from '../../lib/index.js';
import { cleanUp, tempDir } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

/** An instance of a class that has a getter for each of these, and one that is no option. */
function ofClass<T extends object>(values: T): T {
  class Config {
    get unrelated() {
      throw new Error('Not an option');
    }
  }
  for (const [key, value] of Object.entries(values))
    Object.defineProperty(Config.prototype, key, { get: () => value });
  return new Config() as T;
}

async function bootWith(options: TinyMqOptions) {
  const imports = [TinyMqModule.forRootAsync({ useFactory: () => options })];
  const app = await Test.createTestingModule({ imports }).compile();
  cleanUp(() => app.close());
  return (await app.init()).get(MqService);
}

describe("the getters of a class, as the module's options", () => {
  it('are used at every depth', async () => {
    const dir = tempDir();
    const queues = { q: ofClass({ maxSize: 1 }) };
    const queueDefaults = ofClass({ whenFull: 'reject' as const });
    const mq = await bootWith(ofClass({ backend: fileBackend(ofClass({ dir })), queues, queueDefaults }));
    await mq.publish('q', 1);
    await expect(mq.publish('q', 2)).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    expect(existsSync(join(dir, 'log'))).toBe(true);
  });

  it.each([
    ['autoStart is "no"', { autoStart: 'no' }],
    ['shutdown.drainMs is -1', { shutdown: ofClass({ drainMs: -1 }) }],
    ['sets.flushIntervalMs is -1', { sets: ofClass({ flushIntervalMs: -1 }) }],
    ['backoff.jitter is 2', { queues: { q: ofClass({ backoff: ofClass({ jitter: 2 }) }) } }],
    ['copy is 1', { backend: memoryBackend(ofClass({ copy: 1 as never })) }],
    ['url must be', { backend: redisBackend(ofClass({ url: 'nowhere' })) }],
  ])('are checked: %s', async (message, options) => {
    const given = Object.assign(ofClass(options), 'backend' in options ? {} : { backend: memoryBackend() });
    await expect(bootWith(given as never)).rejects.toThrow(message);
  });
});

eachBackend("the getters of a class, as a queue's options", ({ boot }) => {
  it('are used by a consumer and by a durable subscription', async () => {
    const { mq, topics, eventsOf } = await boot();
    const rateLimit = ofClass({ max: 2, perMs: HOUR });
    mq.consume('q', () => {}, ofClass({ rateLimit }));
    topics.subscribe('t', () => {}, ofClass({ durable: 'audit', rateLimit }));
    await mq.publishMany('q', items(3));
    for (const data of [1, 2, 3]) await topics.publish('t', data);
    await mq.idle();
    expect(eventsOf('completed')).toHaveLength(4);
  });

  it('may be a method, which keeps its object', async () => {
    class Options {
      readonly #delayMs = HOUR;
      backoff() {
        return this.#delayMs;
      }
    }
    const { mq, seen, eventsOf } = await boot();
    mq.consume('q', () => Promise.reject(new Error('Again')), new Options());
    await mq.publish('q', 1);
    await seen('retrying');
    expect(eventsOf('retrying')).toMatchObject([{ delayMs: HOUR }]);
  });
});
