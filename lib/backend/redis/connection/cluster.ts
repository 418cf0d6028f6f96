import type { Cluster, ClusterNode, Redis, RedisOptions } from 'ioredis';
import { connectOnce, destroy } from './connection.js';

/**
 * Finds the master of one slot. A `Cluster` of ioredis is used for nothing else, because it repeats commands
 * and replaces broken sockets without telling.
 */
export class ClusterLocator {
  /** The nodes last seen, for when none of those in the settings answers. */
  private known: ClusterNode[] = [];

  constructor(
    private readonly settings: Cluster,
    private readonly slot: number,
  ) {}

  /** A client for the master that has not connected yet. `overrides` apply to it, and to those that ask for it. */
  async master(overrides: RedisOptions, signal: AbortSignal): Promise<Redis> {
    try {
      return await this.ask([], overrides, signal);
    } catch (error) {
      if (this.known.length === 0 || signal.aborted) throw error;
      return this.ask(this.known, overrides, signal);
    }
  }

  private async ask(
    startupNodes: ClusterNode[],
    overrides: RedisOptions,
    signal: AbortSignal,
  ): Promise<Redis> {
    signal.throwIfAborted();
    const { redisOptions } = this.settings.options;
    const { username, password } = { ...redisOptions, ...overrides };
    const cluster = this.settings.duplicate(startupNodes, {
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
