// All that the library takes from the barely public parts of Nest. test/nest runs on each supported major.
import type { ArgumentsHost, Type } from '@nestjs/common';
import {
  ApplicationConfig,
  type ContextId,
  ExternalContextCreator,
  ModuleRef,
  type ModulesContainer,
} from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { STATIC_CONTEXT } from '@nestjs/core/injector/constants.js';
import type { Injector } from '@nestjs/core/injector/injector.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import { show } from '../common/describe.js';
import { ConfigurationError } from '../common/errors.js';

type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
export type ProviderWrapper = NonNullable<ReturnType<NestModule['providers']['get']>>;

/** Where Nest's decorators keep their metadata. */
export const METADATA = {
  guards: '__guards__',
  interceptors: '__interceptors__',
  filters: '__exceptionFilters__',
  pipes: '__pipes__',
  parameters: '__routeArguments__',
};

/**
 * Nest calls boot hooks in falling order of `distance`, and shutdown hooks in rising order. The
 * `first` module then boots before all others and closes after them, and the `last` the other way round.
 */
export function orderHooks(modules: ModulesContainer, module: Type, place: 'first' | 'last'): void {
  for (const candidate of modules.values()) {
    if (candidate.metatype === module) candidate.distance = place === 'first' ? Infinity : -1;
  }
}

/** Every provider and controller. Aliases are left out. */
export function allProviders(modules: ModulesContainer): ProviderWrapper[] {
  return [...modules.values()]
    .flatMap(({ providers, controllers }) => [...providers.values(), ...controllers.values()])
    .filter(({ isAlias }) => !isAlias);
}

/** An exception filter. With no types, it catches everything. */
export interface Filter {
  readonly exceptionMetatypes: Type[];
  readonly func: (error: unknown, host: ArgumentsHost) => unknown;
}

/** The part of an `ExternalContextCreator` that finds the instances of one kind of enhancer. */
interface Finder {
  create(...args: unknown[]): unknown;
  createConcreteContext(enhancers: unknown[] | undefined, ...rest: unknown[]): unknown[];
  reflectClassMetadata(instance: object, kind: string): unknown[];
}

const FINDERS = { guards: 'guard', interceptors: 'interceptor', pipes: 'pipe', filters: 'filter' };

function finderOf(creator: ExternalContextCreator, kind: string): Finder {
  return Reflect.get(creator, `${kind}ContextCreator`) as Finder;
}

interface Handler {
  readonly provider: ProviderWrapper;
  readonly label: string;
  classEnhancers(kind: string, of: object): unknown[];
}

/**
 * Nest's own way to apply one handler's enhancers. But it is blind to the global ones, which are written
 * for HTTP, and it throws where Nest would silently go on without one.
 */
export function localContextCreator(handler: Handler): ExternalContextCreator {
  type Container = Parameters<typeof ExternalContextCreator.fromContainer>[0];
  const { container } = moduleRefOf(handler.provider) as unknown as { container: Container };
  const creator = ExternalContextCreator.fromContainer(
    overriding(container, { applicationConfig: new ApplicationConfig() }),
  );
  // Older Nest searches by class, and finds no module for a controller and the wrong one for a shared class.
  creator.getContextModuleKey = () => handler.provider.host!.token;
  for (const [kind, noun] of Object.entries(FINDERS)) {
    const finder = finderOf(creator, kind);
    const find = finder.createConcreteContext.bind(finder);
    finder.reflectClassMetadata = (instance, key) => handler.classEnhancers(key, instance);
    finder.createConcreteContext = (enhancers = [], ...rest) =>
      enhancers.filter(Boolean).map((enhancer) => {
        const [found] = find([enhancer], ...rest);
        if (found) return found;
        const name =
          typeof enhancer === 'function' ? enhancer.name || 'a class with no name' : show(enhancer);
        throw new ConfigurationError(`${handler.label} uses ${name}, which Nest cannot run as a ${noun}.`);
      });
  }
  return creator;
}

/** In the order in which they are tried. */
export function filtersOf(
  creator: ExternalContextCreator,
  provider: ProviderWrapper,
  instance: object,
  method: object,
  contextId: ContextId | undefined,
): Filter[] {
  const handler = finderOf(creator, 'filters').create(
    instance,
    method,
    provider.host!.token,
    contextId,
    provider.id,
  );
  return (handler as { filters: Filter[] }).filters;
}

export function argumentsHost(argument: object, type: string): ArgumentsHost {
  const host = new ExecutionContextHost([argument]);
  host.setType(type);
  return host;
}

/** Makes `ContextIdFactory.getByRequest(request)` give this id, as the router does for an HTTP request. */
export function attachContextId(request: object, contextId: ContextId): void {
  Reflect.defineProperty(request, REQUEST_CONTEXT_ID, { value: contextId });
}

/**
 * The provider's `ModuleRef`, but it builds no enhancer with what it resolves. Nest counts each request-scoped
 * global one among those of every controller, and would build it with a message in place of the HTTP request.
 */
export function withoutEnhancers(provider: ProviderWrapper): ModuleRef {
  const injector = overriding(injectorOf(provider), { loadEnhancersPerContext: async () => {} });
  return overriding(moduleRefOf(provider), { injector });
}

/** A view of `base` in which some members differ. */
export function overriding<T extends object>(base: T, members: object): T {
  return Object.create(base, Object.getOwnPropertyDescriptors(members)) as T;
}

/**
 * The container's entry for an enhancer class. Nest has one only if it found the class on a listed provider
 * or controller. It passes over a factory, a value, a module and, in older versions, `useClass`.
 */
export async function enhancerWrapper(provider: ProviderWrapper, type: Type): Promise<ProviderWrapper> {
  const module = provider.host!;
  if (!module.injectables.has(type)) {
    module.addInjectable(type, 'guard');
    injectorOf(provider).loadPrototype(module.injectables.get(type)!, module.injectables);
    await injectorOf(provider).loadInjectable(module.injectables.get(type)!, module);
  }
  return module.injectables.get(type)!;
}

/** Whether the boot has made the provider's instance of this enhancer. For a transient one it may not have. */
export function isBuiltFor(provider: ProviderWrapper, enhancer: ProviderWrapper): boolean {
  return !enhancer.isTransient || !!enhancer.getInstanceByContextId(STATIC_CONTEXT, provider.id).isResolved;
}

/** Makes the provider's instances of these enhancers in one context. */
export function loadEnhancers(
  provider: ProviderWrapper,
  enhancers: ProviderWrapper[],
  contextId: ContextId,
): Promise<void> {
  // Outside the boot, older Nest calls no constructor of a transient enhancer whose host is a singleton.
  const host = overriding(provider, {
    isDependencyTreeStatic: () => false,
    getEnhancersMetadata: () => enhancers,
  });
  return injectorOf(provider).loadEnhancersPerContext(host, contextId, host);
}

/** That of the provider's own module. It exists once the providers have been instantiated. */
function moduleRefOf(provider: ProviderWrapper): ModuleRef {
  return provider.host!.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

function injectorOf(provider: ProviderWrapper): Injector {
  return (moduleRefOf(provider) as unknown as { injector: Injector }).injector;
}
