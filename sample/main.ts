import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { fileURLToPath } from 'node:url';
import { AppModule } from './app.module.js';

// Browsers open spare connections, and Node would wait for those to close.
const app = await NestFactory.create<NestExpressApplication>(AppModule, { forceCloseConnections: true });
app.useStaticAssets(fileURLToPath(new URL('public', import.meta.url)));
// Makes Ctrl-C close the application, which lets the running lookups finish first.
app.enableShutdownHooks();
await app.listen(process.env.PORT || 3000, '127.0.0.1');

const url = await app.getUrl();
console.log(`
Open ${url} and paste a text, or try:

  curl -i ${url}/words/queue    202 while it is looked up, then 200
  curl -i ${url}/words/qeueu    202, then 404 from now on
  curl -N ${url}/events         each answer, as it comes

The dashboard is at ${url}/queues. Stop this whenever you like: the next start carries on.
`);
