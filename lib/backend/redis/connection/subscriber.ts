import { Connection, type ConnectionHooks, type Server } from './connection.js';

type Hooks = Required<Pick<ConnectionHooks, 'up' | 'down' | 'lost'>> & {
  message(text: string): void;
  /** Has Redis publish this text on one of the channels, by way of the connection for commands. */
  echo(text: string): void;
};

const ECHO = '{"type":"echo"';

/** A move to another node. Both connections hear the same messages, and the echo marks one place among them. */
interface Handover {
  readonly next: Connection;
  readonly echo: string;
  /** What the next connection has heard since the echo. */
  readonly held: string[];
  readonly past: Set<Connection>;
}

/**
 * The connection that hears notices. It follows the one for commands, since a node of a cluster passes messages
 * on only until it leaves, and gives no sign of that. No message is lost or doubled on the way.
 */
export class Subscriber {
  connection: Connection;
  private handover: Handover | undefined;
  private echoes = 0;
  /** What each connection's wait for the latest echo ends with. */
  private readonly awaited = new WeakMap<Connection, { echo: string; heard: () => void }>();

  constructor(
    private readonly server: Server,
    private readonly channels: readonly string[],
    private readonly commands: Connection,
    private readonly hooks: Hooks,
  ) {
    this.connection = this.connect();
  }

  /** Call when commands may have gone to another server. If they are not heard, silence drops the connection. */
  follow(): void {
    const { connection, commands } = this;
    if (this.handover || !connection.isUp || !commands.isUp) return;
    const echo = `${ECHO},"serial":${++this.echoes}}`;
    if (connection.node === commands.node) this.listenFor(echo, [connection]);
    else this.handover = { next: this.connect(), echo, held: [], past: new Set() };
  }

  close(): void {
    this.abandonHandover();
    this.connection.close();
  }

  private connect(): Connection {
    const giveUp = (): void => {
      if (connection === this.handover?.next) this.connection.drop('its notices could not follow the slot');
    };
    const connection: Connection = new Connection(this.server, {
      handshake: (redis) => redis.subscribe(...this.channels),
      message: (_, text) => this.hear(connection, text),
      up: () => {
        if (this.handover) return this.listenFor(this.handover.echo, [this.connection, connection]);
        this.hooks.up();
        this.followIfApart();
      },
      lost: (error) => {
        if (connection !== this.connection) return giveUp();
        this.abandonHandover();
        this.hooks.lost(error);
      },
      down: (error) => connection === this.connection && this.hooks.down(error),
      timedOut: giveUp,
    });
    return connection;
  }

  private listenFor(echo: string, connections: Connection[]): void {
    for (const connection of connections) {
      this.awaited.get(connection)?.heard();
      connection
        .send(() => new Promise<void>((heard) => this.awaited.set(connection, { echo, heard })))
        .catch(() => {});
    }
    this.hooks.echo(echo);
  }

  private hear(connection: Connection, text: string): void {
    const { handover } = this;
    if (text.startsWith(ECHO)) return this.echoed(connection, text);
    if (connection === this.connection) {
      if (!handover?.past.has(connection)) this.hooks.message(text);
    } else if (handover?.past.has(connection)) handover.held.push(text);
  }

  private echoed(connection: Connection, text: string): void {
    const { handover } = this;
    const awaited = this.awaited.get(connection);
    if (text === awaited?.echo) awaited.heard();
    if (text !== handover?.echo || handover.past.add(connection).size < 2) return;
    const old = this.connection;
    this.connection = handover.next;
    this.handover = undefined;
    old.close();
    for (const held of handover.held) this.hooks.message(held);
    this.followIfApart();
  }

  private followIfApart(): void {
    if (this.connection.node !== this.commands.node) this.follow();
  }

  private abandonHandover(): void {
    const next = this.handover?.next;
    this.handover = undefined;
    next?.close();
  }
}
