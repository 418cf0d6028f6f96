import type { ModulesContainer } from '@nestjs/core';
import type { Engine } from '../engine/engine.js';
import { type Call, Enhancers } from './enhancers.js';
import { type Binding, marksOf } from './handler-metadata.js';
import { HandlerMethod } from './handler-method.js';
import { allProviders, type ProviderWrapper } from './nest-internals.js';
import { callInScope } from './request-scope.js';

function prototypeOf(type: unknown): object | undefined {
  return typeof type === 'function' ? (type.prototype as object | undefined) : undefined;
}

/** Each decorator on the methods of a prototype or an instance, with the method's key and label. */
function* bindingsOf(subject: object | undefined): Iterable<[Binding, string | symbol, string]> {
  for (const [key, marks] of marksOf(subject)) {
    const label = `${subject?.constructor.name}.${String(key)}`;
    for (const mark of marks) yield [mark(label), key, label];
  }
}

/** Finds the decorated methods and attaches them to the engine, in three steps as the boot proceeds. */
export class HandlerExplorer {
  private readonly unbuilt: Enhancers[] = [];
  /** Each makes one handler callable, once its provider can be instantiated. */
  private readonly preparations: (() => Promise<void>)[] = [];
  /** A factory or a value may give what another provider already has. */
  private readonly seen = new Set<unknown>();

  constructor(
    private readonly modules: ModulesContainer,
    readonly engine: Engine,
  ) {}

  /** Classes are known before anything is instantiated, so even a constructor can publish to them. */
  attachClasses(): void {
    const providers = allProviders(this.modules);
    const classes = new Set<object | undefined>();
    for (const provider of providers.filter(({ isNotMetatype }) => !isNotMetatype)) {
      const prototype = prototypeOf(provider.metatype);
      this.attach(provider, prototype, classes.has(prototype));
      classes.add(prototype);
    }
    // A consumer that a test has overridden lives on only as its token.
    for (const { token } of providers) {
      for (const [binding] of bindingsOf(prototypeOf(token))) this.declare(binding);
    }
  }

  /** What a factory or a value provides is known only once it exists. */
  async attachInstances(): Promise<void> {
    const providers = allProviders(this.modules);
    for (const { isNotMetatype, instance } of providers) if (!isNotMetatype) this.seen.add(instance);
    for (const provider of providers.filter(({ isNotMetatype }) => isNotMetatype)) {
      const singleton = provider.isDependencyTreeStatic() && !provider.isTransient;
      const subject: unknown = singleton ? provider.instance : prototypeOf(provider.token);
      if (!this.seen.has(subject)) this.attach(provider, subject as object, false);
      this.seen.add(subject);
    }
    // Before the hooks of other modules, so that Nest calls those of the enhancers too.
    for (const enhancers of this.unbuilt.splice(0)) await enhancers.build();
  }

  async prepareHandlers(): Promise<void> {
    for (const prepare of this.preparations.splice(0)) await prepare();
  }

  private declare(binding: Binding): void {
    if ('queue' in binding) return this.engine.queues.declare(binding.queue, binding.options);
    const { durable, ...options } = binding.options;
    if (durable !== undefined) this.engine.queues.declare(durable, options);
  }

  /** A class that is `repeated`, as two modules both list it, is still one consumer. */
  private attach(provider: ProviderWrapper, subject: object | undefined, repeated: boolean): void {
    const { consumers, topics, host } = this.engine;
    for (const [binding, key, label] of bindingsOf(subject)) {
      if (repeated && ('queue' in binding || binding.options.durable !== undefined)) continue;
      const enhancers = new Enhancers(new HandlerMethod(provider, subject!, key, label));
      let call: Call;
      this.unbuilt.push(enhancers);
      this.preparations.push(async () => void (call = await callInScope(enhancers, host.reporter)));
      const handler = { label, call: (argument: object) => call(argument) };
      if ('queue' in binding) consumers.add(binding.queue, handler, binding.options);
      else topics.subscribe(binding.patterns, handler, binding.options);
    }
  }
}
