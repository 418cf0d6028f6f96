import type { ModuleRef, ModulesContainer } from '@nestjs/core';
import type { Engine } from '../engine/engine.js';
import { type Call, Enhancers } from './enhancers.js';
import { type Binding, type Marks, marksOf } from './handler-metadata.js';
import { HandlerMethod } from './handler-method.js';
import { allProviders, type ProviderWrapper } from './nest-internals.js';
import { callInScope } from './request-scope.js';

interface Provider {
  readonly wrapper: ProviderWrapper;
  readonly moduleRef: () => ModuleRef;
}

function prototypeOf(type: unknown): object | undefined {
  return typeof type === 'function' ? (type.prototype as object | undefined) : undefined;
}

function isClassProvider(wrapper: ProviderWrapper): boolean {
  return !wrapper.isNotMetatype;
}

/** Finds the decorated methods and attaches them to the engine, in three steps as the boot proceeds. */
export class HandlerExplorer {
  /** Each builds the enhancers of one handler, once every provider exists. */
  private readonly builds: (() => Promise<void>)[] = [];
  /** Each makes one handler callable, once its provider can be instantiated. */
  private readonly preparations: (() => Promise<void>)[] = [];
  /** A class that two modules both list is still one consumer. */
  private readonly consumers = new Set<unknown>();
  private readonly seen = new Set<unknown>();

  constructor(
    private readonly modules: ModulesContainer,
    private readonly engine: Engine,
  ) {}

  /** Classes are known before anything is instantiated, so even a constructor can publish to them. */
  attachClasses(): void {
    for (const [wrapper, moduleRef] of allProviders(this.modules)) {
      if (isClassProvider(wrapper)) this.attach({ wrapper, moduleRef }, prototypeOf(wrapper.metatype));
    }
    // A consumer that a test has overridden lives on only as its token.
    for (const [wrapper] of allProviders(this.modules)) {
      const prototype = prototypeOf(wrapper.token);
      for (const [, binding] of this.bindings(prototype, marksOf(prototype))) this.declare(binding);
    }
  }

  /** What a factory or a value provides is known only once it exists. */
  async attachInstances(): Promise<void> {
    const providers = [...allProviders(this.modules)];
    for (const [wrapper] of providers) {
      if (isClassProvider(wrapper)) this.seen.add(wrapper.instance);
    }
    for (const [wrapper, moduleRef] of providers) {
      if (isClassProvider(wrapper)) continue;
      const singleton = wrapper.isDependencyTreeStatic() && !wrapper.isTransient;
      const subject: unknown = singleton ? wrapper.instance : prototypeOf(wrapper.token);
      if (!this.seen.has(subject)) this.attach({ wrapper, moduleRef }, subject as object);
      this.seen.add(subject);
    }
    // Before the hooks of other modules, so that Nest calls those of the enhancers too.
    for (const build of this.builds.splice(0)) await build();
  }

  async prepareHandlers(): Promise<void> {
    for (const prepare of this.preparations.splice(0)) await prepare();
  }

  private *bindings(subject: object | undefined, marks: Marks): Iterable<[string | symbol, Binding, string]> {
    for (const [key, ofMethod] of marks) {
      const label = `${subject?.constructor.name}.${String(key)}`;
      for (const mark of ofMethod) yield [key, mark(label), label];
    }
  }

  private declare(binding: Binding): void {
    if ('queue' in binding) return this.engine.queues.declare(binding.queue, binding.options);
    const { durable, ...options } = binding.options;
    if (durable !== undefined) this.engine.queues.declare(durable, options);
  }

  private attach(provider: Provider, subject: object | undefined): void {
    const marks = marksOf(subject);
    if (marks.size === 0) return;
    const repeated = isClassProvider(provider.wrapper) && this.consumers.has(subject);
    this.consumers.add(subject);
    for (const [key, binding, label] of this.bindings(subject, marks)) {
      if (repeated && ('queue' in binding || binding.options.durable !== undefined)) continue;
      const method = new HandlerMethod(provider.wrapper, subject!, key, label);
      let enhancers: Enhancers;
      let call: Call;
      this.builds.push(async () => void (enhancers = await Enhancers.of(method, provider.moduleRef())));
      this.preparations.push(
        async () =>
          void (call = await callInScope(enhancers, provider.moduleRef(), this.engine.host.reporter)),
      );
      const handler = { label, call: (argument: object) => call(argument) };
      if ('queue' in binding) this.engine.consumers.add(binding.queue, handler, binding.options);
      else this.engine.topics.subscribe(binding.patterns, handler, binding.options);
    }
  }
}
