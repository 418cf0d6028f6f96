import { describe, expect, it } from '@jest/globals';
import { Injectable, Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { createRequire } from 'node:module';
import * as api from '../../lib/index.js';
import {
  fileBackend,
  InjectSet,
  memoryBackend,
  MqService,
  PersistentSet,
  QueueConsumer,
  TinyMqModule,
  type TinyMqOptionsFactory,
} from '../../lib/index.js';
import { boot, cleanUp, gate, range, tempDir } from '../support/app.js';

describe('options', () => {
  it.each([
    [{ backnd: 1 }, 'has the unknown key "backnd"; allowed are backend, queues'],
    [{ backend: memoryBackend }, 'backend is [Function: memoryBackend]; it must be the result of calling'],
    [
      { backend: fileBackend({ fsync: 'never' as never }) },
      'fsync is "never"; it must be one of "interval", "always"',
    ],
    [{ backend: memoryBackend({ copy: 1 as never }) }, 'copy is 1; it must be true or false'],
    [{ queues: ['mail'] }, 'it must be an object of queue options by name'],
    [
      { queues: { mail: { concurrency: '4' } } },
      'queues["mail"].concurrency is "4"; it must be a whole number',
    ],
    [{ queues: { mail: { rateLimit: { max: 1 } } } }, 'rateLimit.perMs is undefined'],
    [
      { queues: { mail: { whenFull: 'reject' } } },
      'whenFull is "reject"; it must be left out unless maxSize',
    ],
    [
      { queues: { mail: { maxSize: 2, batch: { size: 3, waitMs: 0 } } } },
      'batch.size is 3; it must be at most',
    ],
    [{ queueDefaults: { backoff: { jitter: 2 } } }, 'backoff.jitter is 2; it must be a number from 0 to 1'],
    [{ queueDefaults: { backoff: 100 } }, 'backoff is 100; it must be { delayMs'],
    [{ shutdown: { drainMs: NaN } }, 'shutdown.drainMs is NaN'],
    [{ sets: { flushIntervalMs: -1 } }, 'flushIntervalMs is -1'],
    [{ autoStart: 'false' }, 'autoStart is "false"'],
    [{ maxPayloadBytes: 0 }, 'maxPayloadBytes is 0'],
  ])('refuses %j at boot', async (options, message) => {
    await expect(boot(options as never)).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining(message),
    });
  });

  it('lays `queues` over the decorator, and the decorator over `queueDefaults`', async () => {
    const release = gate();
    @Injectable()
    class Consumers {
      @QueueConsumer('defaulted')
      @QueueConsumer('decorated', 3)
      @QueueConsumer('configured', 3)
      handle() {
        return release.opened;
      }
    }
    const options = { queueDefaults: { concurrency: 2 }, queues: { configured: { concurrency: 4 } } };
    const { mq } = await boot(options, { providers: [Consumers] });
    const running = [];
    for (const queue of ['defaulted', 'decorated', 'configured']) {
      await Promise.all(range(9).map((i) => mq.publish(queue, i)));
      running.push((await mq.stats(queue)).running);
    }
    release.open();
    expect(running).toEqual([2, 3, 4]);
  });
});

describe('the module', () => {
  @Injectable()
  class Config implements TinyMqOptionsFactory {
    async createTinyMqOptions() {
      return { backend: memoryBackend(), queues: { configured: {} } };
    }
  }
  @Module({ providers: [Config], exports: [Config] })
  class ConfigModule {}

  it.each([
    {
      imports: [ConfigModule],
      inject: [Config],
      useFactory: (config: Config) => config.createTinyMqOptions(),
    },
    { useClass: Config },
    { imports: [ConfigModule], useExisting: Config },
  ])('takes its options from forRootAsync (%#)', async (options) => {
    const { mq } = await boot(null, { imports: [TinyMqModule.forRootAsync(options)] });
    expect(await mq.publish('configured', 1)).toEqual({ id: '1', duplicate: false });
  });

  it('refuses forRootAsync without exactly one source, and forFeature with a bad name', () => {
    expect(() => TinyMqModule.forRootAsync({})).toThrow('exactly one of useFactory');
    expect(() => TinyMqModule.forFeature({ sets: [''] })).toThrow('sets[0] is ""');
  });

  it('declares the queues and provides the sets of forFeature', async () => {
    @Injectable()
    class Feature {
      constructor(@InjectSet('seen') readonly seen: PersistentSet) {}
    }
    const feature = TinyMqModule.forFeature({ queues: ['out'], sets: ['seen'] });
    const imports = [feature, TinyMqModule.forFeature({ queues: ['other'] })];
    const { app, mq, set } = await boot({}, { imports, providers: [Feature] });
    for (const queue of ['out', 'other']) expect((await mq.stats(queue)).ready).toBe(0);
    expect(app.get(Feature).seen).toBe(await set.open('seen'));
  });

  it('says that forFeature needs forRoot', async () => {
    await expect(boot(null, { imports: [TinyMqModule.forFeature({})] })).rejects.toThrow(
      'needs TinyMqModule.forRoot()',
    );
  });

  it('refuses a second forRoot at once', async () => {
    const backend = fileBackend({ dir: tempDir(), lockTimeoutMs: Infinity });
    @Module({ imports: [TinyMqModule.forRoot({ backend })] })
    class Feature {}
    await expect(boot({ backend }, { imports: [Feature] })).rejects.toMatchObject({
      code: 'CONFIGURATION',
      message: expect.stringContaining('forRoot() is imported more than once'),
    });
  });
});

it('exports only errors that extend TinyMqError, each with a code of its own', () => {
  const errors = Object.values(api)
    .filter((value) => value.prototype instanceof Error && value !== api.TinyMqError)
    .map((type) => new (type as typeof api.RetryLater)(1));
  expect(errors.length).toBeGreaterThan(10);
  expect(
    errors.filter((error) => !(error instanceof api.TinyMqError && /^[A-Z_]+$/.test(error.code))),
  ).toEqual([]);
  expect(new Set(errors.map(({ code }) => code)).size).toBe(errors.length);
});

it('runs on the Nest major that the Jest project names', () => {
  const { version } = createRequire(import.meta.url)('@nestjs/core/package.json');
  expect(`nest${parseInt(version)}`).toBe((globalThis as { PROJECT?: string }).PROJECT);
});

it("declares the queues of every forFeature() when module ids are a 'deep-hash'", async () => {
  const features = ['mail', 'sms'].map((name) => TinyMqModule.forFeature({ queues: [name] }));
  const imports = [TinyMqModule.forRoot({ backend: memoryBackend() }), ...features];
  const app = await Test.createTestingModule(
    { imports },
    { moduleIdGeneratorAlgorithm: 'deep-hash' },
  ).compile();
  cleanUp(() => app.close());
  expect(await app.get(MqService).queues()).toMatchObject([{ name: 'mail' }, { name: 'sms' }]);
});
