import { CLS_ID, ClsService } from 'nestjs-cls';
import { AppModule } from './nestjs-cls.js';
import { print, serve } from './serve.js';

const [inRequests, inHandlers] = [[], []];
const { app, mq, get } = await serve({ imports: [AppModule] }, () => inRequests.push(cls.getId()));
const cls = app.get(ClsService);
mq.consume('mail', () => inHandlers.push(cls.getId()));
await get('/mail');
await get('/mail');
await mq.publish('mail', 'from no request');
// An `idGenerator` may give a number.
await cls.runWith({ [CLS_ID]: 7 }, () => mq.publish('mail', 'hello'));
await app.close();
print({ inRequests, inHandlers });
