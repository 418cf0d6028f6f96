/* global expect, it */
/* eslint-disable @typescript-eslint/no-require-imports */
const { ExpressAdapter } = require('@bull-board/express');
const { BullBoardModule } = require('@bull-board/nestjs');
const { Test } = require('@nestjs/testing');
const { MqService } = require('nestjs-tiny-mq');
const { TinyMqBoardModule } = require('nestjs-tiny-mq/bull-board');
const { createTestKit } = require('nestjs-tiny-mq/testing');
const { AppModule } = require('./dist/app.module.js');

it('shows a queue on the board', async () => {
  const board = BullBoardModule.forRoot({ route: '/queues', adapter: ExpressAdapter });
  const builder = Test.createTestingModule({ imports: [AppModule, board, TinyMqBoardModule] });
  const app = (await createTestKit({ autoStart: false }).apply(builder).compile()).createNestApplication();
  await app.listen(0, '127.0.0.1');
  await app.get(MqService).publish('greet', { name: 'board' });
  const response = await fetch(`${await app.getUrl()}/queues/api/queues?activeQueue=greet`);
  const { queues } = await response.json();
  await app.close();
  expect(queues).toMatchObject([{ name: 'greet', jobs: [{ data: { name: 'board' } }] }]);
});
