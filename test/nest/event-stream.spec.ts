import { describe, expect, it } from '@jest/globals';
import { Controller, Inject, Sse } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { once } from 'node:events';
import { connect } from 'node:net';
import { PubSubService } from '../../lib/index.js';
import { cleanUp, compile } from '../support/app.js';

@Controller()
class Events {
  constructor(@Inject(PubSubService) private readonly topics: PubSubService) {}

  @Sse('events')
  events() {
    return this.topics.observe('**');
  }
}

describe('an event stream at shutdown', () => {
  it('ends in time for the HTTP server to close a connection that the client keeps', async () => {
    const { app: moduleRef } = await compile({}, { controllers: [Events] });
    const app = moduleRef.createNestApplication(new ExpressAdapter());
    const server = await app.listen(0, '127.0.0.1');
    // A browser keeps the connection for ever too, by reconnecting on it.
    server.keepAliveTimeout = 0;
    const socket = connect(server.address().port, '127.0.0.1');
    cleanUp(() => socket.destroy());
    let received = '';
    socket.on('data', (text) => (received += text)).write('GET /events HTTP/1.1\r\nHost: test\r\n\r\n');
    await once(socket, 'data');

    await Promise.all([app.close(), once(socket, 'close')]);
    expect(received).toMatch(/text\/event-stream.*\r\n0\r\n\r\n$/s);
  });
});
