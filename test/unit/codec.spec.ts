import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { runInNewContext } from 'node:vm';
import { decode, encode } from '../../lib/common/codec.js';

const MAX = 1 << 20;
const copy = (value: unknown) => decode(Buffer.from(encode(value, MAX)).toString());
const nested = (depth: number) => Array.from({ length: depth }).reduce((inner) => [inner], 1);

const text = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('$mq', 'v', '__proto__', '\ud800', ''));
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(text, fc.double(), fc.boolean(), fc.bigInt(), fc.constantFrom(null, undefined, -0)),
    fc.date({ noInvalidDate: true }),
    fc.uint8Array(),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fc.array(tie('value')),
    fc.array(tie('value')).map((items) => new Set(items)),
    fc.array(fc.tuple(tie('value'), tie('value'))).map((pairs) => new Map(pairs)),
    fc.array(fc.tuple(text, tie('value'))).map((pairs) => Object.fromEntries(pairs)),
  ),
}));

describe('the payload codec', () => {
  it('brings back any supported value, through UTF-8', () => {
    const roundTrip = fc.property(value, (given) => void expect(copy(given)).toStrictEqual(given));
    fc.assert(roundTrip, { seed: 7, numRuns: 400 });
  });

  it('stores plain JSON as it is', () => {
    const plain = { a: [1, 'é', null, { b: true }] };
    expect(encode(plain, MAX)).toBe(JSON.stringify(plain));
  });

  it('does not take data that looks like its own tags for them', () => {
    const lookalikes = [JSON.parse(encode(new Date(0), MAX)), [{ $mq: 'bigint', v: '1' }], '{"$mq":1,"v":2}'];
    for (const given of lookalikes) expect(copy(given)).toStrictEqual(given);
  });

  it('keeps a __proto__ key an own field', () => {
    const result = copy(Object.fromEntries([['__proto__', new Date(0)]]));
    expect(Object.getPrototypeOf(result)).toBe(Object.prototype);
    expect(Object.entries(result as object)).toEqual([['__proto__', new Date(0)]]);
  });

  it('turns a class instance into its toJSON() or its own fields', () => {
    class Point {
      x = new Date(1);
      get hidden() {
        return 1;
      }
    }
    const error = Object.assign(new RangeError('why'), { status: 4 });
    expect(copy([new Point(), new URL('http://localhost/'), error])).toStrictEqual([
      { x: new Date(1) },
      'http://localhost/',
      { name: 'RangeError', message: 'why', status: 4 },
    ]);
    expect((copy(new Date(NaN)) as Date).getTime()).toBeNaN();
  });

  it('knows values from another realm', () => {
    const foreign = runInNewContext('({ d: new Date(3), m: new Map([[1, new Set([new Uint8Array(1)])]]) })');
    expect(copy(foreign)).toStrictEqual({ d: new Date(3), m: new Map([[1, new Set([new Uint8Array(1)])]]) });
  });

  it('names the path of what it refuses', () => {
    const cycle = { list: [] as unknown[] };
    cycle.list.push(cycle);
    expect(() => copy({ user: { tags: [1, () => {}] } })).toThrow('data.user.tags[1] is a function');
    expect(() => copy({ 'a\nb': Symbol() })).toThrow('data["a\\nb"] is a symbol');
    expect(() => copy(cycle)).toThrow('data.list[0] is a cycle');
    expect(() => copy({ user: Promise.resolve() })).toThrow('data.user is a Promise');
    expect(() => copy([new Float32Array(1)])).toThrow('data[0] is a Float32Array');
  });

  it('takes 200 levels and a value used twice, and refuses 201 levels', () => {
    const shared = new Date(0);
    expect(copy([shared, shared])).toEqual([shared, shared]);
    expect(copy(nested(200))).toEqual(nested(200));
    expect(() => copy(nested(201))).toThrow('more than 200 levels');
  });

  it('gives up on a payload that would take for ever to write out', () => {
    for (const leaf of ['plain', 1n]) {
      const huge = Array.from({ length: 60 }).reduce((inner) => [inner, inner], leaf);
      expect(() => encode(huge, 10_000)).toThrow('larger than maxPayloadBytes');
    }
    expect(() => encode(new Array(2 ** 32 - 1), 10_000)).toThrow('larger than maxPayloadBytes');
  });

  it('refuses text of a newer version', () => {
    expect(() => decode('{"$mq":2,"v":0}')).toThrow('format version 2');
  });
});
