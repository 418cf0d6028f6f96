import type { Type } from '@nestjs/common';
import type { ContextId, ExternalContextCreator, ModuleRef } from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import { Refusal } from '../queue/retry.js';
import { localContextCreator, lookInModuleOf, METADATA, type ProviderWrapper } from './nest-internals.js';

export type Method = (argument: object) => unknown;
export type Instance = Record<string | symbol, Method>;
type Injected = Record<string, { pipes?: unknown[] }>;
type Step = (...args: unknown[]) => unknown;

/** What `@MessageData()` injects. */
const parameters = {
  exchangeKeyForValue(_type: number, _data: unknown, [argument]: [{ data: unknown }]): unknown {
    return Array.isArray(argument) ? argument.map(({ data }: { data: unknown }) => data) : argument.data;
  },
};

/** The guards, interceptors, pipes and filters of a method that are given as classes, not as instances. */
export function enhancerClasses(instance: Instance, key: string | symbol): Type[] {
  const { parameters, ...kinds } = METADATA;
  const injected = (Reflect.getMetadata(parameters, instance.constructor, key) ?? {}) as Injected;
  const lists = [
    ...Object.values(kinds).flatMap((kind) =>
      [instance.constructor, instance[key]].map((target): unknown => Reflect.getMetadata(kind, target)),
    ),
    ...Object.values(injected).map(({ pipes }) => pipes),
  ];
  return lists.flat().filter((enhancer): enhancer is Type => typeof enhancer === 'function');
}

/** Applies the guards, interceptors, pipes and filters of a method and its class. */
export class Enhancers {
  /** The messages that a guard or a pipe has refused. */
  private readonly refused = new WeakSet<object>();
  private creator: ExternalContextCreator | undefined;

  constructor(private readonly moduleRef: ModuleRef) {}

  /** Without enhancers, the result is the bare method. */
  bind(provider: ProviderWrapper, instance: Instance, key: string | symbol, contextId?: ContextId): Method {
    const method = instance[key];
    const has = (kind: string): boolean =>
      Reflect.hasMetadata(kind, method) || Reflect.hasMetadata(kind, instance.constructor);
    const filters = has(METADATA.filters);
    const injects = Reflect.hasMetadata(METADATA.parameters, instance.constructor, key);
    if (!filters && !injects && !has(METADATA.guards) && !has(METADATA.interceptors)) {
      return method.bind(instance);
    }
    const creator = (this.creator ??= this.makeCreator());
    lookInModuleOf(creator, provider);
    const enhanced = creator.create(
      instance,
      method as Step,
      key as string,
      METADATA.parameters,
      parameters,
      contextId,
      provider.id,
      { guards: true, interceptors: true, filters },
      'tinymq',
    );
    return (argument) =>
      enhanced(argument).catch((error: unknown) => {
        throw this.refused.has(argument) ? new Refusal(error) : error;
      });
  }

  private makeCreator(): ExternalContextCreator {
    const base = localContextCreator(this.moduleRef);
    const guardsFn = base.createGuardsFn.bind(base);
    const pipesFn = base.createPipesFn.bind(base);
    return Object.assign(base, {
      createGuardsFn: (...args: Parameters<typeof guardsFn>) =>
        this.notingRefusal(guardsFn(...args) as Step | null, ([[argument]]) => argument),
      createPipesFn: (...args: Parameters<typeof pipesFn>) =>
        this.notingRefusal(pipesFn(...args) as Step | null, ([, argument]) => argument),
      // Nest's own rejects an Observable that completes without a value.
      transformToResult: (result: unknown) =>
        isObservable(result) ? lastValueFrom(result, { defaultValue: undefined }) : result,
    });
  }

  private notingRefusal(step: Step | null, messageIn: (args: object[][]) => object): Step | null {
    if (!step) return null;
    return async (...args) => {
      try {
        await step(...args);
      } catch (error) {
        this.refused.add(messageIn(args as object[][]));
        throw error;
      }
    };
  }
}
