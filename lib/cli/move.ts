// Each piece is stored on Redis before it is removed from the folder, so the move can stop anywhere.
import { rmSync } from 'node:fs';
import { type Host, Phase, type SetCopy, type Storage, type TinyMqBackend } from '../backend/backend.js';
import { declaredQueuesPath } from '../backend/file/declared-queues.js';
import { fileBackend } from '../backend/file/file-backend.js';
import type { FileStorage } from '../backend/file/file-storage.js';
import { storedSets } from '../backend/file/sets/file-names.js';
import { readSubscriptions, subscriptionsPath } from '../backend/file/subscriptions.js';
import { type Entry, State } from '../backend/local/entry.js';
import { byId, STORED } from '../backend/local/state-lists.js';
import { redisBackend } from '../backend/redis/backend.js';
import { toKeyName } from '../backend/redis/protocol.js';
import type { RedisStorage } from '../backend/redis/storage.js';
import { segmentsOf } from '../backend/redis/topics.js';
import { Counter } from '../common/collections/counter.js';
import { inPieces } from '../common/collections/pieces.js';
import { codeOf, show } from '../common/describe.js';
import { DataDirLockedError } from '../common/errors.js';
import { Reporter } from '../common/reporter.js';
import { Pacer } from '../common/runtime/pacer.js';
import { realUptime, systemClock } from '../common/runtime/time.js';
import type { Options } from './arguments.js';
import { type Arrival, arrivalOf } from './arrivals.js';
import type { Output } from './output.js';
import { existingFolder, logger } from './storage.js';

const BATCH = { entries: 500, length: 4_000_000 };
const PROGRESS_MS = 1000;
/** A step or a tally goes with its message. */
const MOVED = STORED.filter((state) => state !== State.Step && state !== State.Tally);

/** It never gets past booting and declares no queue, so nothing runs, fires or expires. */
async function using<S extends Storage, T>(
  backend: TinyMqBackend,
  work: (storage: S) => Promise<T>,
): Promise<T> {
  const host = {
    phase: Phase.Booting as Phase,
    handling: false,
    up: true,
    guest: false,
    clock: systemClock,
    pacer: new Pacer(),
    reporter: new Reporter(logger),
    maxPayloadBytes: Infinity,
  } satisfies Host;
  const storage = await backend.open(host).catch((error: Error) => {
    if (codeOf(error) !== 'DATA_DIR_LOCKED') throw error;
    throw new DataDirLockedError(`${error.message.split('\n')[0]} Stop the application before the move.`);
  });
  try {
    return await work(storage as S);
  } finally {
    host.phase = Phase.Closed;
    await storage.close();
  }
}

/** Prints at the end, and until then once a second. */
function progressOf(what: string, total: number): (done: number) => void {
  let printedAt = realUptime();
  return (done) => {
    if (done < total && realUptime() - printedAt < PROGRESS_MS) return;
    printedAt = realUptime();
    console.error(`${what}: ${done} of ${total}`);
  };
}

/**
 * Tells how many there were of each kind. They go in order of id, as that is the order within a priority and
 * within a group, and puts a parent before its parts.
 */
async function moveEntries(from: FileStorage, { client }: RedisStorage): Promise<Counter<Arrival['kind']>> {
  const queues = [...from.queues.values()];
  const entries = queues.flatMap(({ backlog }) => backlog.lists.page(MOVED, 0, Infinity)).sort(byId);
  const progress = progressOf('Entries of queues', entries.length);
  const moved = new Counter<Arrival['kind']>();
  let removed: string[] = [];
  for (let next = 0; next < entries.length; progress(next)) {
    const batch = new Map<Entry, Arrival>();
    for (let length = 0; next < entries.length && batch.size < BATCH.entries && length < BATCH.length;) {
      const entry = entries[next++];
      const queue = from.stored(entry.queue);
      const body = queue.backlog.load(entry);
      if (!body) continue;
      const results = queue.backlog.steps.results(entry);
      batch.set(entry, arrivalOf(queue, entry, body, results));
      for (const text of [body.payload as string, ...(results?.values() ?? [])]) length += text.length;
    }
    const items = [...batch.values()];
    await client.call({ op: 'moveEntries', items, removed });
    for (const entry of batch.keys()) from.stored(entry.queue).backlog.remove(entry);
    await from.store.committer.stored(undefined);
    removed = items.map(({ source }) => source);
    for (const { kind } of items) moved.add([kind], 1);
  }
  // Only its own notes go, since another folder's move to the same prefix may have been interrupted.
  await client.call({ op: 'moveEntries', items: [], removed });
  return moved;
}

/** Tells how many values there were. */
async function moveSet(name: string, from: Storage, to: Storage): Promise<number> {
  const newCopy = (): SetCopy => ({ members: new Set(), applyRemote() {} });
  const copy = newCopy();
  const source = await from.openSet(name, copy);
  const { size } = copy.members;
  if (size === 0) return 0;
  const target = await to.openSet(name, newCopy());
  const progress = progressOf(`Set ${show(name.replace('\0', ''))}`, size);
  let done = 0;
  for (const part of inPieces(copy.members)) {
    await target.write({ cleared: false, values: new Map(part.map((value) => [value, true])) });
    progress((done += part.length));
  }
  copy.members.clear();
  await source.write({ cleared: true, values: new Map() });
  return size;
}

async function moveAll(dir: string, from: FileStorage, to: RedisStorage): Promise<Output> {
  const bindings = Array.from(readSubscriptions(dir) ?? [], ([name, patterns]) => ({
    queue: toKeyName(name),
    binding: JSON.stringify({ patterns: patterns.map(segmentsOf) }),
  }));
  // Clients may still hold the folder's ids, which must not come to name other messages.
  await to.client.call({ op: 'beginMove', lastId: from.log.recovered.nextId - 1 });
  // No boot has done this, and Redis would keep a parent waiting for parts that damage has taken.
  from.families.mend();
  from.families.moving = true;
  const moved = await moveEntries(from, to);
  await to.client.call({ op: 'endMove', bindings });
  for (const path of [subscriptionsPath(dir), declaredQueuesPath(dir)]) rmSync(path, { force: true });
  let setValues = 0;
  // Opening the folder has given a file to each set that a crash had left only in the log.
  for (const name of storedSets(dir)) setValues += await moveSet(name, from, to);

  const [messages, schedules, subscriptions] = [moved.get('message'), moved.get('schedule'), bindings.length];
  const summary =
    `Moved ${messages} message(s), ${schedules} schedule(s), ${subscriptions} durable subscription(s) and ` +
    `${setValues} value(s) of sets. Nothing is left in ${show(dir)}.`;
  return { value: { messages, schedules, subscriptions, setValues }, lines: [summary] };
}

export async function move(options: Options): Promise<Output> {
  const dir = existingFolder(options);
  // Redis forgets that an entry has arrived once it has left the folder, so no power cut may bring it back.
  const folder = fileBackend({ dir, fsync: 'always' });
  const redis = redisBackend({ url: options.to, prefix: options.prefix });
  return using(folder, (from: FileStorage) => using(redis, (to: RedisStorage) => moveAll(dir, from, to)));
}
