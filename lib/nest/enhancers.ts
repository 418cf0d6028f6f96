import type { ContextId, ExternalContextCreator } from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import { showError } from '../common/describe.js';
import { ConfigurationError, RetryLater } from '../common/errors.js';
import { leaseOf } from '../queue/message.js';
import { isRetryLater, Refusal } from '../queue/retry.js';
import type { BatchMessage } from '../types/queue.js';
import type { HandlerMethod, Instance, Method } from './handler-method.js';
import {
  argumentsHost,
  enhancerWrapper,
  type Filter,
  filtersOf,
  localContextCreator,
  METADATA,
  overriding,
  type ProviderWrapper,
} from './nest-internals.js';
import { sift } from './sift.js';

/** Calls a handler with a message, or with the array of a batch. */
export type Call = (argument: object) => unknown;

const CONTEXT_TYPE = 'tinymq';

/** What `@MessageData()` injects. */
const parameters = {
  exchangeKeyForValue(_type: number, _data: unknown, [argument]: [{ data: unknown }]): unknown {
    return Array.isArray(argument) ? argument.map(({ data }: { data: unknown }) => data) : argument.data;
  },
};

/** Nest's own rejects an Observable that completes without a value. */
function lastValue(result: unknown): unknown {
  return isObservable(result) ? lastValueFrom(result, { defaultValue: undefined }) : result;
}

/** `RetryLater` is no failure, so a filter for all errors does not get it. */
function catches({ exceptionMetatypes: types }: Filter, error: unknown): boolean {
  const matching = types.filter((type) => error instanceof type);
  if (!isRetryLater(error)) return types.length === 0 || matching.length > 0;
  return matching.some((type) => Object.create(type.prototype as object) instanceof RetryLater);
}

/** What a filter answers for an error. Nest's own way would also log each error that none answers for. */
async function filtered(filters: Filter[], error: unknown, argument: object): Promise<unknown> {
  const answer = filters
    .find((each) => catches(each, error))
    ?.func(error, argumentsHost(argument, CONTEXT_TYPE));
  if (answer === undefined) throw error;
  return lastValue(await Promise.resolve(answer));
}

/** Applies the guards, interceptors, pipes and filters of one handler. */
export class Enhancers {
  /** Those that Nest instantiates. Filled by `build`. */
  readonly classes: ProviderWrapper[] = [];
  /** The messages and batches that a guard or a pipe has refused. */
  private readonly refused = new WeakSet<object>();
  /** One for each handler, since older Nest caches parameters by the names of the class and the method. */
  private creator: ExternalContextCreator | undefined;

  constructor(readonly method: HandlerMethod) {}

  /** Builds the classes among them that Nest has passed over, once every provider exists. */
  async build(): Promise<void> {
    const { method } = this;
    const { label, provider, parameters } = method;
    const unread = parameters.some(({ schema, pipes }) => schema && !pipes?.length);
    if (unread && method.enhancers(METADATA.pipes).length === 0) {
      throw new ConfigurationError(
        `${label} has a schema, but no pipe to apply it: global pipes do not act on handlers. ` +
          'Add pipes: [StandardSchemaValidationPipe] beside the schema.',
      );
    }
    for (const type of new Set(method.enhancerClasses)) {
      try {
        this.classes.push(await enhancerWrapper(provider, type));
      } catch (cause) {
        throw new ConfigurationError(
          `${label} uses ${type.name}, which cannot be built: ${showError(cause)}`,
          { cause },
        );
      }
    }
  }

  /** The method is looked up for each message, so that a test can replace it after the boot. */
  bind(instance: Instance, contextId?: ContextId): Call {
    const { method } = this;
    const { key } = method;
    const has = (kind: string): boolean => method.enhancers(kind, instance).length > 0;
    if (
      method.parameters.length === 0 &&
      ![METADATA.guards, METADATA.interceptors, METADATA.filters].some(has)
    ) {
      return (argument) => instance[key](argument);
    }
    let bound = instance[key];
    let call = this.enhance(instance, contextId);
    return (argument) => {
      if (instance[key] !== bound) [call, bound] = [this.enhance(instance, contextId), instance[key]];
      return call(argument);
    };
  }

  private enhance(instance: Instance, contextId?: ContextId): Call {
    const creator = (this.creator ??= localContextCreator(this.method));
    const { key, provider } = this.method;
    const callback = this.method.withMetadata(instance[key]);
    const filters = filtersOf(creator, provider, instance, callback, contextId);
    const enhanced = overriding(creator, {
      transformToResult: lastValue,
      createGuardsFn: (...given: Parameters<ExternalContextCreator['createGuardsFn']>) => {
        const guards = creator.createGuardsFn(...given) as Method | null;
        return guards && ((args: object[]) => this.admit(args[0], filters, () => guards(args)));
      },
      createPipesFn: (...given: Parameters<ExternalContextCreator['createPipesFn']>) => {
        const pipes = creator.createPipesFn(...given) as Method | null;
        if (!pipes) return null;
        return (values: unknown[], argument: object) =>
          this.admit(argument, filters, async () => {
            // When one parameter is refused, the pipes of another may still write theirs.
            const own: unknown[] = [];
            await pipes(own, argument);
            Object.assign(values, own);
          });
      },
    }).create(
      instance,
      callback,
      key as string,
      METADATA.parameters,
      parameters,
      contextId,
      provider.id,
      { guards: true, interceptors: true, filters: false },
      CONTEXT_TYPE,
    );
    return (argument) =>
      enhanced(argument)
        .catch((error: unknown) => filtered(filters, error, argument))
        .catch((error: unknown) => {
          throw this.refused.has(argument) ? new Refusal(error) : error;
        });
  }

  /** Runs the guards or the pipes. */
  private async admit(argument: object, filters: Filter[], check: () => unknown): Promise<void> {
    try {
      if (!Array.isArray(argument)) return void (await check());
      await sift(argument as BatchMessage[], check, (message, error) =>
        filtered(filters, error, [message]).then(
          // A copy that an interceptor has put in its place has no lease, and ends as the rest do.
          (result) => Object.assign(leaseOf(message) ?? {}, { answer: { result } }),
          (thrown) => message.fail(new Refusal(thrown)),
        ),
      );
    } catch (error) {
      this.refused.add(argument);
      throw error;
    }
  }
}
