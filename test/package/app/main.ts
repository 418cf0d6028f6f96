import { NestFactory } from '@nestjs/core';
import { MqService } from 'nestjs-tiny-mq';
import { AppModule } from './app.module.js';

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  const mq = app.get(MqService);
  await mq.schedule('greet', 'yearly', { cron: '0 0 1 1 *', timezone: 'UTC', data: { name: 'year' } });
  console.log(await mq.request('greet', { name: 'world' }));
  await app.close();
}

void main();
