import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';
import { cleanUp } from './app.js';

/** A loopback link to a port, which a test can break, slow down or send elsewhere. */
export class Proxy {
  readonly host = '127.0.0.1';
  port = 0;
  /** The most bytes a second that go to the server. */
  uploadRate = Infinity;
  /** How long the server's answers are under way. */
  latencyMs = 0;
  /** What goes to the server waits for this. */
  beforeUpload: ((text: string) => Promise<unknown>) | undefined;
  /** Changes the server's answers. */
  rewrite: ((text: string) => string) | undefined;
  private readonly sockets = new Set<Socket>();
  private marker: string | undefined;

  /** With `tls`, its clients must speak that. */
  static async to(target: number, tls?: TlsOptions) {
    const proxy = new Proxy(target);
    const link = (near: Socket) => proxy.link(near);
    const server = (tls ? createTlsServer(tls, link) : createServer(link)).listen(0, proxy.host);
    cleanUp(() => (server.close(), proxy.cut()));
    await once(server, 'listening');
    proxy.port = (server.address() as AddressInfo).port;
    return proxy;
  }

  private constructor(public target: number) {}

  get url() {
    return `redis://${this.host}:${this.port}`;
  }

  /** Breaks every connection, or those that `chosen` picks. */
  cut(chosen = () => true) {
    for (const socket of this.sockets) if (chosen()) socket.destroy();
  }

  /** Once this text has passed either way, its connection breaks in place of delivering anything more. */
  cutAt(text: string) {
    this.marker = text;
  }

  private link(near: Socket) {
    const far = connect(this.target, this.host);
    const end = () => (near.destroy(), far.destroy(), this.sockets.delete(near));
    this.sockets.add(near);
    for (const socket of [near, far]) socket.setNoDelay().on('error', end).on('close', end);
    let doomed = false;
    let uploads: Promise<unknown> = Promise.resolve();
    const look = (bytes: Buffer) => {
      if (this.marker === undefined || !bytes.includes(this.marker)) return;
      this.marker = undefined;
      doomed = true;
    };
    near.on('data', (bytes: Buffer) => {
      look(bytes);
      if (!this.beforeUpload) far.write(bytes);
      else uploads = uploads.then(() => this.beforeUpload!(`${bytes}`)).then(() => far.write(bytes));
      if (this.uploadRate === Infinity) return;
      near.pause();
      setTimeout(() => near.resume(), (1000 * bytes.length) / this.uploadRate);
    });
    far.on('data', (bytes: Buffer) => {
      look(bytes);
      if (this.rewrite) bytes = Buffer.from(this.rewrite(bytes.toString('latin1')), 'latin1');
      if (doomed) end();
      else if (this.latencyMs > 0) setTimeout(() => near.write(bytes), this.latencyMs);
      else near.write(bytes);
    });
  }
}

/** A proxy for each server, and the `natMap` of ioredis that leads through them. */
export async function proxiesTo(servers: { port: number }[]) {
  const proxies = await Promise.all(servers.map(({ port }) => Proxy.to(port)));
  const entries = proxies.map(({ host, port, target }) => [`${host}:${target}`, { host, port }] as const);
  return { proxies, natMap: Object.fromEntries(entries) };
}
