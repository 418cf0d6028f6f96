// Tells the classes of JavaScript and Node, which keep their content out of sight, from those of users.
// It goes by how they are made, not by a list or `instanceof`, so it holds for new ones and in any realm.
import { prototypesOf } from '../prototypes.js';

/**
 * - `ordinary`: a user's class, whose content is its own fields.
 * - `inheriting`: the same, but with enumerable members on a prototype, as ES5 classes have.
 * - `error`: extends `Error`. So does a `DOMException`, which `util.types.isNativeError` does not know.
 * - `built-in`: a global class that is made like a built-in, or one that extends it.
 * - `unsure`: made like a built-in, but not global. An iterator is, and a user's class may be.
 */
export type Kind = 'ordinary' | 'inheriting' | 'error' | 'built-in' | 'unsure';

const NATIVE_SOURCE = /^function [^(]+\(\) \{\s*\[native code\]\s*\}$/;
const kinds = new WeakMap<object, Kind>();

export function kindOf(value: object, prototype: object | null): Kind {
  if (prototype === null || prototype === Object.prototype) return 'ordinary';
  let kind = kinds.get(prototype);
  if (kind === undefined) kinds.set(prototype, (kind = examine(value)));
  return kind;
}

function examine(value: object): Kind {
  // The last is the `Object.prototype` of the value's realm.
  const prototypes = prototypesOf(value).slice(0, -1);
  const suspects = prototypes.filter((prototype) => hasNativeCode(prototype) || hasStandardTag(prototype));
  const globals = suspects.map(globalName);
  if (globals.includes('Error')) return 'error';
  // `EventTarget` is a base for users' classes, and holds only listeners.
  if (globals.some((name) => name && name !== 'EventTarget') || hasNativeHandle(value)) return 'built-in';
  if (suspects.length > 0) return 'unsure';
  return prototypes.some((prototype) => Object.keys(prototype).length > 0) ? 'inheriting' : 'ordinary';
}

function ownValue(object: object, key: PropertyKey): unknown {
  return Object.getOwnPropertyDescriptor(object, key)?.value;
}

function isNative(member: unknown): boolean {
  return typeof member === 'function' && NATIVE_SOURCE.test(Function.prototype.toString.call(member));
}

/** Not all methods need be native, as polyfills add others. Nor is one enough, as a user may borrow it. */
function hasNativeCode(prototype: object): boolean {
  const members = Reflect.ownKeys(prototype).map((key) => ownValue(prototype, key));
  const methods = members.filter((member) => typeof member === 'function');
  return isNative(ownValue(prototype, 'constructor')) || methods.filter(isNative).length > methods.length / 2;
}

/** The standards ask for a read-only, configurable tag. A getter, a field or an assignment gives another. */
function hasStandardTag(prototype: object): boolean {
  const tag = Object.getOwnPropertyDescriptor(prototype, Symbol.toStringTag);
  return tag?.writable === false && tag.configurable === true;
}

/** The name of the class, if it is a global here, or the native twin of one from another realm. */
function globalName(prototype: object): string | undefined {
  const type = ownValue(prototype, 'constructor');
  if (typeof type !== 'function') return undefined;
  const global: unknown = Reflect.get(globalThis, type.name);
  return global === type || (global !== undefined && isNative(type)) ? type.name : undefined;
}

/** Node's own classes, such as a `Hash`, keep their native part under this symbol. */
function hasNativeHandle(value: object): boolean {
  return Object.getOwnPropertySymbols(value).some(({ description }) => description === 'kHandle');
}
