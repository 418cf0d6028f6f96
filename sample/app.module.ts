import { ExpressAdapter } from '@bull-board/express';
import { BullBoardModule } from '@bull-board/nestjs';
import { Module } from '@nestjs/common';
import { fileBackend, TinyMqModule } from 'nestjs-tiny-mq';
import { TinyMqBoardModule } from 'nestjs-tiny-mq/bull-board';
import { redisBackend } from 'nestjs-tiny-mq/redis';
import { DictionaryModule } from './dictionary/dictionary.module.js';

const url = process.env.REDIS_URL;

@Module({
  imports: [
    // A short lease, so that you need not wait long for the lookups of an instance that you kill.
    TinyMqModule.forRoot({ backend: url ? redisBackend({ url, leaseMs: 5000 }) : fileBackend() }),
    // Anyone who can reach the board can change the queues: add `middleware` before leaving 127.0.0.1.
    BullBoardModule.forRoot({ route: '/queues', adapter: ExpressAdapter }),
    TinyMqBoardModule,
    DictionaryModule,
  ],
})
export class AppModule {}
