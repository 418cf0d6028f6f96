// Boots the built package in two cluster workers on one folder, and prints how each of them fared.
import { NestFactory } from '@nestjs/core';
import { fileBackend, TinyMqModule } from 'nestjs-tiny-mq';
import cluster from 'node:cluster';
import { once } from 'node:events';

if (cluster.isPrimary) {
  const workers = [cluster.fork(), cluster.fork()];
  const outcomes = await Promise.all(workers.map(async (worker) => (await once(worker, 'message'))[0]));
  console.log(JSON.stringify(outcomes));
  cluster.disconnect();
} else {
  const root = TinyMqModule.forRoot({ backend: fileBackend({ dir: process.argv[2], lockTimeoutMs: 100 }) });
  await NestFactory.createApplicationContext(root, { logger: false, abortOnError: false }).then(
    () => process.send('booted'),
    (error) => process.send(`${error.code}: ${error.message}`),
  );
}
