import type { Redis, RedisOptions } from 'ioredis';
import { show } from '../../../common/describe.js';
import { type Cancel, within } from '../../../common/runtime/time.js';
import { Connection, connectOnce, destroy, type Driver } from './connection.js';
import type { Login, RedisCredentials } from './login.js';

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
export class SentinelDriver implements Driver {
  readonly address: string;
  readonly db: number;
  private readonly options: RedisOptions;
  /** The master last found, as a Sentinel's notice ends with it. */
  private found = '';

  /** `sample` gives a client with the application's settings as they are now. */
  constructor(
    private readonly sample: () => Redis,
    private readonly newClient: (options: RedisOptions) => Redis,
    private readonly login: Login,
  ) {
    this.options = sample().options;
    this.address = `Redis at ${show(this.options.name)}`;
    this.db = this.options.db ?? 0;
  }

  explain(error: unknown): string {
    return this.login.explain(error);
  }

  async create(signal: AbortSignal): Promise<Redis> {
    const credentials = await this.login.read(this.sample().options);
    const master = await this.master(credentials, signal);
    const tls = this.options.enableTLSForSentinelMode ? this.options.tls : undefined;
    return this.sample().duplicate({ sentinels: undefined, tls, ...credentials, ...master });
  }

  /** Keeps a connection to each Sentinel. */
  watch(leave: (cause: string) => void): Cancel {
    const { login } = this;
    const { name } = this.options;
    const handshake = (redis: Redis): Promise<unknown> => redis.subscribe(CHOSEN, SWITCHED);
    const message = (channel: string, text: string): void => {
      const replaced =
        channel === CHOSEN
          ? text.includes(` @ ${name} `)
          : text.startsWith(`${name} `) && !text.endsWith(this.found);
      if (replaced) leave('a failover is under way');
    };
    const connections = this.options.sentinels!.map((address) => {
      const create = async (): Promise<Redis> =>
        this.clientFor(address, await login.read(this.sample().options));
      return new Connection(
        { address: this.address, create, explain: login.explain },
        { handshake, message },
      );
    });
    return () => connections.forEach((connection) => connection.close());
  }

  /** Asks all Sentinels at once. */
  private async master(credentials: RedisCredentials, signal: AbortSignal): Promise<Address> {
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

  private clientFor({ host, port = 26379, family }: Address, credentials: RedisCredentials): Redis {
    const { sentinelUsername: username, sentinelPassword: password } = credentials;
    const tls = this.options.sentinelTLS;
    return this.newClient({ host, port, family: family ?? this.options.family, username, password, tls });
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
