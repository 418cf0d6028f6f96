// Runs each subject in its own process, alternating with its peer, and prints the medians.
//   npm run bench -- [text that a row's title must contain]      ROUNDS=5 by default
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { quantile } from './support.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
/** The rows without a peer take longer and vary less. */
const LONG_ROUNDS = Math.ceil(ROUNDS / 2);

/** Title, file, our subject, the peer's, and the setup of both. */
const COMPARISONS = [
  ['File backend / BullMQ', 'throughput', 'file', 'bullmq', { producers: 64 }],
  ['File backend, one producer / BullMQ', 'throughput', 'file', 'bullmq', { producers: 1 }],
  ['File backend, 100 kB / BullMQ', 'throughput', 'file', 'bullmq', { producers: 64, bytes: 100_000 }],
  ...Object.entries({ floor: 'floor', SQLite: 'sqlite' }).flatMap(([name, peer]) =>
    Object.entries({ '100 bytes': undefined, '1 kB': 1000, '100 kB': 100_000 }).map(([size, bytes]) => [
      `File backend, ${size} / ${name}`,
      'throughput',
      'file',
      peer,
      { producers: 64, bytes },
    ]),
  ),
  ['File backend, one producer / SQLite', 'throughput', 'file', 'sqlite', { producers: 1 }],
  ['fsync always / synced floor', 'throughput', 'file', 'floor', { producers: 64, fsync: 'always' }],
  ['Memory backend / fastq', 'throughput', 'memory', 'inFastq', { producers: 64 }],
  ['Contract alone / fastq', 'throughput', 'contractOnly', 'inFastq', { producers: 64 }],
  ['Topics / event emitter', 'throughput', 'topics', 'eventEmitter', {}],
  ['openTelemetry() / no middleware', 'otel', 'traced', 'plain', { sdk: true }],
  ['openTelemetry(), no SDK / no middleware', 'otel', 'traced', 'plain', { sdk: false }],
  ['Set / native Set', 'sets', 'persistentSet', 'nativeSet', {}],
  ['Feature: adding to a set / without', 'features', 'addingToSet', 'without', { concurrency: 1 }],
  ['Feature: class instance / plain JSON', 'features', 'orderAsInstance', 'orderAsJson', {}],
  ['Feature: AsyncLocalStorage / without', 'features', 'asyncLocalStorage', 'without', {}],
  ['Feature: interceptor / without', 'features', 'interceptor', 'without', {}],
  ['Feature: request scope / without', 'features', 'requestScope', 'without', {}],
  ['Feature: headers / without', 'features', 'headers', 'without', {}],
  ...[false, true].flatMap((redis) =>
    [
      ['rateLimit / without', 'rateLimit', 'unlimited'],
      ['perGroup.concurrency / strict groups', 'groupConcurrency', 'strictGroups'],
      ['perGroup.rateLimit / strict groups', 'groupRateLimit', 'strictGroups'],
      ['beside 100,000 groups at their limit / none', 'besideLimitedGroups', 'besideNoGroups'],
    ].map(([title, ...pair]) => [
      `Limits on ${redis ? 'Redis' : 'files'}: ${title}`,
      'limits',
      ...pair,
      { redis },
    ]),
  ),
  ...[false, true].flatMap((redis) =>
    [1000, 100_000].map((count) => [
      `Parts on ${redis ? 'Redis' : 'files'}, ${count} / messages`,
      'parts',
      'parts',
      'messages',
      { redis, count },
    ]),
  ),
  ...[false, true].flatMap((redis) =>
    [
      ['100 in each of 64 messages', { concurrency: 64, count: 100 }],
      ['100 in one message', { concurrency: 1, count: 100 }],
      ['10,000 in one message of 1 MB', { concurrency: 1, count: 10_000, bytes: 1_000_000 }],
    ].map(([title, setup]) => [
      `Steps on ${redis ? 'Redis' : 'files'}, ${title} / messages`,
      'steps',
      'steps',
      'messages',
      { redis, ...setup },
    ]),
  ),
];

/** Title, subject, setup and the peers of the Redis backend. Only that one uses a `feature`. */
const ON_REDIS = [
  ['100 bytes', 'rate', { producers: 64 }, ['bullmq', 'beeQueue', 'streams']],
  ['100 kB', 'rate', { producers: 64, bytes: 100_000 }, ['bullmq']],
  ['one producer, concurrency 1', 'rate', { producers: 1, concurrency: 1 }, ['bullmq']],
  ['µs from publish to start', 'latency', {}, ['bullmq']],
  ...['groups', 'dedupeKey', 'keptResults'].map((feature) => [
    feature,
    'rate',
    { producers: 64, feature },
    ['bullmq'],
  ]),
  ['idle', 'idle', {}, []],
  ['memory', 'memory', {}, []],
].map(([title, ...rest]) => [`Redis: ${title}`, ...rest]);

