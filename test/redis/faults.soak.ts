// npm run soak redis [seed [faults]]. The seed chooses the faults and the pauses between them.
import { expect, it } from '@jest/globals';
import { Cluster } from 'ioredis';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { boot, cleanUp, range, tempDir, until } from '../support/app.js';
import { proxiesTo } from '../support/proxy.js';
import {
  caughtUp,
  type Node,
  startCluster,
  startClusterNode,
  startSentinels,
} from '../support/redis-topologies.js';
import { seededRandom } from '../support/sim-disk.js';

const SEED = Number(process.env.SEED);
const FAULTS = Number(process.env.FAULTS);
const TIMEOUT_MS = 120_000 + FAULTS * 20_000;
/** How far a replica on loopback may be behind, on a busy machine. */
const LAG_MS = 300;

interface Note {
  type: 'acknowledged' | 'handled' | 'limited' | 'error';
  by: string;
  at: number;
  sentAt: number;
  id: string;
  data: string;
  text: string;
}

interface Topology {
  /** The master comes first. */
  nodes: Node[];
  replicas?: Node[];
  /** What `busy-instance.js` needs to connect. */
  settings: { connection: object; nodes?: { host: string; port: number }[] };
  faults: Record<string, () => Promise<unknown>>;
  /** The times at which the manual allows an acknowledged write to be lost. */
  unsafe: { from: number; to: number }[];
}

async function onCluster(): Promise<Topology> {
  // A node waits four times this long before it stands for election again.
  const flags = ['--cluster-node-timeout', '3000'];
  const { nodes, slot, moveSlot } = await startCluster(...flags);
  const settings = { connection: {}, nodes: nodes.map(({ port }) => ({ host: '127.0.0.1', port })) };
  const replicas = await Promise.all(nodes.map((node) => startClusterNode(node, ...flags)));
  const replicaOf = new Map(
    nodes.flatMap((node, i) => [[node, replicas[i]] as const, [replicas[i], node] as const]),
  );
  for (const node of nodes) {
    const id = await node.client.cluster('MYID');
    await until(() =>
      replicaOf
        .get(node)!
        .client.cluster('REPLICATE', id)
        .catch(() => false),
    );
  }
  /** Waits until every node knows which master and replica have the slot. */
  async function settle() {
    const ports = `${nodes[0].port},${replicaOf.get(nodes[0])!.port}`;
    for (const { client } of replicaOf.keys()) {
      await until(async () => {
        const ranges = await client.cluster('SLOTS');
        const [, , ...owners] = ranges.find(([first, last]) => first <= slot && slot <= last) ?? [];
        return `${owners.map((owner) => owner[1])}` === ports;
      });
    }
  }
  const faults = {
    reshard: () => settle().then(() => moveSlot(() => sleep(200))),
    async 'planned failover'() {
      await settle();
      const { client } = (nodes[0] = replicaOf.get(nodes[0])!);
      // A failover that gets no votes, as one does soon after another, is given up after five seconds.
      for (let polls = 0; (await client.role())[0] !== 'master'; polls++) {
        if (polls % 60 === 0) await client.cluster('FAILOVER');
        await sleep(100);
      }
    },
  };
  return { nodes, replicas, settings, faults, unsafe: [] };
}

