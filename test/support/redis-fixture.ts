import type { Redis } from 'ioredis';
import { readFileSync } from 'node:fs';

/** A string, the items of a list or set, the fields of a hash, or the scores of a sorted set. */
type Value = string & string[] & Record<string, string>;

const WRITE: Record<string, (value: Value) => string[]> = {
  string: (value) => ['SET', value],
  list: (value) => ['RPUSH', ...value],
  set: (value) => ['SADD', ...value],
  hash: (value) => ['HSET', ...Object.entries(value).flat()],
  zset: (value) => ['ZADD', ...Object.entries(value).flatMap(([member, score]) => [score, member])],
};

export const loadFixture = (client: Redis, version: number, prefix: string) =>
  loadKeys(client, `test/fixtures/redis-format-${version}.json`, prefix);

/** Stores the keys in a file under a prefix, with plain commands that every Redis has. */
export async function loadKeys(client: Redis, path: string, prefix: string) {
  const text = readFileSync(path, 'utf8');
  const keys = JSON.parse(text) as Record<string, { type: string; value: Value; ttlMs?: number }>;
  for (const [name, { type, value, ttlMs }] of Object.entries(keys)) {
    const key = name.replace('{tinymq}', `{${prefix}}`);
    const [command, ...args] = WRITE[type](value);
    await client.call(command, key, ...args);
    if (ttlMs) await client.pexpire(key, ttlMs);
  }
}
