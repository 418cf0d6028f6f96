import { type ModulesContainer, NestApplicationContext } from '@nestjs/core';
import { allProviders } from './nest-internals.js';

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];

type Hooks = Record<string, (...args: unknown[]) => unknown>;

/** Nest 11 calls no more shutdown hooks once one has thrown. There, this runs `close` in their place. */
export function closeIfShutdownFails(modules: ModulesContainer, close: () => Promise<void>): void {
  if ('runShutdownSequence' in NestApplicationContext.prototype) return;
  for (const instance of new Set(allProviders(modules).map(({ instance }): unknown => instance))) {
    try {
      for (const name of HOOKS) wrapOnce(instance as Hooks, name, close);
    } catch {
      // A provider can be anything, such as a frozen object or nothing at all.
    }
  }
}

function wrapOnce(instance: Hooks, name: string, close: () => Promise<void>): void {
  const hook = instance[name];
  if (typeof hook !== 'function') return;
  instance[name] = async (...args) => {
    instance[name] = hook;
    try {
      return await hook.apply(instance, args);
    } catch (error) {
      await close();
      throw error;
    }
  };
}
