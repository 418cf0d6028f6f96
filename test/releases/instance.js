// An application on whichever release 'nestjs-tiny-mq' is in its folder. It runs the functions that a test sends.
import { NestFactory } from '@nestjs/core';
import * as tiny from 'nestjs-tiny-mq';
import { redisBackend } from 'nestjs-tiny-mq/redis';

const scope = {
  tiny,
  note: (value) => void process.send({ note: value }),
  async boot({ dir, redis, ...options }) {
    const backend = redis ? redisBackend(redis) : tiny.fileBackend({ dir, lockTimeoutMs: 0 });
    const imports = [tiny.TinyMqModule.forRoot({ backend, ...options })];
    const log = (text) => process.send({ log: text });
    const app = await NestFactory.createApplicationContext(
      { module: class AppModule {}, imports },
      { logger: { log() {}, warn: log, error: log }, abortOnError: false },
    );
    const [mq, topics, set] = [tiny.MqService, tiny.PubSubService, tiny.PersistentSetService].map((service) =>
      app.get(service),
    );
    Object.assign(scope, { app, mq, topics, set });
  },
};

process.on('message', async ({ id, source, args }) => {
  try {
    process.send({ id, value: await new Function(`return ${source}`)()(scope, ...args) });
  } catch (error) {
    const { name, code, message } = error;
    process.send({ id, error: { name, code, message, ofLibrary: error instanceof tiny.TinyMqError } });
  }
});
process.on('disconnect', () => process.exit());
process.send({ id: 0 });
