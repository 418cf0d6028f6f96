import { types } from 'node:util';
import { show } from './describe.js';
import { DataFormatError, InvalidPayloadError } from './errors.js';

// Plain JSON is stored as it is. Anything else is {"$mq":<version>,"v":<tree>}, and within the tree
// each value that JSON lacks is {"$mq":"<type>","v":<content>}.
const TAG = '$mq';
const VERSION = 1;
const RICH_PREFIX = `{"${TAG}":`;
const MAX_DEPTH = 200;

type Fields = Record<string, unknown>;

/** A copy of `value` as JSON text of at most `maxBytes`. */
export function encode(value: unknown, maxBytes: number): string {
  const size = plainSize(value, 0, maxBytes);
  if (size > maxBytes) throw tooLarge(maxBytes);
  const text = size >= 0 ? JSON.stringify(value) : tagged(VERSION, new RichWriter(maxBytes).write(value));
  if (text.length * 3 > maxBytes && Buffer.byteLength(text) > maxBytes) throw tooLarge(maxBytes);
  return text;
}

export function decode(text: string): unknown {
  const parsed: unknown = JSON.parse(text);
  if (!text.startsWith(RICH_PREFIX)) return parsed;
  const { [TAG]: version, v: tree } = parsed as Fields;
  if (version !== VERSION) {
    throw new DataFormatError(`A payload has format version ${show(version)}. Upgrade nestjs-tiny-mq.`);
  }
  return revive(tree);
}

function tooLarge(maxBytes: number): InvalidPayloadError {
  return new InvalidPayloadError(
    `The payload is larger than maxPayloadBytes (${maxBytes}). Publish a reference to it, or raise the option.`,
  );
}

/** A lower bound on the size of a value that JSON keeps exactly, or -1. Stops once it is past `room`. */
function plainSize(value: unknown, depth: number, room: number): number {
  if (typeof value === 'string') return value.length + 2;
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0) ? 1 : -1;
  if (typeof value === 'boolean' || value === null) return 4;
  if (typeof value !== 'object' || depth >= MAX_DEPTH || 'toJSON' in value) return -1;
  let total = 2;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length && total <= room; i++) {
      const size = plainSize(value[i], depth + 1, room - total);
      if (size < 0) return -1;
      total += size;
    }
    return total;
  }
  // An object from another realm fails this test and takes the slower path, with the same result.
  if (Object.getPrototypeOf(value) !== Object.prototype) return -1;
  for (const key in value) {
    const size = plainSize((value as Fields)[key], depth + 1, room - total);
    if (size < 0 || key === TAG) return -1;
    total += key.length + size;
    if (total > room) break;
  }
  return total;
}

function tagged(type: string | number, content: string): string {
  return `${RICH_PREFIX}${JSON.stringify(type)},"v":${content}}`;
}

/** Built-in objects whose content is not in their fields, and would silently be lost. */
function isOpaque(value: object): boolean {
  const tests = [types.isPromise, types.isWeakMap, types.isWeakSet, types.isAnyArrayBuffer, types.isRegExp];
  return ArrayBuffer.isView(value) || tests.some((test) => test(value));
}

class RichWriter {
  private readonly parents: object[] = [];
  private readonly path: (string | number)[] = [];
  private size = 0;

  constructor(private readonly maxBytes: number) {}

  write(value: unknown): string {
    this.spend(typeof value === 'string' ? value.length + 1 : 1);
    switch (typeof value) {
      case 'string':
      case 'boolean':
        return JSON.stringify(value);
      case 'number':
        if (Object.is(value, -0)) return tagged('number', '"-0"');
        return Number.isFinite(value) ? `${value}` : tagged('number', `"${value}"`);
      case 'bigint':
        return tagged('bigint', `"${value}"`);
      case 'undefined':
        return tagged('undefined', '0');
      case 'object':
        return value === null ? 'null' : this.writeObject(value);
      default:
        return this.refuse(`is a ${typeof value}`);
    }
  }

