import { VERSION } from './version.js';

/**
 * An application and its libraries may load both the ESM and the CommonJS build. A class that is an
 * injection token must be the same in both, so this replaces it with the copy that was loaded first.
 * Another release keeps its own, which knows another engine.
 */
export function Shared(name: string): <Class>(own: Class) => Class {
  const key = Symbol.for(`nestjs-tiny-mq@${VERSION}:${name}`);
  return (own) => {
    if (!(key in globalThis)) Object.defineProperty(globalThis, key, { value: own });
    return Reflect.get(globalThis, key) as typeof own;
  };
}
