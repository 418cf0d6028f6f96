// The calls that a guest can make, on the owner's side. Each checks its arguments, and passes them on.
import { type BackendQueue, type Draft, type Host, PAGE, Phase, type Storage } from '../backend/backend.js';
import * as check from '../common/check.js';
import { decode } from '../common/codec/codec.js';
import { SizeLimit } from '../common/codec/size-limit.js';
import { inPieces } from '../common/collections/pieces.js';
import { onAbort } from '../common/runtime/abort.js';
import { adminOf, type CallName, forEachCall } from '../queue/admin.js';
import { checkHeaders } from '../queue/headers.js';
import {
  checkPartOptions,
  checkPublishOptions,
  type GivenOptions,
  MAX_TIME,
  partsOf,
  toDraft,
} from '../queue/publish-options.js';
import type { Sets } from '../set/sets.js';
import type { Health, QueueInfo, MessageHeaders, MessageState } from '../types/queue.js';
import { packFields, packValue } from './protocol.js';

/** What guests use of the process that owns the folder. */
export interface Served {
  readonly host: Host;
  readonly storage: Storage;
  readonly sets: Sets;
  /** What an application knows beyond its storage. */
  readonly status?: { queueInfos(): Promise<QueueInfo[]>; health(): Promise<Health> };
  readonly removeQueue: (name: string) => Promise<void>;
  readonly publish: (topic: string, data: unknown, headers?: MessageHeaders) => Promise<unknown> | undefined;
  /** Shared by all who ask, so that guests that come and go leave no waiters behind. */
  idle?: Promise<number>;
}

interface Call {
  readonly served: Served;
  /** Aborts when the guest says so or goes away, and when the owner closes. */
  readonly signal: AbortSignal;
  /** Sends a part of a long answer, and waits until the guest has room for more. */
  part(value: unknown): Promise<void>;
}

export interface Method {
  /** Throws at what no guest of this version would send. */
  readonly check: check.Rule;
  /** Its answer can be long, so the next call waits until it has been sent. */
  readonly long?: boolean;
  readonly run: (call: Call, args: never) => unknown;
}

const string = check.rule('a string', (value) => typeof value === 'string');
const time = check.numberRule('a time', (n) => Math.abs(n) <= MAX_TIME);
const payload: check.Rule = (value, path) => {
  string(value, path);
  decode(value as string);
};

/** A draft as a guest sends it: the publish options, with `dueAt` and `latest` in place of theirs. */
type SentDraft = Omit<GivenOptions, 'parts'> &
  Pick<Draft, 'payload' | 'dueAt' | 'latest'> & { parts?: { queue: string; draft: SentDraft }[] };

const draftWith =
  (checkOptions: check.Rule): check.Rule =>
  (value, path) => {
    const fields = value as Record<string, unknown>;
    // JSON has no Infinity.
    for (const name in fields) if (fields[name] === null) fields[name] = Infinity;
    const { payload: text, dueAt = 0, latest = false, ...options } = fields;
    payload(text, path);
    time(dueAt, path);
    check.boolean(latest, path);
    checkOptions(options, path);
  };

const checkParts = partsOf(
  check.shape({ queue: check.name, draft: draftWith(checkPartOptions) }, ['queue', 'draft']),
);

const draft = draftWith((value, path) => {
  const { parts, ...options } = value as SentDraft;
  if (parts !== undefined) checkParts(parts, `${path}.parts`);
  checkPublishOptions(options, path);
});

function method<Args>(
  rules: check.Rules<Args>,
  run: (call: Call, args: Args) => unknown,
  ...optional: (keyof Args)[]
): Method {
  const names = Object.keys(rules) as (keyof Args & string)[];
  const required = names.filter((name) => !optional.includes(name));
  return { check: check.shape(rules, required), run };
}

function onQueue<Args>(
  rules: check.Rules<Args>,
  run: (queue: BackendQueue, args: Args, call: Call) => unknown,
  ...optional: (keyof Args)[]
): Method {
  return method<Args & { queue: string }>(
    { ...rules, queue: check.name },
    (call, args) => run(call.served.storage.stored(args.queue), args, call),
    ...optional,
  );
}

const long = (short: Method): Method => ({ ...short, long: true });

async function sendEach(call: Call, records: readonly object[]): Promise<void> {
  for (const record of records) await call.part(packFields(record));
}

/** How the admin calls whose results hold users' data send them. */
const ANSWERS: Partial<Record<CallName, (call: Call, result: never) => unknown>> = {
  get: (_, info: object | undefined) => info && packFields(info),
  schedules: sendEach,
};

/** `adminOf` checks the values, so the guest hears of a wrong one just as a caller in this process would. */
const ADMIN_METHODS = forEachCall((name, parameters) => {
  const keys = parameters.map(([key]) => key);
  const rules: Record<string, check.Rule> = Object.fromEntries(keys.map((key) => [key, check.anything]));
  const answer = ANSWERS[name];
  const run = async (queue: BackendQueue, args: Record<string, unknown>, call: Call): Promise<unknown> => {
    const values = keys.map((key) => args[key]);
    const result: unknown = await Reflect.apply(adminOf(queue, call.served.storage)[name], undefined, values);
    return answer ? answer(call, result as never) : result;
  };
  return { ...onQueue(rules, run, ...keys), long: answer !== undefined };
});