  private writeObject(value: object): string {
    if (types.isDate(value)) {
      return tagged('Date', Number.isNaN(value.getTime()) ? '"invalid"' : `"${value.toISOString()}"`);
    }
    if (types.isUint8Array(value)) {
      this.spend(value.length);
      const base64 = Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64');
      return tagged(Buffer.isBuffer(value) ? 'Buffer' : 'Uint8Array', `"${base64}"`);
    }
    if (this.parents.includes(value)) this.refuse('is a cycle: it contains itself');
    if (this.parents.length >= MAX_DEPTH) this.refuse(`is nested more than ${MAX_DEPTH} levels deep`);
    this.parents.push(value);
    const text = this.writeContainer(value);
    this.parents.pop();
    return text;
  }

  private writeContainer(value: object): string {
    if (Array.isArray(value)) return this.writeItems(value);
    if (types.isSet(value)) return tagged('Set', this.writeItems(value));
    if (types.isMap(value)) {
      const pairs = [...value].map(([key, item], i) => `[${this.child(i, key)},${this.child(i, item)}]`);
      return tagged('Map', `[${pairs.join()}]`);
    }
    const { toJSON } = value as Fields;
    const json: unknown = typeof toJSON === 'function' ? toJSON.call(value) : value;
    if (json !== value) return this.write(json);
    if (types.isBoxedPrimitive(value)) return this.write(value.valueOf());
    if (isOpaque(value)) this.refuse(`is a ${Object.prototype.toString.call(value).slice(8, -1)}`);

    const fields: Fields = types.isNativeError(value)
      ? { ...value, name: value.name, message: value.message }
      : (value as Fields);
    const keys = Object.keys(fields);
    const escaped = keys.includes(TAG);
    const pairs = keys.map((key) => {
      const [name, item] = [this.write(key), this.child(key, fields[key])];
      return escaped ? `[${name},${item}]` : `${name}:${item}`;
    });
    return escaped ? tagged('Object', `[${pairs.join()}]`) : `{${pairs.join()}}`;
  }

  private writeItems(items: Iterable<unknown>): string {
    return `[${Array.from(items, (item, i) => this.child(i, item)).join()}]`;
  }

  private child(key: string | number, value: unknown): string {
    this.path.push(key);
    const text = this.write(value);
    this.path.pop();
    return text;
  }

  private spend(bytes: number): void {
    this.size += bytes;
    if (this.size > this.maxBytes) throw tooLarge(this.maxBytes);
  }

  private refuse(problem: string): never {
    const steps = this.path.map((key) => (/^[a-z_$][\w$]*$/i.test(`${key}`) ? `.${key}` : `[${show(key)}]`));
    throw new InvalidPayloadError(
      `data${steps.join('').slice(0, 500)} ${problem}, which cannot be stored. Publish plain data instead.`,
    );
  }
}

/** Works in place on freshly parsed JSON, so a `__proto__` key stays an own field. */
function revive(node: unknown): unknown {
  if (typeof node !== 'object' || node === null) return node;
  const fields = node as Fields;
  for (const key of Object.keys(fields)) fields[key] = revive(fields[key]);
  const content = fields.v as string & [string, unknown][];
  switch (fields[TAG]) {
    case undefined:
      return node;
    case 'undefined':
      return undefined;
    case 'number':
      return Number(content);
    case 'bigint':
      return BigInt(content);
    case 'Date':
      return new Date(content);
    case 'Buffer':
      return Buffer.from(content, 'base64');
    case 'Uint8Array':
      return new Uint8Array(Buffer.from(content, 'base64'));
    case 'Set':
      return new Set(content);
    case 'Map':
      return new Map(content);
    case 'Object':
      return Object.fromEntries(content);
    default:
      throw new DataFormatError(
        `A payload has the unknown type ${show(fields[TAG])}. Upgrade nestjs-tiny-mq.`,
      );
  }
}