async function onSentinels(): Promise<Topology> {
  const { master, replica, sentinels, connection } = await startSentinels(3);
  const nodes = [master, replica];
  const unsafe: Topology['unsafe'] = [];
  const ask = async (...args: string[]) =>
    (await Promise.all(sentinels.map(({ client }) => client.call('SENTINEL', ...args, 'main')))).map(String);
  async function settle() {
    await caughtUp(nodes[0], nodes[1]);
    const knowsReplica = new RegExp(`port,${nodes[1].port},.*flags,slave,.*status,ok`);
    await until(async () => (await ask('REPLICAS')).every((text) => knowsReplica.test(text)));
    await until(async () => (await ask('MASTER')).every((text) => /flags,master,.*sentinels,2/.test(text)));
  }
  async function failOver(begin: () => Promise<unknown>, end?: () => Promise<unknown>) {
    await settle();
    const from = Date.now() - LAG_MS;
    await begin();
    await until(async () => (await nodes[1].client.role())[0] === 'master');
    unsafe.push({ from, to: Date.now() + LAG_MS });
    nodes.reverse();
    await until(async () =>
      (await ask('GET-MASTER-ADDR-BY-NAME')).every((at) => at.endsWith(`,${nodes[0].port}`)),
    );
    await end?.();
    await until(async () => (await nodes[1].client.role())[0] === 'slave');
  }
  const faults = {
    'planned failover': () => failOver(() => sentinels[0].client.call('SENTINEL', 'FAILOVER', 'main')),
    'killed master': () =>
      failOver(
        () => nodes[0].server.stop(),
        () => nodes[1].server.start(),
      ),
  };
  return { nodes, settings: { connection }, faults, unsafe };
}

/** The most calls that ran at once. */
function peakOf(calls: Note[]) {
  const changes = calls.flatMap(({ sentAt, at }) => [
    [sentAt, 1],
    [at, -1],
  ]);
  let running = 0;
  return changes
    .sort((a, b) => a[0] - b[0] || a[1] - b[1])
    .reduce((peak, [, change]) => Math.max(peak, (running += change)), 0);
}

/** Starts it again if it cannot boot, as a process manager would. */
async function startInstance(settings: object) {
  for (;;) {
    const child = fork('test/support/busy-instance.js', [JSON.stringify(settings)], { execArgv: [] });
    const exited = once(child, 'exit');
    const kill = () => (child.kill('SIGKILL'), exited);
    cleanUp(kill);
    const [first] = await Promise.race([once(child, 'message'), exited]);
    if (first === 'started') return { child, kill };
  }
}

