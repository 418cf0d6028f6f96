import { types } from 'node:util';
import { show } from '../describe.js';
import { InvalidPayloadError } from '../errors.js';
import { type Kind, kindOf } from './built-ins.js';
import { dateText } from './date-text.js';
import type { SizeLimit } from './size-limit.js';

export const TAG = '$mq';
const MAX_DEPTH = 200;
const MAX_PATH = 500;
/** The text of a tagged value, without its type and content. */
const TAG_BYTES = JSON.stringify(tagged('', undefined)).length + ',"v":'.length;

export type Fields = Record<string, unknown>;
type Key = string | number;

function tagged(type: string, content: unknown): object {
  return { $mq: type, v: content };
}

/** What is wrong with a value. Its path is gathered on the way out, so a good payload pays nothing for it. */
class Unstorable extends Error {}

/**
 * Turns a payload into a tree that `JSON.stringify` keeps whole. Only the branches that must change
 * are copied, so the tree of plain JSON is the payload itself.
 */
export class TreeBuilder {
  /** A class instance may need no copy, and still is not plain JSON. */
  sawInstance = false;
  /** After a failure, the way to it. A step to what stands in for an object has no key. */
  private path: { parent: object; key: Key | undefined }[] | undefined;

  /** Past `copiesLeft` copied objects it only measures, and the tree is `incomplete`. */
  constructor(
    private readonly limit: SizeLimit,
    private copiesLeft: number,
  ) {}

  get incomplete(): boolean {
    return this.copiesLeft < 0;
  }

  build(payload: unknown, extraLevels: number): unknown {
    try {
      return this.value(payload, 0 - extraLevels);
    } catch (error) {
      throw this.explain(error);
    }
  }

  private value(value: unknown, depth: number): unknown {
    if (this.countScalar(value)) return value;
    // As in JSON, a function may have a `toJSON`. A message's `progress` has.
    const isObject = typeof value === 'object' || (typeof value === 'function' && 'toJSON' in value);
    return this.counted(isObject ? this.object(value!, depth) : this.primitive(value), value);
  }

  /** Tells whether JSON keeps the value as it is. The loops ask this first, as V8 can inline it. */
  private countScalar(value: unknown): boolean {
    if (typeof value === 'string') this.limit.addString(value, '""'.length);
    else if (typeof value === 'number' && isJsonNumber(value)) this.limit.addNumber(value);
    else if (typeof value === 'boolean' || value === null) this.limit.add(4);
    else return false;
    return true;
  }

  private counted(tree: unknown, original?: unknown): unknown {
    return tree !== original && --this.copiesLeft < 0 ? null : tree;
  }

  private primitive(value: unknown): object {
    switch (typeof value) {
      case 'undefined':
        this.limit.add(1);
        return this.tagged('undefined', 0);
      case 'number':
        return this.taggedText('number', value === 0 ? '-0' : `${value}`);
      case 'bigint':
        this.limit.addBigInt(value);
        // The digits are slow to find, so that waits until the whole payload has been measured.
        return this.tagged('bigint', { toJSON: () => `${value}` });
      default:
        throw new Unstorable(`is a ${typeof value}`);
    }
  }

