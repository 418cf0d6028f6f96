// Jest's sandbox, without two of its costs.
import { AsyncLocalStorage } from 'node:async_hooks';
import { runInContext } from 'node:vm';
import { TestEnvironment } from 'jest-environment-node';

// Each read of a global calls out of JavaScript, and takes fifty times as long. A constant of the same name
// is found first. Leave out those that fake timers replace, such as `Date`.
const CONSTANTS = `Array, ArrayBuffer, BigInt, Boolean, Buffer, DataView, Error, Function, JSON, Map, Math,
  Number, Object, Promise, Reflect, RegExp, Set, String, Symbol, Uint8Array, Uint32Array, WeakMap, WeakSet`;

// Before Node 24, a storage that was ever used slows every later promise of the process, and keeps its
// sandbox in memory. Each test file makes new ones.
const storages = new Set();
for (const name of ['run', 'enterWith']) {
  const method = AsyncLocalStorage.prototype[name];
  AsyncLocalStorage.prototype[name] = function (...args) {
    storages.add(this);
    return method.apply(this, args);
  };
}

export default class Environment extends TestEnvironment {
  async setup() {
    await super.setup();
    runInContext(`const { ${CONSTANTS} } = globalThis;`, this.getVmContext());
  }

  async teardown() {
    for (const storage of storages) storage.disable();
    storages.clear();
    await super.teardown();
  }
}
