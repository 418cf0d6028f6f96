import type { Cluster, ClusterNode, Redis } from 'ioredis';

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

  /** A client for the master, to be copied. */
  async master(signal: AbortSignal): Promise<Redis> {
    try {
      return await this.ask([], signal);
    } catch (error) {
      if (this.known.length === 0 || signal.aborted) throw error;
      return this.ask(this.known, signal);
    }
  }

  private async ask(startupNodes: ClusterNode[], signal: AbortSignal): Promise<Redis> {
    const cluster = this.settings.duplicate(startupNodes, {
      lazyConnect: true,
      enableReadyCheck: false,
      clusterRetryStrategy: () => null,
      redisOptions: { ...this.settings.options.redisOptions, disconnectTimeout: 0 },
    });
    const stop = (): void => cluster.disconnect();
    signal.addEventListener('abort', stop);
    let cause: unknown;
    cluster.on('error', (error: { lastNodeError?: Error }) => (cause = error.lastNodeError));
    try {
      await cluster.connect().catch((error) => Promise.reject(cause ?? error));
      const nodes = cluster.nodes();
      this.known = nodes.map(({ options: { host, port } }) => ({ host, port }));
      const master = nodes.find(
        ({ options }) => `${options.host}:${options.port}` === cluster.slots[this.slot]?.[0],
      );
      if (!master) throw new Error(`no node serves slot ${this.slot}`);
      return master;
    } finally {
      signal.removeEventListener('abort', stop);
      stop();
    }
  }
}
