import { show } from '../describe.js';
import { DataFormatError } from '../errors.js';
import { type Fields, TAG, TreeBuilder } from './json-tree.js';
import { SizeLimit } from './size-limit.js';

// Plain JSON is stored as it is. Anything else is {"$mq":<version>,"v":<tree>}, and within the tree
// each value that JSON lacks is {"$mq":"<type>","v":<content>}.
const VERSION = 1;
const RICH_PREFIX = `{"${TAG}":`;
export const HEAD = `${RICH_PREFIX}${VERSION},"v":`;

/** About what a copied object or array takes in memory, though its text may be two bytes. */
const BYTES_PER_COPY = 64;
const MIN_COPIES = 10_000;

/** A copy of `value` as JSON text of at most `maxBytes`. It may be `extraLevels` deeper than a payload. */
export function encode(value: unknown, maxBytes: number, extraLevels = 0): string {
  const limit = new SizeLimit(maxBytes);
  const builder = new TreeBuilder(limit, MIN_COPIES + maxBytes / BYTES_PER_COPY);
  let tree = builder.build(value, extraLevels);
  // So much memory is spent only on a payload that has been seen to fit.
  if (builder.incomplete) tree = new TreeBuilder(new SizeLimit(maxBytes), Infinity).build(value, extraLevels);
  const plain = tree === value && !builder.sawInstance;
  const text = plain ? JSON.stringify(tree) : `${HEAD}${JSON.stringify(tree)}}`;
  limit.check(text);
  return text;
}

export function decode(text: string): unknown {
  if (!text.startsWith(RICH_PREFIX)) return JSON.parse(text);
  if (text.startsWith(HEAD)) return revive(JSON.parse(text.slice(HEAD.length, -1)));
  const { [TAG]: version } = JSON.parse(text) as Fields;
  throw new DataFormatError(`A payload has format version ${show(version)}. Upgrade nestjs-tiny-mq.`);
}

/** The text of `fields`, which are plain JSON, with an encoded value as their `data`, if that can be read. */
export function enclose(fields: object, text: string): string {
  const head = JSON.stringify(fields);
  try {
    decode(text);
  } catch {
    return head;
  }
  const open = `${head.slice(0, -1)},"data":`;
  return text.startsWith(HEAD) ? `${HEAD}${open}${text.slice(HEAD.length)}}` : `${open}${text}}`;
}

/** Works in place on freshly parsed JSON, so a `__proto__` key stays an own field. */
function revive(node: unknown): unknown {
  if (typeof node !== 'object' || node === null) return node;
  if (Array.isArray(node)) {
    for (let i = 0; i < node.length; i++) node[i] = revive(node[i]);
    return node;
  }
  const fields = node as Fields;
  for (const key in fields) {
    const field = fields[key];
    if (key === TAG) return untag(field, revive(fields.v) as never);
    if (typeof field === 'object' && Object.prototype.hasOwnProperty.call(fields, key))
      fields[key] = revive(field);
  }
  return fields;
}

function untag(type: unknown, content: string & [string, unknown][]): unknown {
  switch (type) {
    case 'undefined':
      return undefined;
    case 'Date':
      return new Date(content);
    case 'number':
      return Number(content);
    case 'bigint':
      return BigInt(content);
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
      throw new DataFormatError(`A payload has the unknown type ${show(type)}. Upgrade nestjs-tiny-mq.`);
  }
}
