import type { Server, Socket } from 'node:net';
import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import type { Entrance } from '../../backend.js';
import type { Owner } from './owner.js';

/** Tells a guest that the owner lives, but is still opening the folder or already closing it. */
const WAIT = '["wait"]\n';
const HELLO_MS = 5000;
const MAX_STRANGERS = 200;

/** Takes the connections to the holder's socket. Anybody may connect, so until admitted they get little. */
export class SocketEntrance implements Entrance {
  receive: ((socket: Socket) => void) | undefined;
  private readonly sockets = new Set<Socket>();
  /** Oldest first. */
  private readonly strangers = new Map<Socket, Cancel>();

  constructor(
    readonly dir: string,
    readonly keys: Owner,
    server: Server | undefined,
  ) {
    server?.removeAllListeners('connection').on('connection', (socket) => this.accept(socket));
  }

  admit(socket: Socket): void {
    this.strangers.get(socket)?.();
    this.strangers.delete(socket);
  }

  close(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  private accept(socket: Socket): void {
    if (this.strangers.size === MAX_STRANGERS) {
      const [oldest] = this.strangers.keys();
      this.admit(oldest.destroy());
    }
    this.sockets.add(socket);
    this.strangers.set(
      socket,
      realTimer(HELLO_MS, () => socket.destroy(), false),
    );
    socket.unref().on('error', () => {});
    socket.on('close', () => {
      this.sockets.delete(socket);
      this.admit(socket);
    });
    // One who only asks whether the lock is held sends nothing.
    socket.once('readable', () => {
      if (socket.readableLength === 0) socket.destroy();
      else if (this.receive) this.receive(socket);
      else socket.end(WAIT, () => socket.destroy());
    });
  }
}
