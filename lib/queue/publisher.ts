import type { Draft, Host, Storage } from '../backend/backend.js';
import type { PublishCall } from '../types/middleware.js';
import type { PublishResult } from '../types/queue.js';
import { toHeaders } from './headers.js';
import type { MiddlewareChain } from './middleware.js';
import {
  checkPublishItems,
  checkPublishOptions,
  type GivenItem,
  type GivenOptions,
  toDraft,
} from './publish-options.js';
import type { Queues } from './queues.js';
import type { Requests } from './requests.js';

function withHeaders(draft: Draft, call: PublishCall | undefined): Draft {
  // A middleware may have waited.
  draft.signal?.throwIfAborted();
  const headers = call && toHeaders(draft.meta?.headers, call);
  const parts = call && draft.parts?.map((part) => ({ ...part, draft: withHeaders(part.draft, call) }));
  if (parts) draft = { ...draft, parts };
  return headers ? { ...draft, meta: { ...draft.meta, headers } } : draft;
}

/** Checks and copies what is published to a queue, and then hands it through the middleware to the backend. */
export class Publisher {
  constructor(
    private readonly host: Host,
    private readonly storage: Storage,
    private readonly queues: Queues,
    private readonly middleware: MiddlewareChain,
    private readonly requests: Requests,
  ) {}

  publish(name: string, data: unknown, options: GivenOptions | undefined): Promise<PublishResult> {
    const queue = this.queues.get(name);
    const draft = this.draft(data, options);
    // Without middleware, this path makes no closure.
    return this.middleware.wrapsPublish ? this.publishWrapped(name, draft) : queue.publish(draft);
  }

  publishMany(name: string, items: readonly GivenItem[]): Promise<PublishResult[]> {
    this.queues.find(name);
    checkPublishItems(items, 'publishMany items');
    const now = this.host.clock.now();
    const drafts = items.map((item) => this.checkedDraft(item.data, item, now));
    return this.middleware.publish('queue', name, drafts.length, (call) =>
      this.queues.get(name).publishMany(drafts.map((draft) => withHeaders(draft, call))),
    );
  }

  request(name: string, data: unknown, options: GivenOptions | undefined): Promise<unknown> {
    this.queues.find(name);
    this.assertHandlersCanAnswer();
    const draft = this.draft(data, options);
    return this.middleware.publish('queue', name, 1, (call) =>
      this.ask(name, withHeaders(draft, call), call?.onRequestStored),
    );
  }

  private publishWrapped(name: string, draft: Draft): Promise<PublishResult> {
    return this.middleware.publish('queue', name, 1, (call) =>
      this.queues.get(name).publish(withHeaders(draft, call)),
    );
  }

  private assertHandlersCanAnswer(): void {
    this.queues.assertHandlersCanStart('request()');
    this.requests.assertAccepting();
  }

  private ask(name: string, draft: Draft, onStored: PublishCall['onRequestStored']): Promise<unknown> {
    const queue = this.queues.find(name);
    // The shutdown may have gone on while a middleware held the call.
    this.assertHandlersCanAnswer();
    return this.requests.ask(queue, draft, onStored);
  }

  private draft(data: unknown, options: GivenOptions | undefined): Draft {
    if (options === undefined) return { payload: this.storage.pack(data), meta: undefined };
    checkPublishOptions(options, 'publish options');
    return this.checkedDraft(data, options, this.host.clock.now());
  }

  private checkedDraft(data: unknown, options: GivenOptions, now: number): Draft {
    const parts = options.parts?.map((part) => ({
      queue: this.queues.find(part.queue).name,
      draft: this.checkedDraft(part.data, part, now),
    }));
    return toDraft(this.storage.pack(data), options, now, parts);
  }
}
