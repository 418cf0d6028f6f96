import { type ContextId, ContextIdFactory } from '@nestjs/core';
import { showError } from '../common/describe.js';
import type { Reporter } from '../common/reporter.js';
import type { Call, Enhancers } from './enhancers.js';
import type { Instance } from './handler-method.js';
import { attachContextId, isBuiltFor, loadEnhancers, withoutEnhancers } from './nest-internals.js';

/** Makes a handler callable. A request-scoped provider or enhancer is built for each message. */
export async function callInScope(enhancers: Enhancers, reporter: Reporter): Promise<Call> {
  const { classes, method } = enhancers;
  const { provider } = method;
  const module = withoutEnhancers(provider);
  const bindIn = async (contextId: ContextId): Promise<Call> => {
    if (classes.length > 0) await loadEnhancers(provider, classes, contextId);
    return enhancers.bind(await module.resolve<unknown, Instance>(provider.token, contextId), contextId);
  };
  const scoped = [provider, ...classes].filter((each) => !each.isDependencyTreeStatic());
  if (scoped.length === 0) {
    const built = !provider.isTransient && classes.every((each) => isBuiltFor(provider, each));
    return built ? enhancers.bind(provider.instance as Instance) : bindIn(ContextIdFactory.create());
  }
  const durable = scoped.every((each) => each.isDependencyTreeDurable());
  const contextIdOf = contextIdFinder(method.label, reporter);
  // Each message gets its place in the request scope, as a request does from the router.
  return async (message) => {
    const contextId = contextIdOf(message);
    attachContextId(message, contextId);
    const { payload } = contextId;
    const request = durable ? (payload ?? message) : addMissing(message, payload);
    module.registerRequestByContextId(request, contextId);
    return (await bindIn(contextId))(message);
  };
}

/** A `ContextIdStrategy` that was written for HTTP alone may throw, which is no fault of the message. */
function contextIdFinder(label: string, reporter: Reporter): (message: object) => ContextId {
  let warned = false;
  return (message) => {
    try {
      return ContextIdFactory.getByRequest(message);
    } catch (error) {
      if (!warned) {
        reporter.warn(
          `The ContextIdStrategy failed on a message for ${label}, so durable providers are built ` +
            `anew for each such message: ${showError(error)}`,
        );
      }
      warned = true;
      return ContextIdFactory.create();
    }
  };
}

function addMissing(message: object, payload: unknown): object {
  for (const [key, value] of Object.entries(payload ?? {})) {
    if (!(key in message)) Reflect.set(message, key, value);
  }
  return message;
}
