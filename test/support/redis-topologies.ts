import type { Redis } from 'ioredis';
import { range, until } from './app.js';
import { freePort, isRedis6, type RedisServer } from './redis-server.js';
import { clientOf, ownServer } from './redis.js';

const HOST = '127.0.0.1';

export interface Node {
  server: RedisServer;
  client: Redis;
  port: number;
}

export async function startNode(...flags: string[]): Promise<Node> {
  const server = await ownServer('--repl-diskless-sync-delay', '0', ...flags);
  // It outlives restarts of its server.
  return { server, client: clientOf(server).on('error', () => {}), port: server.port };
}

/** Resolves once the replica has all that the master has now. */
export async function caughtUp(master: Node, replica: Node) {
  const mark = `${Math.random()}`;
  await master.client.set('mark', mark);
  await until(async () => (await replica.client.get('mark').catch(() => null)) === mark);
}

export async function startReplica(master: Node) {
  const replica = await startNode();
  await replica.client.replicaof(HOST, master.port);
  await caughtUp(master, replica);
  return replica;
}

/** Starts a node of a cluster, which joins that of `other`. */
export async function startClusterNode(other: Node | undefined, ...flags: string[]) {
  // The bus of Redis 6 is always 10,000 above its port.
  const bus = isRedis6 ? undefined : await freePort();
  const cluster = ['--cluster-enabled', 'yes', '--cluster-announce-ip', HOST];
  const node = await startNode(...cluster, ...(bus ? ['--cluster-port', `${bus}`] : []), ...flags);
  await other?.client.call('CLUSTER', 'MEET', HOST, node.port, bus ?? node.port + 10_000);
  return node;
}

/** Two masters, of which `nodes[0]` always is the one that has the slot of the default prefix. */
export async function startCluster(...flags: string[]) {
  const first = await startClusterNode(undefined, ...flags);
  await first.client.call('CLUSTER', 'ADDSLOTS', range(16384).slice(1));
  const nodes = [first, await startClusterNode(first, ...flags)];
  await nodes[1].client.call('CLUSTER', 'ADDSLOTS', 0);
  for (const { client } of nodes) {
    await until(async () => (await client.cluster('INFO')).includes('cluster_state:ok'));
  }
  const slot = await nodes[0].client.cluster('KEYSLOT', '{tinymq}');

  /**
   * The steps of `redis-cli --cluster reshard`. `meanwhile` runs before any key has moved. Calls are refused
   * until the last key has, so few large steps keep that shorter than they wait, even on a busy machine.
   */
  async function moveSlot(meanwhile?: () => unknown) {
    const [from, to] = nodes;
    const [fromId, toId] = await Promise.all(nodes.map(({ client }) => client.cluster('MYID')));
    await to.client.cluster('SETSLOT', slot, 'IMPORTING', fromId);
    await from.client.cluster('SETSLOT', slot, 'MIGRATING', toId);
    await meanwhile?.();
    for (let keys; (keys = await from.client.cluster('GETKEYSINSLOT', slot, 1000)).length > 0;) {
      await from.client.call('MIGRATE', HOST, to.port, '', 0, 5000, 'KEYS', ...keys);
    }
    for (const { client } of nodes.reverse()) await client.cluster('SETSLOT', slot, 'NODE', toId);
  }
  return { nodes, slot, moveSlot };
}

/** A master, a replica, and Sentinels that know both. They find one another some seconds later. */
export async function startSentinels(count: number) {
  const master = await startNode();
  const replica = await startReplica(master);
  const sentinels = await Promise.all(range(count).map(() => startNode('--sentinel')));
  for (const { client } of sentinels) {
    await client.call('SENTINEL', 'MONITOR', 'main', HOST, master.port, (count >> 1) + 1);
    await client.call('SENTINEL', 'SET', 'main', 'down-after-milliseconds', 2000, 'failover-timeout', 5000);
  }
  for (const { client } of sentinels) {
    await until(async () => `${await client.call('SENTINEL', 'REPLICAS', 'main')}`.includes('status,ok'));
  }
  const connection = { name: 'main', sentinels: sentinels.map(({ port }) => ({ host: HOST, port })) };
  return { master, replica, sentinels, connection };
}
