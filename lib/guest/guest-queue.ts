import { type BackendQueue, type Draft, type Host, PAGE, Phase } from '../backend/backend.js';
import { decode } from '../common/codec/codec.js';
import { show } from '../common/describe.js';
import { ClosedError, UnsupportedFeatureError } from '../common/errors.js';
import { sleep } from '../common/runtime/time.js';
import { forEachCall } from '../queue/admin.js';
import type { MessageInfo, PublishResult } from '../types/queue.js';
import type { CallOptions, Client } from './client.js';
import type { MethodName } from './methods.js';
import { unpackFields } from './protocol.js';

const REQUEST_RETRY_MS = 100;
/** A restart is over sooner, and needs no word. */
const REQUEST_WARNING_MS = 2000;

/** For what the engine never asks of a guest. */
function refuse(): never {
  throw new UnsupportedFeatureError('A guest runs no handler.');
}

/** The fields have the names of the publish options, by which the owner checks them. */
function sendable(draft: Draft): object {
  const parts = draft.parts?.map((part) => ({ queue: part.queue, draft: sendable(part.draft) }));
  // A spread that is then given more fields is many times slower.
  return Object.assign({}, draft, draft.meta, {
    parts,
    meta: undefined,
    signal: undefined,
    reply: undefined,
  });
}

function optionsFor(drafts: readonly Draft[]): CallOptions {
  const signals = [...new Set(drafts.flatMap(({ signal }) => signal ?? []))];
  return { signals, revision: Number(drafts.some(({ parts }) => parts)) };
}

/** One queue of the process that owns the folder. */
export function guestQueue(
  queue: string,
  host: Host,
  client: Client,
  configure: BackendQueue['configure'],
): BackendQueue {
  function call<T>(method: MethodName, args: object, options?: CallOptions): Promise<T> {
    return client.call(method, { queue, ...args }, options);
  }

  /** An answer cannot follow a message from one owner to the next, so it is published only to an application. */
  async function request(draft: Draft, onPart: (stored: unknown) => void): Promise<unknown> {
    const options = { ...optionsFor([draft]), endless: true, onPart };
    for (let waitedMs = 0; host.phase < Phase.Stopped; waitedMs += REQUEST_RETRY_MS) {
      const result = await call<string | false>('request', { draft: sendable(draft) }, options);
      if (result !== false) return decode(result);
      if (waitedMs === REQUEST_WARNING_MS) {
        host.reporter.warn(`A request to queue ${show(queue)} waits for the application to start.`);
      }
      await sleep(REQUEST_RETRY_MS);
    }
    throw new ClosedError();
  }

  const plainCalls = forEachCall((method, parameters) => async <T>(...values: unknown[]): Promise<T> => {
    const args = Object.fromEntries(parameters.map(([key], i) => [key, values[i]]));
    // JSON turns the result of a call that has none into null.
    return ((await call<T | null>(method, args, { revision: Number(args.group !== undefined) })) ??
      undefined) as T;
  });

  return {
    ...plainCalls,
    configure,
    consume: refuse,
    watch: refuse,
    declareSchedule: refuse,
    publish(draft) {
      const { reply } = draft;
      // An owner of release 0.2.0 does not say when a request is stored, and then this never resolves.
      if (reply) {
        return new Promise((stored) => {
          request(draft, (result) => stored(result as PublishResult)).then(reply.resolve, reply.reject);
        });
      }
      return call('publish', { draft: sendable(draft) }, optionsFor([draft]));
    },
    publishMany(drafts) {
      return call('publishMany', { drafts: drafts.map(sendable) }, optionsFor(drafts));
    },
    async get(id) {
      const packed = await call<object | null>('get', { id });
      return packed ? unpackFields<MessageInfo>(packed) : undefined;
    },
    async scan(state, offset, limit, visit) {
      let count = 0;
      let visited: Promise<unknown> = Promise.resolve();
      const onPart = (part: unknown): void => {
        count++;
        visited = visited.then(() => visit(unpackFields(part)));
        // A failure is thrown below, once the answer has ended.
        visited.catch(() => {});
      };
      for (let asked = 0; asked === count && asked < limit; asked += PAGE.messages) {
        const page = {
          offset: Math.min(offset + asked, Number.MAX_SAFE_INTEGER),
          limit: Math.min(limit - asked, PAGE.messages),
        };
        await call('list', { state, ...page }, { onPart });
        await visited;
      }
    },
    async schedule(name, { cron, timezone, payload }) {
      await call('schedule', { name, cron, timezone, payload });
    },
    schedules: () => client.records('schedules', { queue }),
  };
}