/** Title, file, subject and setup. */
const MEASUREMENTS = [
  ...[300_000, 3_000_000].map((count) => [`Backlog of ${count}`, 'backlog', 'backlog', { count }]),
  ['Boot with 1000000 waiting', 'backlog', 'bootTime', { count: 1_000_000 }],
  ...['interval', 'always'].map((fsync) => [
    `Latency in µs, fsync ${fsync}`,
    'backlog',
    'latency',
    { fsync },
  ]),
  ...['plain', 'delayed', 'priorities', 'groups'].flatMap((kind) =>
    [100_000, 1_000_000].map((count) => [
      `Control: ${kind}, ${count}`,
      'backlog',
      'control',
      { kind, count },
    ]),
  ),
  ...[1, 64].map((producers) => [`Guest, ${producers} producer(s)`, 'guest', 'guest', { producers }]),
  ...[100, 10_000].map((others) => [`Subscriptions: ${others}`, 'throughput', 'topics', { others }]),
  ...['ESM', 'CommonJS'].map((format) => [`Import as ${format}`, 'import', 'importTime', { format }]),
  // With a concurrency of 2, no instance can use all the slots alone.
  ...[4, 2].map((concurrency) => [
    `Limits on Redis: 4 slots in use, on three instances of concurrency ${concurrency}`,
    'limits',
    'slotsInUse',
    { redis: true, concurrency },
  ]),
];

/** A fresh server for each run, so that none inherits the keys or the append-only file of another. */
async function withRedis(use) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  const dir = mkdtempSync(join(tmpdir(), 'tinymq-bench-redis-'));
  const config = { bind: '127.0.0.1', port, dir, save: '', appendonly: 'yes', appendfsync: 'everysec' };
  const args = Object.entries(config).flatMap(([key, value]) => [`--${key}`, `${value}`]);
  const server = spawn('redis-server', args);
  await new Promise((resolve, reject) => {
    server.stdout.on('data', (text) => text.includes('Ready to accept') && resolve());
    server.on('error', () => reject(new Error('The benchmark needs redis-server on the PATH.')));
    server.on('exit', () => reject(new Error('redis-server did not start.')));
  });
  try {
    return use(port);
  } finally {
    server.kill('SIGKILL');
    await once(server, 'exit');
    rmSync(dir, { recursive: true });
  }
}

function measure(file, subject, setup) {
  const script = fileURLToPath(new URL('measure.js', import.meta.url));
  const run = (port) => {
    const args = ['--expose-gc', script, file, subject, JSON.stringify({ ...setup, port })];
    return JSON.parse(execFileSync(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] }));
  };
  return subject === 'bullmq' || file === 'redis' || setup.redis ? withRedis(run) : run();
}

/** better-sqlite3 is native code, and installing the benchmark runs no script that would build it. */
async function hasSqlite() {
  try {
    const { default: Database } = await import('better-sqlite3');
    new Database(':memory:').close();
    return true;
  } catch {
    return false;
  }
}

const format = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });
const median = (values) => quantile(values, 0.5);
const spread = (values) => `${format(Math.min(...values))} to ${format(Math.max(...values))}`;
const figuresOf = (runs) =>
  Object.keys(runs[0])
    .map((key) => [key, runs.map((run) => run[key])])
    .map(([key, values]) => `${key} ${format(median(values))} (${spread(values)})`)
    .join(', ');
const chosen = (rows) => rows.filter(([title]) => title.includes(process.argv[2] ?? ''));

console.log(
  `Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, medians of ${ROUNDS} or ${LONG_ROUNDS}\n`,
);

for (const [title, file, ours, peer, setup] of chosen(COMPARISONS)) {
  if (peer === 'sqlite' && !(await hasSqlite())) {
    console.log(
      `${title}: skipped, since SQLite is not built. Run: npm rebuild better-sqlite3 --prefix bench`,
    );
    continue;
  }
  const pairs = [];
  while (pairs.length < ROUNDS)
    pairs.push([await measure(file, ours, setup), await measure(file, peer, setup)]);
  for (const key of Object.keys(pairs[0][0])) {
    const [a, b] = [0, 1].map((side) => median(pairs.map((pair) => pair[side][key])));
    const ratios = pairs.map((pair) => pair[0][key] / pair[1][key]);
    console.log(
      `${title}, ${key}: ${format(a)} / ${format(b)} a second = ${format(a / b)}x (${spread(ratios)})`,
    );
  }
}

for (const [title, subject, setup, peers] of chosen(ON_REDIS)) {
  const runs = Object.fromEntries(['redis', ...peers].map((queue) => [queue, []]));
  while (runs.redis.length < (peers.length > 0 ? ROUNDS : 1)) {
    for (const queue in runs) runs[queue].push(await measure('redis', subject, { ...setup, queue }));
  }
  console.log(`${title}: ${figuresOf(runs.redis)}`);
  const [key] = Object.keys(runs.redis[0]);
  for (const peer of peers) {
    const ratios = runs[peer].map((run, i) => runs.redis[i][key] / run[key]);
    console.log(`  ${peer}: ${figuresOf(runs[peer])}; ratio ${format(median(ratios))} (${spread(ratios)})`);
  }
}

for (const [title, file, subject, setup] of chosen(MEASUREMENTS)) {
  const runs = [];
  while (runs.length < LONG_ROUNDS) runs.push(await measure(file, subject, setup));
  console.log(`${title}: ${figuresOf(runs)}`);
}
