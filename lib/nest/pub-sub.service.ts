import { Inject, Injectable } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { show } from '../common/describe.js';
import { Shared } from '../common/shared-class.js';
import type { Engine } from '../engine/engine.js';
import { checkBufferOptions, checkSubscribeOptions, patternList } from '../topic/subscribe-options.js';
import type { Topics } from '../topic/topics.js';
import type { Patterns, TopicData, TopicName } from '../types/names.js';
import type {
  BufferOptions,
  SubscribeOptions,
  Subscription,
  TopicMessage,
  TopicPublishOptions,
} from '../types/topic.js';
import { ENGINE } from './tokens.js';

/** Publishes to topics, and subscribes to them. */
@Shared('PubSubService')
@Injectable()
export class PubSubService {
  readonly #topics: Topics;

  /** @internal */
  constructor(@Inject(ENGINE) engine: Engine) {
    this.#topics = engine.topics;
  }

  /** Resolves once each matching subscription has accepted or dropped the message. */
  publish<T = unknown, N extends TopicName = TopicName>(
    topic: N,
    data: TopicData<N, T>,
    options?: TopicPublishOptions<string | undefined>,
  ): Promise<void> {
    // Not `async`, which would add two microtasks to every message.
    try {
      return this.#topics.publish(topic, data, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** `@Subscribe` as a call, before or after the boot. */
  subscribe<T = unknown, const P extends string = string>(
    patterns: Patterns<P>,
    handler: (message: TopicMessage<TopicData<P, T>>) => unknown,
    options?: SubscribeOptions,
  ): Subscription;
  /** For `for await`. Leaving the loop unsubscribes, and closing the application ends it. */
  subscribe<T = unknown, const P extends string = string>(
    patterns: Patterns<P>,
    options?: BufferOptions,
  ): Subscription & AsyncIterableIterator<TopicMessage<TopicData<P, T>>>;
  subscribe(
    given: string | readonly string[],
    handlerOrOptions: ((message: TopicMessage) => unknown) | BufferOptions = {},
    options: SubscribeOptions = {},
  ): Subscription {
    const patterns = patternList(given, 'The pattern');
    if (typeof handlerOrOptions !== 'function') {
      checkBufferOptions(handlerOrOptions, 'subscribe options (without a handler)');
      return this.#topics.iterate(patterns, handlerOrOptions);
    }
    checkSubscribeOptions(options, 'subscribe options');
    const call = handlerOrOptions;
    const label = `subscribe(${show(given)}${call.name ? `, ${call.name}` : ''})`;
    return this.#topics.subscribe(patterns, { label, call }, options);
  }

  /** The matching messages as an Observable, fit for `@Sse()`. It completes when the application closes. */
  observe<T = unknown, const P extends string = string>(
    patterns: Patterns<P>,
  ): Observable<TopicMessage<TopicData<P, T>>> {
    return this.#topics.observe(patternList(patterns, 'The pattern')) as Observable<TopicMessage<T>>;
  }
}
