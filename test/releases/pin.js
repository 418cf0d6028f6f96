// Pins a release in test/fixtures/releases: its code, and what it stores. Needs GNU tar and redis-server.
// node test/releases/pin.js <a built checkout of the release>
import { Redis } from 'ioredis';
import assert from 'node:assert';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { gzipSync } from 'node:zlib';

const checkout = process.argv[2];
const { version } = JSON.parse(fs.readFileSync(join(checkout, 'package.json'), 'utf8'));
const target = resolve('test/fixtures/releases', version);
// This fails for a release that is pinned already, whose fixtures must never change.
fs.mkdirSync(target);

const files = ['package.json', 'LICENSE', 'dist/LICENSE.bullmq', 'dist/esm'];
const anonymous = ['--sort=name', '--owner=0', '--group=0', '--numeric-owner', '--mtime=@0'];
const archive = execFileSync('tar', ['-cf', '-', ...anonymous, ...files], {
  cwd: checkout,
  maxBuffer: Infinity,
});
fs.writeFileSync(join(target, 'package.tar.gz'), gzipSync(archive, { level: 9 }));

const cwd = fs.mkdtempSync(join(tmpdir(), 'tinymq-pin-'));
execFileSync('tar', ['-xf', '-'], { cwd, input: archive });
fs.symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'));
fs.copyFileSync('test/releases/write-data.js', join(cwd, 'write-data.js'));

function write(where, ending) {
  for (const step of ['crash', ending]) {
    const options = { cwd, stdio: 'inherit', timeout: 60_000 };
    const { status, signal } = spawnSync(process.execPath, ['write-data.js', where, step], options);
    assert.equal(signal ?? status, step === 'close' ? 0 : 'SIGKILL');
  }
}

for (const [name, ending] of Object.entries({ closed: 'close', killed: 'kill' })) {
  write(name, ending);
  // The lock names this machine, and the .gitignore would hide the folder from git.
  const filter = (path) => !/^(lock|\.gitignore)/.test(basename(path));
  fs.cpSync(join(cwd, name), join(target, name), { recursive: true, filter });
}

const READ = {
  string: (client, key) => client.get(key),
  list: (client, key) => client.lrange(key, 0, -1),
  set: (client, key) => client.smembers(key),
  hash: (client, key) => client.hgetall(key),
  async zset(client, key) {
    const members = await client.zrange(key, 0, -1);
    return Object.fromEntries(await Promise.all(members.map(async (m) => [m, await client.zscore(key, m)])));
  },
};

const probe = createServer().listen(0, '127.0.0.1');
await once(probe, 'listening');
const { port } = probe.address();
await once(probe.close(), 'close');
const server = spawn('redis-server', ['--bind', '127.0.0.1', '--port', port, '--save', ''], { cwd });
try {
  await new Promise((ready, failed) => {
    server.on('close', failed).stdout.on('data', (text) => text.includes('Ready to accept') && ready());
  });
  const url = `redis://127.0.0.1:${port}`;
  write(url, 'kill');
  const client = new Redis(url);
  const keys = {};
  for (const key of (await client.keys('*')).sort()) {
    const [type, ttlMs] = [await client.type(key), await client.pttl(key)];
    if (type === 'none') continue;
    keys[key] = { type, value: await READ[type](client, key), ...(ttlMs > 0 && { ttlMs }) };
  }
  client.disconnect();
  fs.writeFileSync(join(target, 'redis.json'), `${JSON.stringify(keys, null, 2)}\n`);
} finally {
  server.kill();
  fs.rmSync(cwd, { recursive: true });
}
