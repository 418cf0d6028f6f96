// Jest runs each file in a sandbox, where every read of a global such as `Math` calls out of JavaScript
// and takes fifty times as long. Constants of the same names are found first, and cost nothing.
import { runInContext } from 'node:vm';
import { TestEnvironment } from 'jest-environment-node';

/** None that fake timers replace, such as `Date`. */
const CONSTANTS = `Array, ArrayBuffer, BigInt, Boolean, Buffer, DataView, Error, Function, JSON, Map, Math,
  Number, Object, Promise, Reflect, RegExp, Set, String, Symbol, Uint8Array, Uint32Array, WeakMap, WeakSet`;

export default class Environment extends TestEnvironment {
  async setup() {
    await super.setup();
    runInContext(`const { ${CONSTANTS} } = globalThis;`, this.getVmContext());
  }
}