function withinLimit({ served }: Call, text: unknown): string {
  new SizeLimit(served.host.maxPayloadBytes).check(text as string);
  return text as string;
}

function accept(call: Call, sent: SentDraft): Draft {
  const { dueAt, latest } = sent;
  const parts = sent.parts?.map((part) => ({ queue: part.queue, draft: accept(call, part.draft) }));
  const accepted = toDraft(withinLimit(call, sent.payload), sent, call.served.host.clock.now(), parts);
  return Object.assign(accepted, { dueAt, latest: latest && !parts, signal: call.signal });
}

/** Gives `false`, and stores nothing, if no handler of this owner will answer. A part says that it is stored. */
function request(queue: BackendQueue, args: { draft: SentDraft }, call: Call): Promise<string> | false {
  const { host } = call.served;
  if (host.guest || host.phase >= Phase.Finishing) return false;
  let stopListening: (() => void) | undefined;
  return new Promise((resolve, reject) => {
    stopListening = onAbort(call.signal, reject);
    queue
      .publish({ ...accept(call, args.draft), reply: { resolve, reject } })
      .then((stored) => call.part(stored))
      .catch(reject);
  })
    .finally(stopListening)
    .then(packValue);
}

const values = check.listOf(string);

export const METHODS = {
  publish: onQueue<{ draft: SentDraft }>({ draft }, (queue, args, call) =>
    queue.publish(accept(call, args.draft)),
  ),
  publishMany: onQueue<{ drafts: SentDraft[] }>({ drafts: check.listOf(draft) }, (queue, args, call) =>
    queue.publishMany(args.drafts.map((one) => accept(call, one))),
  ),
  request: onQueue({ draft }, request),
  startsInMs: method<{ queue: string; id: string }>(
    { queue: check.name, id: string },
    async (call, { queue, id }) => packValue(await call.served.storage.startsInMs(queue, id)),
  ),
  ...ADMIN_METHODS,
  list: long(
    onQueue<{ state: MessageState; offset: number; limit: number }>(
      {
        state: check.anything,
        offset: check.anything,
        limit: check.numberRule('at most a page', (limit) => limit <= PAGE.messages),
      },
      async (queue, { state, offset, limit }, call) => {
        const admin = adminOf(queue, call.served.storage);
        await admin.list(state, offset, limit, (message) => call.part(packFields(message)));
      },
    ),
  ),
  schedule: onQueue<{ name: string; cron: string; timezone?: string; payload: string }>(
    { name: string, cron: string, timezone: string, payload },
    (queue, { name, cron, timezone, payload }, { served }) =>
      adminOf(queue, served.storage).schedule(name, { cron, timezone, data: decode(payload) }),
    'timezone',
  ),

  overview: long(
    method({}, async (call) => {
      const { storage, status } = call.served;
      const [stored, infos] = await Promise.all([storage.overview(), status?.queueInfos()]);
      const byName = new Map(infos?.map((info) => [info.name, info]));
      await sendEach(
        call,
        stored.map((queue) => ({ ...queue, ...byName.get(queue.name) })),
      );
    }),
  ),
  checkHealth: method({}, async ({ served }) => {
    const health = await (served.status?.health() ?? served.storage.checkHealth());
    if (health && health.status === 'down') throw new Error(health.reason);
  }),
  removeQueue: method<{ queue: string }>({ queue: check.name }, ({ served }, { queue }) =>
    served.removeQueue(queue),
  ),
  idle: method({}, async ({ served }) =>
    packValue(await (served.idle ??= served.storage.idle().finally(() => (served.idle = undefined)))),
  ),

  publishToTopic: method<{ topic: string; payload: string; headers?: MessageHeaders }>(
    { topic: check.name, payload, headers: checkHeaders },
    async (call, { topic, payload, headers }) => {
      await call.served.publish(topic, decode(withinLimit(call, payload)), headers);
    },
    'headers',
  ),

  readSet: long(
    method<{ set: string }>({ set: check.name }, async (call, args) => {
      const set = await call.served.sets.open(args.set);
      // What is added meanwhile comes last, and could go on for ever.
      for (const part of inPieces(set, set.size)) await call.part(part);
    }),
  ),
  writeSet: method<{ set: string; clear: boolean; remove: string[]; add: string[] }>(
    { set: check.name, clear: check.boolean, remove: values, add: values },
    async ({ served }, args) => {
      const set = await served.sets.open(args.set);
      if (args.clear) set.clear();
      for (const value of args.remove) set.delete(value);
      set.addMany(args.add);
      await set.flush();
    },
  ),
  claim: method<{ set: string; value: string }>(
    { set: check.name, value: string },
    async ({ served }, args) => (await served.sets.open(args.set)).claim(args.value),
  ),
} satisfies Record<string, Method>;

export type MethodName = keyof typeof METHODS;
