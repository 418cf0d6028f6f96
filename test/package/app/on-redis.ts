import { NestFactory } from '@nestjs/core';
import { TinyMqModule } from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';

const root = TinyMqModule.forRoot({ backend: redisBackend({ url: process.argv[2] }) });
void NestFactory.createApplicationContext(root, { logger: ['error'] }).then((app) => app.close());
