import type { Type } from '@nestjs/common';
import { decoratedFunctions } from './handler-metadata.js';
import { METADATA, type ProviderWrapper } from './nest-internals.js';

export type Method = (...args: unknown[]) => unknown;
export type Instance = Record<string | symbol, Method>;

/** A parameter that a decorator injects. */
interface Parameter {
  readonly pipes?: unknown[];
  readonly schema?: unknown;
}

/**
 * What Nest's decorators say of one handler. They write on the function, so a wrapper, an override or
 * a spy would hide its guards. Here each kind of metadata comes from the outermost function that has it.
 */
export class HandlerMethod {
  private readonly functions: object[];

  /** `subject` is the provider's instance or its prototype. */
  constructor(
    readonly provider: ProviderWrapper,
    private readonly subject: object,
    readonly key: string | symbol,
    readonly label: string,
  ) {
    this.functions = decoratedFunctions(subject, key);
  }

  get parameters(): Parameter[] {
    const byKey: unknown = Reflect.getMetadata(METADATA.parameters, this.subject.constructor, this.key);
    return Object.values((byKey ?? {}) as Record<string, Parameter>);
  }

  /** The guards, interceptors, pipes and filters that are given as classes, not as instances. */
  get enhancerClasses(): Type[] {
    const { guards, interceptors, pipes, filters } = METADATA;
    return [
      ...[guards, interceptors, pipes, filters].flatMap((kind) => this.enhancers(kind)),
      ...this.parameters.flatMap((parameter) => parameter.pipes ?? []),
    ].filter((enhancer): enhancer is Type => typeof enhancer === 'function');
  }

  /** Those of one kind, on the class and on the method. A factory's `instance` may be of a subclass. */
  enhancers(kind: string, instance?: Instance): unknown[] {
    const functions = instance ? [instance[this.key], ...this.functions] : this.functions;
    return [...this.classEnhancers(kind, instance), ...firstMetadata(kind, functions)];
  }

  /** A class decorator may have put a proxy in the place of the class, and either can have them. */
  classEnhancers(kind: string, instance = this.subject): unknown[] {
    const { isNotMetatype, metatype } = this.provider;
    return firstMetadata(kind, [...(isNotMetatype ? [] : [metatype as Type]), instance.constructor]);
  }

  /** `current` itself if it has all of the handler's metadata, or else a function that has, and calls it. */
  withMetadata(current: Method): Method {
    const lacks = (source: object): boolean =>
      Reflect.getMetadataKeys(source).some((kind) => !Reflect.hasMetadata(kind, current));
    if (!this.functions.some(lacks)) return current;
    function standIn(this: unknown, ...args: unknown[]): unknown {
      return current.apply(this, args);
    }
    for (const source of [current, ...this.functions].reverse()) {
      for (const kind of Reflect.getMetadataKeys(source)) {
        Reflect.defineMetadata(kind, Reflect.getMetadata(kind, source), standIn);
      }
    }
    return Object.defineProperty(standIn, 'name', { value: String(this.key) });
  }
}

function firstMetadata(kind: string, sources: object[]): unknown[] {
  const source = sources.find((each) => Reflect.hasMetadata(kind, each));
  return source ? (Reflect.getMetadata(kind, source) as unknown[]) : [];
}
