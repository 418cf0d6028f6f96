import { show } from '../common/describe.js';
import { ConfigurationError } from '../common/errors.js';
import { whenAllAbort } from '../common/runtime/abort.js';
import { runHandler } from '../common/runtime/invoke.js';
import type { HandleCall, Middleware, PublishCall } from '../types/middleware.js';
import type { QueueInfo } from '../types/queue.js';
import type { TopicMessage } from '../types/topic.js';
import { Refusal } from './retry.js';
import type { Handler } from './worker.js';

/** A symbol, so that no method of a user's middleware is taken for it. */
export const OPEN = Symbol.for('nestjs-tiny-mq.open');

/** The library's own middleware may also follow the application's life. */
export interface OwnMiddleware extends Middleware {
  /** Called as an application opens, with its `mq.queues`. Gives what to call as it closes. */
  [OPEN]?(queues: () => Promise<QueueInfo[]>): Promise<() => void>;
}

type Layer<Call> = (call: Call, next: () => Promise<unknown>) => unknown;

/** Calls `innermost` through the layers, of which the first is the outermost. */
function through<Call>(layers: Layer<Call>[], call: Call, innermost: () => unknown): Promise<unknown> {
  const enter = async (i: number): Promise<unknown> =>
    i < layers.length ? layers[i](call, () => enter(i + 1)) : innermost();
  return enter(0);
}

/** A publish gives what `next()` gave, so that no layer can hide its result or drop its message. */
function publishLayer(layer: Layer<PublishCall>): Layer<PublishCall> {
  return async (call, next) => {
    let inner: Promise<unknown> | undefined;
    await layer(call, () => {
      (inner = next()).catch(() => {});
      return inner;
    });
    if (inner) return inner;
    throw new ConfigurationError(
      `A middleware did not call next(), so nothing was published to ${call.kind} ${show(call.name)}.`,
    );
  };
}

/** A layer that calls `next()` and forgets to return it must not complete a message that is still running. */
function handleLayer(layer: Layer<HandleCall>): Layer<HandleCall> {
  return async (call, next) => {
    let unsettled: Promise<unknown> | undefined;
    const settled = (): void => (unsettled = undefined);
    const returned = layer(call, () => {
      (unsettled = next()).then(settled, settled);
      return unsettled;
    });
    const result = returned === undefined ? returned : await Promise.resolve(returned);
    return result === undefined ? unsettled : result;
  };
}

/** The application's middleware, as wrappers for publishes and handlers. */
export class MiddlewareChain {
  readonly wrapsPublish: boolean;
  private readonly publishLayers: Layer<PublishCall>[];
  private readonly handleLayers: Layer<HandleCall>[];
  private readonly closers: (() => void)[] = [];

  constructor(private readonly all: readonly OwnMiddleware[]) {
    this.publishLayers = all.flatMap((each) => each.publish?.bind(each) ?? []).map(publishLayer);
    this.handleLayers = all.flatMap((each) => each.handle?.bind(each) ?? []).map(handleLayer);
    this.wrapsPublish = this.publishLayers.length > 0;
  }

  async open(queues: () => Promise<QueueInfo[]>): Promise<void> {
    for (const each of this.all) if (each[OPEN]) this.closers.push(await each[OPEN](queues));
  }

  close(): void {
    for (const close of this.closers) close();
  }

  /** `send` publishes with the headers that the middleware has added to the call. */
  publish<T>(
    kind: PublishCall['kind'],
    name: string,
    count: number,
    send: (call?: PublishCall) => Promise<T>,
  ): Promise<T> {
    if (!this.wrapsPublish) return send();
    const call: PublishCall = { kind, name, count, headers: {} };
    return through(this.publishLayers, call, () => send(call)) as Promise<T>;
  }

  /** Without a `queue`, the handler is a live subscriber. */
  wrap(handler: Handler, queue?: string): Handler {
    if (this.handleLayers.length === 0) return handler;
    return { label: handler.label, call: (argument) => this.handle(handler, argument, queue) };
  }

  private handle(handler: Handler, argument: never, queue: string | undefined): Promise<unknown> {
    const messages = [argument].flat() as TopicMessage[];
    const kind = queue === undefined ? 'topic' : 'queue';
    const call = { kind, name: queue ?? messages[0].topic, messages, handler: handler.label } as HandleCall;
    // Middleware sees the error inside a refusal, which is final only if that same error comes back out.
    let refusal: Refusal | undefined;
    const outcome = (): Promise<unknown> =>
      new Promise((succeeded, reject) =>
        runHandler({
          handler: handler.call,
          argument,
          get signal() {
            return whenAllAbort(messages);
          },
          succeeded,
          failed: (error) => reject(Refusal.is(error) ? (refusal = error).error : error),
        }),
      );
    return through(this.handleLayers, call, outcome).catch((error) => {
      throw refusal && refusal.error === error ? refusal : error;
    });
  }
}
