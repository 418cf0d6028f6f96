import type { BackendQueue, Counts, Draft, Host, QueueSettings, ScheduleDraft } from '../backend/backend.js';
import { Phase } from '../backend/backend.js';
import { decode } from '../common/codec/codec.js';
import { show } from '../common/describe.js';
import { ClosedError, UnsupportedFeatureError } from '../common/errors.js';
import { sleep } from '../common/runtime/time.js';
import type { MessageInfo, MessageRef, MessageState, PublishResult, ScheduleInfo } from '../types/queue.js';
import type { CallOptions, Client } from './client.js';
import type { MethodName } from './methods.js';
import { PAGE, unpackFields } from './protocol.js';

const REQUEST_RETRY_MS = 100;
/** A restart is over sooner, and needs no word. */
const REQUEST_WARNING_MS = 2000;

/** For what the engine never asks of a guest. */
function refuse(): never {
  throw new UnsupportedFeatureError('A guest runs no handler.');
}

/** The fields have the names of the publish options, by which the owner checks them. */
function sendable(draft: Draft): object {
  return { ...draft, ...draft.meta, meta: undefined, signal: undefined, reply: undefined };
}

/** One queue of the process that owns the folder. */
export class GuestQueue implements BackendQueue {
  constructor(
    private readonly name: string,
    private readonly host: Host,
    private readonly client: Client,
    readonly configure: (settings: QueueSettings) => void,
  ) {}

  readonly consume = refuse;
  readonly watch = refuse;
  readonly declareSchedule = refuse;

  publish(draft: Draft): Promise<PublishResult> {
    if (draft.reply) return this.request(draft);
    return this.call('publish', { draft: sendable(draft) }, { signals: draft.signal && [draft.signal] });
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    const signals = [...new Set(drafts.flatMap(({ signal }) => signal ?? []))];
    return this.call('publishMany', { drafts: drafts.map(sendable) }, { signals });
  }

  counts(): Promise<Counts> {
    return this.call('counts', {});
  }

  async get(id: MessageRef): Promise<MessageInfo | undefined> {
    const packed = await this.call<object | null>('get', { id });
    return packed ? unpackFields<MessageInfo>(packed) : undefined;
  }

  async list(state: MessageState, offset: number, limit: number): Promise<MessageInfo[]> {
    const infos: MessageInfo[] = [];
    for (let asked = 0; asked === infos.length && asked < limit; asked += PAGE) {
      const page = {
        offset: Math.min(offset + asked, Number.MAX_SAFE_INTEGER),
        limit: Math.min(limit - asked, PAGE),
      };
      infos.push(...(await this.client.records<MessageInfo>('list', { queue: this.name, state, ...page })));
    }
    return infos;
  }

  async setPaused(paused: boolean): Promise<void> {
    await this.call('setPaused', { paused });
  }

  cancel(id: MessageRef): Promise<boolean> {
    return this.call('cancel', { id });
  }

  promote(id: MessageRef | undefined): Promise<number> {
    return this.call('promote', { id });
  }

  purge(): Promise<number> {
    return this.call('purge', {});
  }

  retryDead(id: string | undefined): Promise<number> {
    return this.call('retryDead', { id });
  }

  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number> {
    return this.call('removeFinished', { state, id });
  }

  async schedule(name: string, { cron, timezone, payload }: ScheduleDraft): Promise<void> {
    await this.call('schedule', { name, cron, timezone, payload });
  }

  unschedule(name: string): Promise<boolean> {
    return this.call('unschedule', { name });
  }

  schedules(): Promise<ScheduleInfo[]> {
    return this.client.records('schedules', { queue: this.name });
  }

  /** An answer cannot follow a message from one owner to the next, so it is published only to an application. */
  private async request(draft: Draft): Promise<PublishResult> {
    const options = { signals: draft.signal && [draft.signal], endless: true };
    for (let waitedMs = 0; this.host.phase < Phase.Stopped; waitedMs += REQUEST_RETRY_MS) {
      const result = await this.call<string | false>('request', { draft: sendable(draft) }, options);
      if (result !== false) {
        draft.reply!.resolve(decode(result));
        // Nobody reads the id of a request.
        return { id: '', duplicate: false };
      }
      if (waitedMs === REQUEST_WARNING_MS) {
        this.host.reporter.warn(`A request to queue ${show(this.name)} waits for the application to start.`);
      }
      await sleep(REQUEST_RETRY_MS);
    }
    throw new ClosedError();
  }

  private call<T>(method: MethodName, args: object, options?: CallOptions): Promise<T> {
    return this.client.call(method, { queue: this.name, ...args }, options);
  }
}
