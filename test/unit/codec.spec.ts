import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { createHash, createSecretKey } from 'node:crypto';
import { runInNewContext } from 'node:vm';
import { decode, encode } from '../../lib/common/codec/codec.js';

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

  it('knows built-ins whose prototypes a library has added to', () => {
    const patched = runInNewContext(`
      for (const { prototype } of [Date, Set, Error, RegExp]) Object.assign(prototype, { a() {}, b() {}, c() {} });
      [new Date(3), new Set([1]), new Error('why'), /a/]`);
    expect(() => copy(patched.pop())).toThrow('data is a RegExp');
    expect(copy(patched)).toStrictEqual([new Date(3), new Set([1]), { name: 'Error', message: 'why' }]);
  });

  it('calls no constructor of a subclass of Array', () => {
    class Page extends Array {
      constructor(items: unknown[]) {
        super();
        this.push(...items);
      }
    }
    expect(copy(new Page([1, 2n]))).toStrictEqual([1, 2n]);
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

  it.each(
    Object.entries({
      Blob: new Blob(['hi']),
      'a subclass of Blob with a field': new (class extends Blob {
        owner = 1;
      })(['hi']),
      Headers: new Headers({ a: 'b' }),
      URLSearchParams: new URLSearchParams('a=b'),
      FormData: new FormData(),
      Response: new Response('hi'),
      ReadableStream: new ReadableStream(),
      AbortSignal: AbortSignal.abort(),
      WeakRef: new WeakRef({}),
      WeakMap: new WeakMap(),
      DataView: new DataView(new ArrayBuffer(1)),
      ArrayBuffer: new ArrayBuffer(1),
      'a RegExp with a field': Object.assign(/a/, { note: 1 }),
      'an iterator': new Map([[1, 2]]).keys(),
      'a generator': (function* () {})(),
      'a formatter': new Intl.NumberFormat(),
      'the segments of a text': new Intl.Segmenter().segment('a'),
      'a key': createSecretKey(Buffer.from('k')),
      'a hash': createHash('sha256'),
      'a proxy of a Map': new Proxy(new Map([[1, 2]]), {}),
      'an iterator of another realm': runInNewContext('[1].values()'),
    }),
  )('refuses a built-in whose content would be lost: %s', (_, given) => {
    expect(() => copy({ given })).toThrow(/^data\.given is a .+, which cannot be stored/);
  });

  it('keeps the fields of a class that only resembles a built-in', () => {
    class Base {
      id = 1;
    }
    class WithGetter extends Base {
      get [Symbol.toStringTag]() {
        return 'Blob';
      }
    }
    class File extends Base {}
    Object.defineProperty(File.prototype, Symbol.toStringTag, { value: 'File', configurable: true });
    class Model extends EventTarget {
      id = 1;
    }
    const lookalikes = [
      new WithGetter(),
      new File(),
      new Model(),
      { id: 1, [Symbol.toStringTag]: 'Map' },
      Object.assign(Object.create(null), { id: 1 }),
      Object.assign(Object.create({ inherited: 2 }), { id: 1 }),
      runInNewContext('new (class { id = 1; method() {} })()'),
    ];
    expect(copy(lookalikes)).toStrictEqual(lookalikes.map(() => ({ id: 1 })));
    expect(copy(new (class {})())).toStrictEqual({});
    expect(copy([new DOMException('late', 'TimeoutError'), runInNewContext('new TypeError("far")')])).toEqual(
      [
        { name: 'TimeoutError', message: 'late' },
        { name: 'TypeError', message: 'far' },
      ],
    );
  });

  it('writes version 1 of the format, and leaves the payload as it was', () => {
    const given = {
      a: [1, undefined],
      b: { $mq: -0 },
      c: new Map([[2n, new Set([new Date(0)])]]),
      d: [Object(1)],
    };
    expect(encode(given, MAX)).toBe(
      '{"$mq":1,"v":{"a":[1,{"$mq":"undefined","v":0}],' +
        '"b":{"$mq":"Object","v":[["$mq",{"$mq":"number","v":"-0"}]]},' +
        '"c":{"$mq":"Map","v":[[{"$mq":"bigint","v":"2"},' +
        '{"$mq":"Set","v":[{"$mq":"Date","v":"1970-01-01T00:00:00.000Z"}]}]]},"d":[1]}}',
    );
    expect(given.a).toStrictEqual([1, undefined]);
  });

  it('takes a payload of exactly the limit, and refuses one byte more', () => {
    const exact = fc.property(value, (given) => {
      const text = encode(given, MAX);
      expect(encode(given, Buffer.byteLength(text))).toBe(text);
      expect(() => encode(given, Buffer.byteLength(text) - 1)).toThrow('larger than maxPayloadBytes');
    });
    fc.assert(exact, { seed: 8, numRuns: 400 });
  });

  it('keeps a payload of very many copied objects whole', () => {
    const many = Array(100_000).fill({ toJSON: () => ({}) });
    expect(encode(many, MAX)).toBe(`{"$mq":1,"v":${JSON.stringify(many)}}`);
  });

  it('finds a cycle that is large, or leads through toJSON or an error', () => {
    const large: Record<string, unknown> = { text: 'x'.repeat(MAX / 3) };
    const wrapped = { toJSON: (): unknown => ({ self: wrapped }) };
    const error = new Error();
    for (const given of [
      Object.assign(large, { self: large }),
      wrapped,
      Object.assign(error, { self: error }),
    ]) {
      expect(() => copy(given)).toThrow('data.self is a cycle');
    }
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
