import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileBackend } from '../dist/esm/index.js';
import { bootTiny, seconds } from './support.js';

const WORDS = 1_000_000;
const word = (i) => `word${(i * 2654435761).toString(36)}`;

function writeWords(dir) {
  const path = join(dir, 'sets', 'words.txt');
  mkdirSync(join(dir, 'sets'), { recursive: true });
  writeFileSync(path, Array.from({ length: WORDS }, (_, i) => word(i)).join('\n'));
  globalThis.gc();
  return path;
}

/** Words loaded a second, and look-ups a second of which half hit. */
async function measure(load) {
  let set;
  const loadSeconds = await seconds(async () => (set = await load()));
  const probes = Array.from({ length: 100_000 }, (_, i) => word(i * 20));
  let hits = 0;
  const hasSeconds = await seconds(() => {
    for (let round = 0; round < 100; round++) for (const probe of probes) hits += set.has(probe);
  });
  if (hits !== 5_000_000) throw new Error(`Expected half of the probes to hit, got ${hits}`);
  return { load: WORDS / loadSeconds, has: 10_000_000 / hasSeconds };
}

export async function persistentSet({ dir }) {
  const { set } = await bootTiny({ backend: fileBackend({ dir }) });
  writeWords(dir);
  return measure(() => set.open('words'));
}

export function nativeSet({ dir }) {
  const path = writeWords(dir);
  return measure(() => new Set(readFileSync(path, 'utf8').split('\n')));
}
