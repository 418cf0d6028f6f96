/* global expect, it */
/* eslint-disable @typescript-eslint/no-require-imports */
const { Test } = require('@nestjs/testing');
const { MqService, PersistentSetService } = require('nestjs-tiny-mq');
const { createTestKit } = require('nestjs-tiny-mq/testing');
const { AppModule } = require('./dist/app.module.js');

const builder = () => Test.createTestingModule({ imports: [AppModule] });

it('handles a message on the file backend', async () => {
  const app = await (await builder().compile()).init();
  await app.get(MqService).publish('greet', { name: 'later' }, { delayMs: 3_600_000 });
  expect(await app.get(MqService).request('greet', { name: 'Jest' })).toBe('Hello, Jest');
  await app.close();
});

it('handles a message with the test kit', async () => {
  const kit = createTestKit();
  const app = await (await kit.apply(builder()).compile()).init();
  await app.get(MqService).publish('greet', { name: 'kit' }, { delayMs: 3_600_000 });
  await kit.advance(3_600_000);
  expect([...app.get(PersistentSetService)]).toEqual(['kit']);
  await app.close();
});
