import { afterEach, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { encode } from '../../lib/common/codec/codec.js';

const LIMIT = 4000;

/** Reads of the payload's objects. It throws rather than let a runaway walk hang the test. */
let reads = 0;
function watched<T extends object>(target: T): T {
  return new Proxy(target, {
    get(...args) {
      if (++reads > 100 * LIMIT) throw new Error('The walk does not end.');
      return Reflect.get(...args);
    },
  });
}

class Instance {}

const size = fc.constantFrom(1, 2, 30, 1000);
const leaf = fc.oneof(
  fc.tuple(fc.constantFrom('x', '\0', '"', '\ud800', '词'), size).map(([unit, n]) => unit.repeat(n)),
  fc.constantFrom(0, -1.2345678901234567e-100, NaN, null, undefined, false, '', new Date(0), [], {}),
  size.map((n) => 7n ** BigInt(10 * n)),
  size.map((n) => Buffer.alloc(n)),
  size.map((n) => watched(new Array(n ** 3))),
);

const fields = (n: number, describe: PropertyDescriptor, prefix = '') =>
  Object.fromEntries(Array.from({ length: n }, (_, i) => [prefix + i, { enumerable: true, ...describe }]));
const object = (prototype: object | null, descriptors: PropertyDescriptorMap) =>
  watched(Object.create(prototype, descriptors));

/** Each holds one value `n` times, so that a few layers stand for an enormous text. */
const layers: Record<string, (value: unknown, n: number) => unknown> = {
  array: (value, n) => watched(Array(n).fill(value)),
  object: (value, n) => object(Object.prototype, fields(n, { value })),
  longKeys: (value, n) => object(Object.prototype, fields(n, { value }, '\x01'.repeat(300))),
  getters: (value, n) => object(Object.prototype, fields(n, { get: () => value })),
  instance: (value, n) => object(Instance.prototype, fields(n, { value })),
  lookalike: (value, n) => object(null, { ...fields(n, { value }), $mq: { value, enumerable: true } }),
  map: (value, n) => new Map(Array.from({ length: n }, (_, i) => [i, watched([value])])),
  set: (value, n) => new Set(Array.from({ length: n }, () => watched([value]))),
  error: (value, n) => Object.defineProperties(new Error(), fields(n, { value: watched([value]) })),
  toJSON: (value, n) =>
    Array.from({ length: Math.min(n, 30) }).reduce((inner) => watched({ toJSON: () => inner }), value),
};

afterEach(() => void jest.restoreAllMocks());

it('reads and writes at most a few times the limit, whatever the types and sharing', () => {
  const stringify = jest.spyOn(JSON, 'stringify');
  const outcomes = { stored: 0, refused: 0 };
  const shape = fc.array(fc.tuple(fc.constantFrom(...Object.keys(layers)), size), { maxLength: 5 });
  const bounded = fc.property(leaf, shape, (inner, steps) => {
    const payload = steps.reduce<unknown>((value, [layer, n]) => layers[layer](value, n), inner);
    reads = 0;
    stringify.mockClear();
    try {
      expect(Buffer.byteLength(encode(payload, LIMIT))).toBeLessThanOrEqual(LIMIT);
      outcomes.stored++;
    } catch (error) {
      expect((error as Error).message).toContain('larger than maxPayloadBytes');
      outcomes.refused++;
    }
    const written = stringify.mock.results.reduce((sum, { value }) => sum + (value as string).length, 0);
    expect(written).toBeLessThan(4 * LIMIT);
    expect(reads).toBeLessThan(6 * LIMIT);
  });
  fc.assert(bounded, { seed: 3, numRuns: 1000 });
  expect(Math.min(outcomes.stored, outcomes.refused)).toBeGreaterThan(100);
});

it('does not go through what an object inherits each time it meets the object', () => {
  const ownKeys = jest.fn(Reflect.ownKeys);
  const heir = Object.create(new Proxy({ inherited: 1 }, { ownKeys }));
  expect(() => encode(Array(LIMIT).fill(heir), LIMIT)).toThrow('larger than maxPayloadBytes');
  expect(ownKeys.mock.calls.length).toBeLessThan(5);
});
