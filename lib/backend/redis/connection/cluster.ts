import type { Cluster, ClusterNode, Redis, RedisOptions } from 'ioredis';
import { connectOnce, destroy, type Driver, ONE_SHOT } from './connection.js';
import type { Login } from './login.js';

/**
 * Finds the master of one slot. A `Cluster` of ioredis is used for nothing else, because it repeats commands
 * and replaces broken sockets without telling.
 */
export class ClusterDriver implements Driver {
  readonly address = 'Redis Cluster';
  readonly db = 0;
  /** The nodes last seen, for when none of those in the settings answers. */
  private known: ClusterNode[] = [];

  constructor(
    private readonly settings: Cluster,
    private readonly slot: number,
    private readonly login: Login,
  ) {}

  explain(error: unknown): string {
    return this.login.explain(error);
  }

  async create(signal: AbortSignal): Promise<Redis> {
    const { username, password } = await this.login.read(this.settings.options.redisOptions);
    // What is left out may be in the address of a node.
    const overrides = { ...ONE_SHOT, ...(username && { username }), ...(password && { password }) };
    try {
      return await this.ask([], overrides, signal);
    } catch (error) {
      if (this.known.length === 0 || signal.aborted) throw error;
      return this.ask(this.known, overrides, signal);
    }
  }

  /** `overrides` apply to the client for the master, and to those that ask for it. */
  private async ask(seeds: ClusterNode[], overrides: RedisOptions, signal: AbortSignal): Promise<Redis> {
    signal.throwIfAborted();
    const { redisOptions } = this.settings.options;
    const { username, password } = { ...redisOptions, ...overrides };
    const cluster = this.settings.duplicate(seeds, {
      lazyConnect: true,
      enableReadyCheck: false,
      clusterRetryStrategy: () => null,
      redisOptions: { ...redisOptions, username, password, disconnectTimeout: 0 },
    });
    let tried: Redis | undefined;
    let probe: Redis | undefined;
    const stop = (): void => {
      cluster.disconnect();
      if (probe) destroy(probe);
    };
    signal.addEventListener('abort', stop);
    let cause: Error | undefined;
    cluster.on('error', (error: { lastNodeError?: Error }) => (cause = error.lastNodeError));
    cluster.on('+node', (node: Redis) => (tried ??= node));
    try {
      await cluster.connect().catch(async (error) => {
        // A Cluster keeps to itself why a connection closed, be it for a certificate.
        if (tried && !signal.aborted && /closed/.test(`${cause}`))
          await connectOnce((probe = tried.duplicate(overrides)));
        throw cause ?? error;
      });
      const nodes = cluster.nodes();
      const master = nodes.find(
        ({ options }) => `${options.host}:${options.port}` === cluster.slots[this.slot]?.[0],
      );
      if (!master) throw new Error(`no node serves slot ${this.slot}`);
      this.known = nodes.map(({ options: { host, port } }) => ({ host, port }));
      return master.duplicate(overrides);
    } finally {
      signal.removeEventListener('abort', stop);
      stop();
    }
  }
}