it.each([
  ['a Cluster', onCluster],
  ['Sentinels', onSentinels],
])(
  `loses nothing on %s, with seed ${SEED}`,
  async (_, start) => {
    const random = seededRandom(SEED);
    const below = (limit: number) => Math.floor(random() * limit);
    const { nodes, replicas = [], settings, faults: ownFaults, unsafe } = await start();
    const { proxies, natMap } = await proxiesTo([...nodes, ...replicas]);
    const journal = join(tempDir(), 'journal');
    const bootHere = () => {
      const connection = settings.nodes
        ? new Cluster(settings.nodes, { lazyConnect: true })
        : settings.connection;
      const queues = { work: {}, ticks: {}, bounded: {}, limited: {}, present: {}, absent: {} };
      return boot({ backend: redisBackend({ connection }), queues });
    };

    // No instance is left that could store these two again.
    const founder = await bootHere();
    await founder.mq.schedule('ticks', 'each second', { cron: '* * * * * *', data: 'tick' });
    founder.topics.subscribe('news', () => {}, { durable: 'absent' });
    founder.topics.subscribe('news', () => {}, { durable: 'present' });
    await founder.mq.idle();
    await founder.app.close();

    let started = 0;
    const startOne = () =>
      startInstance({
        ...settings,
        connection: { ...settings.connection, natMap },
        journal,
        name: `i${started++}`,
      });
    const instances = await Promise.all(range(3).map(startOne));
    const forAWhile = async (begin: () => unknown, end: () => unknown, longestMs: number) => {
      await begin();
      await sleep(below(longestMs));
      await end();
    };
    const requireReplicas = (count: number) => () =>
      nodes[0].client.config('SET', 'min-replicas-to-write', count);
    const faults = Object.entries<() => unknown>({
      ...ownFaults,
      cut: () => proxies.forEach((proxy) => proxy.cut()),
      'cut some': () => proxies.forEach((proxy) => proxy.cut(() => Math.random() < 0.5)),
      'lost answer': () => {
        const op = ['publish', 'take', 'settle', 'topic', 'exchange', 'fire'][below(6)];
        for (const proxy of proxies) proxy.cutAt(`"op":"${op}"`);
      },
      refusal: () => forAWhile(requireReplicas(2), requireReplicas(0), 5000),
      'script flush': () => nodes[0].client.script('FLUSH'),
      'killed instance': async () => {
        const index = below(instances.length);
        await instances[index].kill();
        instances[index] = await startOne();
      },
    });
    for (let i = 0; i < FAULTS; i++) {
      await sleep(below(1500));
      const [name, inject] = faults[below(faults.length)];
      process.stdout.write(`  ${i + 1}: ${name}\n`);
      await inject();
    }
    expect(instances.map(({ child }) => child.exitCode)).toEqual([null, null, null]);
    await Promise.all(instances.map(({ child }) => (child.send('stop'), once(child, 'message'))));

    const { mq, set } = await bootHere();
    const read = () => JSON.parse(`[${readFileSync(journal, 'utf8').trim().split('\n')}]`) as Note[];
    const quietAt = Date.now();
    const unfinished = () =>
      Promise.all(
        ['work', 'bounded', 'limited', 'present'].map(async (queue) => {
          const { ready, delayed, running, dead } = await mq.stats(queue);
          return ready + delayed + running + dead;
        }),
      );
    const ticks = () => read().some(({ data, at }) => data === 'tick' && at > quietAt + 3000);
    while (Date.now() < quietAt + 60_000 && !(`${await unfinished()}` === '0,0,0,0' && ticks()))
      await sleep(500);
    expect([await unfinished(), ticks()]).toEqual([[0, 0, 0, 0], true]);

    const notes = read();
    const ofType = (type: Note['type']) => notes.filter((note) => note.type === type);
    const idsByData = new Map<string, Set<string>>();
    for (const { data, id } of ofType('handled')) idsByData.set(data, new Set(idsByData.get(data)).add(id));
    idsByData.delete('tick');
    const stored = new Set<unknown>();
    for (
      let page;
      (page = await mq.list('absent', 'ready', { offset: stored.size, limit: 1000 })).length > 0;
    ) {
      for (const { data } of page) expect(stored.size + 1).toBe(stored.add(data).size);
    }
    const lost = ofType('acknowledged').filter(({ data }) =>
      data.startsWith('claim')
        ? !set.has(data)
        : !idsByData.has(data) || (data.startsWith('topic') && !stored.has(data)),
    );
    process.stdout.write(
      `  ${ofType('acknowledged').length} acknowledged, ${lost.length} lost in failovers\n`,
    );
    expect(ofType('acknowledged').length).toBeGreaterThan(FAULTS * 10);
    expect(
      lost.filter(({ sentAt, at }) => !unsafe.some(({ from, to }) => at >= from && sentAt <= to)),
    ).toEqual([]);

    const isLoss = ({ text }: Note) => unsafe.length > 0 && text.includes('has lost writes');
    const reporters = ofType('error').filter(isLoss);
    expect(lost.filter(({ by, at }) => !reporters.some((note) => note.by === by && note.at >= at))).toEqual(
      [],
    );
    expect(ofType('error').filter((note) => !isLoss(note) && !note.text.includes('is unavailable'))).toEqual(
      [],
    );
    expect([...idsByData].filter(([, ids]) => ids.size > 1)).toEqual([]);
    // A failover may lose the locks of running handlers, which end within moments.
    const safe = ({ sentAt }: Note) => !unsafe.some(({ from, to }) => sentAt >= from && sentAt <= to + 5000);
    const calls = ofType('limited').filter(safe);
    expect(peakOf(calls)).toBe(3);
    expect(peakOf(calls.filter(({ data }) => data === 'large'))).toBe(2);
    for (const name of range(started)) {
      const group = [...idsByData.keys()].filter((data) => data.startsWith(`grouped i${name} `));
      const numbers = group.map((data) => Number(data.split(' ')[2]));
      expect(numbers).toEqual(numbers.toSorted((a, b) => a - b));
    }
  },
  TIMEOUT_MS,
);
