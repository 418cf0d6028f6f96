// Encodes payloads that are small in memory and enormous as text, and prints how each ended.
import { encode } from '../../lib/common/codec/codec.js';

const limit = Number(process.argv[2]);
const grid = (leaf) => Array(3000).fill(Array(3000).fill(leaf));
const payloads = {
  holes: new Array(2 ** 32 - 1),
  fractions: grid(Math.PI / 1e100),
  escapes: grid('\0'.repeat(100)),
  copies: grid({ toJSON: () => ({}) }),
  brackets: grid(Array.from({ length: 150 }).reduce((inner) => [inner], undefined)),
  maps: grid(new Map(Array.from({ length: 10 }, (_, i) => [i, i]))),
  bigint: 1n << 100_000_000n,
  bigints: grid(1n << 5_000_000n),
  key: grid({ ['k'.repeat(limit / 2)]: 0 }),
  text: 'x'.repeat(200_000_000),
};

function outcome(payload) {
  try {
    return encode(payload, limit).length;
  } catch (error) {
    return error.code;
  }
}

console.log(JSON.stringify(Object.fromEntries(Object.entries(payloads).map(([k, v]) => [k, outcome(v)]))));
