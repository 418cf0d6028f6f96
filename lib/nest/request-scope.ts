import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import { showError } from '../common/describe.js';
import type { Reporter } from '../common/reporter.js';
import type { Call, Enhancers } from './enhancers.js';
import type { Instance } from './handler-method.js';
import { attachContextId, isBuiltFor, loadEnhancers, withoutEnhancers } from './nest-internals.js';

/** Makes a handler callable. A request-scoped provider or enhancer is built for each message. */
export async function callInScope(
  enhancers: Enhancers,
  moduleRef: ModuleRef,
  reporter: Reporter,
): Promise<Call> {
  const { classes, method } = enhancers;
  const { provider } = method;
  const module = withoutEnhancers(moduleRef);
  const bindIn = async (contextId: ContextId): Promise<Call> => {
    if (classes.length > 0) await loadEnhancers(provider, moduleRef, classes, contextId);
    return enhancers.bind(await module.resolve<unknown, Instance>(provider.token, contextId), contextId);
  };
  const scoped = [provider, ...classes].filter((each) => !each.isDependencyTreeStatic());
  if (scoped.length > 0) {
    const durable = scoped.every((each) => each.isDependencyTreeDurable());
    const scope = new RequestScope(module, durable, method.label, reporter);
    return async (message) => (await bindIn(scope.open(message)))(message);
  }
  const built = !provider.isTransient && classes.every((each) => isBuiltFor(provider, each));
  return built ? enhancers.bind(provider.instance as Instance) : bindIn(ContextIdFactory.create());
}

/** Gives each message of one handler its place in Nest's request scope, as the router does for a request. */
class RequestScope {
  private warned = false;

  constructor(
    private readonly module: ModuleRef,
    private readonly durable: boolean,
    private readonly label: string,
    private readonly reporter: Reporter,
  ) {}

  open(message: object): ContextId {
    const contextId = this.contextIdOf(message);
    attachContextId(message, contextId);
    const { payload } = contextId;
    const request = this.durable ? (payload ?? message) : addMissing(message, payload);
    this.module.registerRequestByContextId(request, contextId);
    return contextId;
  }

  /** A `ContextIdStrategy` that was written for HTTP alone may throw, which is no fault of the message. */
  private contextIdOf(message: object): ContextId {
    try {
      return ContextIdFactory.getByRequest(message);
    } catch (error) {
      if (!this.warned) {
        this.reporter.warn(
          `The ContextIdStrategy failed on a message for ${this.label}, so durable providers are built ` +
            `anew for each such message: ${showError(error)}`,
        );
      }
      this.warned = true;
      return ContextIdFactory.create();
    }
  }
}

function addMissing(message: object, payload: unknown): object {
  for (const [key, value] of Object.entries(payload ?? {})) {
    if (!(key in message)) Reflect.set(message, key, value);
  }
  return message;
}
