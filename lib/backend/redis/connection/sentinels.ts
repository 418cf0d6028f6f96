import type { Redis, RedisOptions } from 'ioredis';
import { type Cancel, within } from '../../../common/runtime/time.js';
import { Connection, connectOnce, destroy, type Server } from './connection.js';
import type { RedisCredentials } from './login.js';

/** Once one Sentinel has named the master, the others have this long to name a newer one. */
const STRAGGLER_MS = 300;
/** A Sentinel announces its choice of a replica shortly before it promotes it. */
const CHOSEN = '+selected-slave';
const SWITCHED = '+switch-master';
const PROMOTING = /^(send_slaveof_noone|wait_promotion)$/;

type Address = Pick<RedisOptions, 'host' | 'port' | 'family'>;

/** What one Sentinel knows of the master. */
interface View {
  readonly host: string;
  readonly port: string;
  readonly epoch: number;
  readonly promoting: boolean;
}

/**
 * Finds the master, and tells when it is being replaced. ioredis asks one Sentinel after another, so that silent
 * ones hold it up, and leaves the old master only when a failover is over, so that what it wrote meanwhile is lost.
 */
export class Sentinels {
  /** The master last found, as a Sentinel's notice ends with it. */
  private found = '';

  constructor(
    private readonly options: RedisOptions,
    private readonly create: (options: RedisOptions) => Redis,
  ) {}

  /** Asks all Sentinels at once. */
  async master(credentials: RedisCredentials, signal: AbortSignal): Promise<Address> {
    signal.throwIfAborted();
    const clients = this.options.sentinels!.map((address) => this.clientFor(address, credentials));
    const stop = (): void => clients.forEach(destroy);
    signal.addEventListener('abort', stop);
    const views: View[] = [];
    try {
      const asked = clients.map(async (client) => views.push(await this.ask(client)));
      await Promise.any(asked);
      await within(STRAGGLER_MS, Promise.allSettled(asked));
    } finally {
      signal.removeEventListener('abort', stop);
      stop();
    }
    if (views.some((view) => view.promoting)) throw new Error('a failover is under way');
    const { host, port } = views.reduce((newest, view) => (view.epoch > newest.epoch ? view : newest));
    this.found = ` ${host} ${port}`;
    const { natMap } = this.options;
    const mapped = typeof natMap === 'function' ? natMap(`${host}:${port}`) : natMap?.[`${host}:${port}`];
    return mapped ?? { host, port: Number(port) };
  }

  /** Keeps a connection to each Sentinel. */
  watch(
    server: Server,
    credentials: () => Promise<RedisCredentials>,
    leave: (cause: string) => void,
  ): Cancel {
    const { name } = this.options;
    const subscribe = (redis: Redis): Promise<unknown> => redis.subscribe(CHOSEN, SWITCHED);
    const message = (channel: string, text: string): void => {
      const replaced =
        channel === CHOSEN
          ? text.includes(` @ ${name} `)
          : text.startsWith(`${name} `) && !text.endsWith(this.found);
      if (replaced) leave('a failover is under way');
    };
    const connections = this.options.sentinels!.map((address) => {
      const sentinel = { ...server, create: async () => this.clientFor(address, await credentials()) };
      return new Connection(sentinel, { handshake: subscribe, heartbeat: subscribe, message });
    });
    return () => connections.forEach((connection) => connection.close());
  }

  private clientFor({ host, port = 26379, family }: Address, credentials: RedisCredentials): Redis {
    const { sentinelUsername: username, sentinelPassword: password } = credentials;
    const tls = this.options.sentinelTLS;
    return this.create({ host, port, family: family ?? this.options.family, username, password, tls });
  }

  private async ask(client: Redis): Promise<View> {
    const name = this.options.name!;
    await connectOnce(client);
    const [fields, [host, port]] = (await Promise.all([
      client.call('SENTINEL', 'MASTER', name),
      // Unlike the fields, this names the new master as soon as it is promoted.
      client.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name),
    ])) as string[][];
    const field = (key: string): string => fields.find((_, i) => i % 2 === 1 && fields[i - 1] === key) ?? '';
    return {
      host,
      port,
      epoch: Number(field('config-epoch')),
      promoting: PROMOTING.test(field('failover-state')),
    };
  }
}
