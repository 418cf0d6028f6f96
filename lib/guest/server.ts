import type { Socket } from 'node:net';
import type { Entrance } from '../backend/backend.js';
import { realUptime } from '../common/runtime/time.js';
import type { Served } from './methods.js';
import { Session } from './session.js';

/** Serves the guests of a data folder. An application loads it when its first guest connects. */
export class GuestServer {
  private readonly sessions = new Set<Session>();
  private lastEndAt = realUptime();

  constructor(
    private readonly entrance: Entrance,
    private readonly served: Served,
  ) {}

  /** For how long no guest has had a call under way. */
  get quietMs(): number {
    const times = Array.from(this.sessions, ({ busy, lastCallAt }) => (busy ? Infinity : lastCallAt));
    return realUptime() - Math.max(this.lastEndAt, ...times);
  }

  readonly accept = (socket: Socket): void => {
    const session = new Session(socket, this.entrance, this.served);
    this.sessions.add(session);
    void session.ended.then(() => {
      this.sessions.delete(session);
      this.lastEndAt = realUptime();
    });
  };

  async close(): Promise<void> {
    this.entrance.receive = undefined;
    await Promise.all(Array.from(this.sessions, (session) => session.close()));
  }
}
