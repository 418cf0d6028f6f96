// An application for steps.spec.ts to kill: stepping.js <a folder or a Redis URL> <witness> <line at which to die>
import { NestFactory } from '@nestjs/core';
import { fileBackend, MqService, PermanentError, TinyMqModule } from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const [where, witness, lastLine] = process.argv.slice(2);
const backend = where.startsWith('redis:')
  ? redisBackend({ url: where, leaseMs: 300 })
  : fileBackend({ dir: where });
const imports = [TinyMqModule.forRoot({ backend, queues: { alerts: {} } })];
const app = await NestFactory.createApplicationContext({ module: class {}, imports }, { logger: false });
const mq = app.get(MqService);

let lines = 0;
function note(line) {
  appendFileSync(witness, `${line}\n`);
  if (++lines === Number(lastLine)) process.kill(process.pid, 'SIGKILL');
}

async function handle({ id, data, step }) {
  for (const name of ['a', 'b', 'c']) {
    await step(name, () => note(`runs ${id} ${name}`));
    note(`stored ${id} ${name}`);
  }
  if (data === 19) process.kill(process.pid, 'SIGKILL');
  if (data % 2) throw new PermanentError();
}
mq.consume('q', handle, { concurrency: 3, maxCrashes: 2, deadLetter: 'alerts' });
for (let stats; (stats = await mq.stats('q')).ready + stats.running > 0;) await sleep(20);
await app.close();
