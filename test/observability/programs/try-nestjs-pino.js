import { Logger } from '@nestjs/common';
import { Logger as Pino, PinoLogger } from 'nestjs-pino';
import { AppModule } from './nestjs-pino.js';
import { serve } from './serve.js';

const { app, mq, get } = await serve({ imports: [AppModule] });
app.useLogger(app.get(Pino));
mq.consume('mail', async () => new Logger('Mailer').log(await 'Sending'));
await get('/mail');
await get('/mail');
await mq.publish('mail', 'from no request');
// What other settings of the logger bind: a serializer that drops the id, `quietReqLogger`, and `assign`.
const pino = await app.resolve(PinoLogger);
for (const bindings of [{ req: { url: '/' } }, { req: { id: null } }, { reqId: 7 }, { requestId: 8 }]) {
  await pino.runInContext(() => mq.publish('mail', 'hello'), { bindings });
}
await app.close();