  private object(value: object, depth: number): unknown {
    const { toJSON } = value as Fields;
    if (Array.isArray(value)) return this.array(value, depth, toJSON !== undefined);
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype !== Object.prototype) this.sawInstance = true;
    const kind = kindOf(value, prototype);
    if (kind === 'ordinary' && toJSON === undefined) return this.fields(value as Fields, depth, false);
    return this.special(value, kind, depth);
  }

  /** An object that may be more than its fields. */
  private special(value: object, kind: Kind, depth: number): unknown {
    if (types.isDate(value)) return this.taggedText('Date', dateText(value));
    if (types.isUint8Array(value)) return this.bytes(value);
    if (types.isSet(value)) return this.tagged('Set', this.items(value, depth));
    if (types.isMap(value)) return this.tagged('Map', this.pairs(value, value, depth));
    const { toJSON } = value as Fields;
    if (typeof toJSON === 'function') {
      this.limit.addCall();
      const json: unknown = toJSON.call(value);
      if (json !== value) return this.child(value, undefined, json, checkDepth(depth));
    }
    if (kind === 'ordinary') return this.fields(value as Fields, depth, true);
    if (types.isBoxedPrimitive(value)) return this.value(value.valueOf(), depth);
    if (kind === 'built-in' || (kind === 'unsure' && Object.keys(value).length === 0)) {
      throw new Unstorable(`is a ${className(value)}`);
    }
    // A plain copy takes its place, at the same depth.
    const own: Fields = { ...value };
    if (kind === 'error') ({ name: own.name, message: own.message } = value as Error);
    return this.child(value, undefined, own, depth - 1);
  }

  private array(array: unknown[], depth: number, mustCopy: boolean): unknown[] {
    this.open(depth);
    let copy: unknown[] | undefined = mustCopy ? [] : undefined;
    for (let i = 0; i < array.length; i++) {
      this.limit.add(1);
      const item = array[i];
      const tree = this.countScalar(item) ? item : this.child(array, i, item, depth);
      if (tree !== item) copy ??= itemsBefore(i, array);
      copy?.push(tree);
    }
    return copy ?? array;
  }

  private fields(fields: Fields, depth: number, mustCopy: boolean): object {
    this.open(depth);
    if ('$mq' in fields && Object.keys(fields).includes(TAG)) {
      return this.tagged('Object', this.pairs(fields, entriesOf(fields), depth));
    }
    let copy: Fields | undefined = mustCopy ? {} : undefined;
    for (const key in fields) {
      // Within for-in, V8 makes this form of the test free.
      if (!Object.prototype.hasOwnProperty.call(fields, key)) continue;
      this.limit.addString(key, '"":,'.length);
      const field = fields[key];
      const tree = this.countScalar(field) ? field : this.child(fields, key, field, depth);
      if (tree !== field) copy ??= fieldsBefore(key, fields);
      if (copy) setField(copy, key, tree);
    }
    return copy ?? fields;
  }

  private items(set: Set<unknown>, depth: number): unknown[] {
    this.open(depth);
    return Array.from(set, (item, i) => {
      this.limit.add(1);
      return this.child(set, i, item, depth);
    });
  }

  private pairs(parent: object, entries: Iterable<[unknown, unknown]>, depth: number): unknown[] {
    checkDepth(depth);
    return Array.from(entries, ([key, item], i) => {
      this.limit.add('[,],'.length);
      const step = parent === entries ? i : (key as string);
      return this.counted([this.child(parent, step, key, depth), this.child(parent, step, item, depth)]);
    });
  }

  private bytes(bytes: Uint8Array): object {
    this.limit.add(Math.ceil(bytes.length / 3) * 4);
    const base64 = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64');
    return this.tagged(Buffer.isBuffer(bytes) ? 'Buffer' : 'Uint8Array', base64);
  }

  private taggedText(type: string, text: string): object {
    this.limit.add(text.length);
    return this.tagged(type, text);
  }

  private tagged(type: string, content: unknown): object {
    this.limit.add(TAG_BYTES + type.length);
    return tagged(type, content);
  }

  /** Counts the opening bracket. Each member counts the comma or bracket after it. */
  private open(depth: number): void {
    checkDepth(depth);
    this.limit.add(1);
  }

  private child(parent: object, key: Key | undefined, value: unknown, depth: number): unknown {
    try {
      return this.value(value, depth + 1);
    } catch (error) {
      (this.path ??= []).unshift({ parent, key });
      throw error;
    }
  }

  /** A cycle ends at the limit of depth or of size, and shows as an object that is twice on the path. */
  private explain(error: unknown): unknown {
    const { path = [] } = this;
    const cycle = path.findIndex(({ parent }, i) => path.findIndex((step) => step.parent === parent) < i);
    if (cycle < 0 && !(error instanceof Unstorable)) return error;
    const problem = cycle < 0 ? (error as Unstorable).message : 'is a cycle: it contains itself';
    const where = (cycle < 0 ? path : path.slice(0, cycle)).map(({ key }) => accessor(key)).join('');
    return new InvalidPayloadError(
      `data${where.slice(0, MAX_PATH)} ${problem}, which cannot be stored. Publish plain data instead.`,
    );
  }
}

function checkDepth(depth: number): number {
  if (depth >= MAX_DEPTH) throw new Unstorable(`is nested more than ${MAX_DEPTH} levels deep`);
  return depth;
}

function isJsonNumber(value: number): boolean {
  return Number.isFinite(value) && !Object.is(value, -0);
}

/** Reads each field only when it is asked for, unlike `Object.entries`. */
function* entriesOf(fields: Fields): Iterable<[string, unknown]> {
  for (const key of Object.keys(fields)) yield [key, fields[key]];
}

/** Unlike `slice`, it calls no constructor of a subclass. */
function itemsBefore(end: number, array: unknown[]): unknown[] {
  const copy = [];
  for (let i = 0; i < end; i++) copy.push(array[i]);
  return copy;
}

function fieldsBefore(end: string, fields: Fields): Fields {
  const copy: Fields = {};
  for (const key in fields) {
    // Own keys come before inherited ones.
    if (key === end) break;
    setField(copy, key, fields[key]);
  }
  return copy;
}

function setField(fields: Fields, key: string, value: unknown): void {
  if (key === '__proto__') Object.defineProperty(fields, key, { value, enumerable: true });
  else fields[key] = value;
}

function accessor(key: Key | undefined): string {
  if (key === undefined) return '';
  return /^[a-z_$][\w$]{0,99}$/i.test(`${key}`) ? `.${key}` : `[${show(key)}]`;
}

function className(value: object): string {
  const tag = Object.prototype.toString.call(value).slice('[object '.length, -1);
  return show(tag === 'Object' ? value.constructor.name : tag).slice(1, -1);
}
