// All that the library takes from the barely public parts of Nest. test/nest runs on each supported major.
import type { Type } from '@nestjs/common';
import { ApplicationConfig, ExternalContextCreator, ModuleRef, type ModulesContainer } from '@nestjs/core';

type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
export type ProviderWrapper = NonNullable<ReturnType<NestModule['providers']['get']>>;

/** Where Nest's decorators keep their metadata. */
export const METADATA = {
  guards: '__guards__',
  interceptors: '__interceptors__',
  filters: '__exceptionFilters__',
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

/** Every provider and controller, with the `ModuleRef` of its own module. Aliases are left out. */
export function* allProviders(modules: ModulesContainer): Iterable<[ProviderWrapper, () => ModuleRef]> {
  for (const module of modules.values()) {
    const moduleRef = (): ModuleRef => module.getProviderByKey<ModuleRef>(ModuleRef).instance;
    for (const wrapper of [...module.providers.values(), ...module.controllers.values()]) {
      if (!wrapper.isAlias) yield [wrapper, moduleRef];
    }
  }
}

/** Nest's own way to apply enhancers, but blind to the global ones, which are written for HTTP. */
export function localContextCreator(moduleRef: ModuleRef): ExternalContextCreator {
  type Container = Parameters<typeof ExternalContextCreator.fromContainer>[0];
  const { container } = moduleRef as unknown as { container: Container };
  const applicationConfig = { value: new ApplicationConfig() };
  return ExternalContextCreator.fromContainer(Object.create(container, { applicationConfig }) as Container);
}
