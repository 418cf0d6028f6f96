// An application for parts.spec.ts to kill: joining.js <a folder or a Redis URL> <witness> <part at which to die>
import { NestFactory } from '@nestjs/core';
import { fileBackend, MqService, TinyMqModule } from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const [where, witness, lastPart] = process.argv.slice(2);
const backend = where.startsWith('redis:')
  ? redisBackend({ url: where, leaseMs: 300 })
  : fileBackend({ dir: where });
const imports = [TinyMqModule.forRoot({ backend })];
const app = await NestFactory.createApplicationContext({ module: class {}, imports }, { logger: false });
const mq = app.get(MqService);

mq.consume('part', ({ data }) => data === Number(lastPart) && process.kill(process.pid, 'SIGKILL'), {
  concurrency: 7,
  maxCrashes: 10,
});
mq.consume('whole', ({ parts }) => appendFileSync(witness, `${JSON.stringify(parts)}\n`));
for (let stats; (stats = await mq.stats('whole')).ready + stats.delayed + stats.running > 0;) await sleep(20);
await app.close();
