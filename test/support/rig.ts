import { sep } from 'node:path';
import type { TinyMqBackend } from '../../lib/backend/backend.js';
import { type Disk, realDisk } from '../../lib/backend/file/disk.js';
import { FileStorage } from '../../lib/backend/file/file-storage.js';
import { nextTurn } from '../../lib/common/runtime/time.js';
import { Engine } from '../../lib/engine/engine.js';
import { resolveOptions } from '../../lib/engine/module-options.js';
import { MqService } from '../../lib/nest/mq.service.js';
import { ManualClock } from '../../lib/testing/manual-clock.js';
import type { MessageInfo, QueueOptions } from '../../lib/types/queue.js';
import type { SimDisk } from './sim-disk.js';

export const START = Date.UTC(2030, 0, 1);
export const DAY = 86_400_000;

export interface RigOptions {
  disk: Disk;
  dir?: string;
  fsync?: 'interval' | 'always';
  segmentBytes?: number;
  queues: Record<string, QueueOptions>;
  pools?: Record<string, number>;
  now?: number;
  flushIntervalMs?: number;
}

/** A simulated disk knows only these, and Windows takes them too. */
const withSlashes = (argument: unknown) =>
  typeof argument === 'string' ? argument.replaceAll(sep, '/') : argument;

/** The engine over the file backend, on any disk, with small segments and a clock that stands still. */
export async function openRig(options: RigOptions) {
  const { dir = '/data', fsync = 'interval', segmentBytes = 600, queues, pools, now = START } = options;
  // The library copies a disk's members, which would leave a class's methods behind.
  const calls = Object.keys(realDisk).map((call) => [
    call,
    (...args) => options.disk[call](...args.map(withSlashes)),
  ]);
  const disk = Object.fromEntries(calls) as Disk;
  const reserveBytes = Math.min(segmentBytes / 2, 2000);
  const clock = new ManualClock(now);
  const logs: string[] = [];
  let storage!: FileStorage;
  const backend: TinyMqBackend = {
    kind: 'file',
    open: async (host) =>
      (storage = await FileStorage.open(host, { dir, disk, fsync, segmentBytes, reserveBytes })),
  };
  const engine = await Engine.open(
    resolveOptions(
      {
        queues,
        pools,
        sets: { flushIntervalMs: options.flushIntervalMs },
        shutdown: { drainMs: 0, graceMs: 0 },
      },
      backend,
    ),
    clock,
    {
      log() {},
      warn: (message) => logs.push(`warn: ${message}`),
      error: (message) => logs.push(`error: ${message}`),
    },
  );
  for (const name of Object.keys(queues)) engine.queues.declare(name);
  const mq = new MqService(engine);
  return {
    engine,
    storage,
    mq,
    clock,
    logs,
    set: await engine.sets.open('default'),
    /** What the background timers do. */
    compact: () => storage.log.compactor.run(),
    sync: () => storage.log.syncInBackground(),
    /** From then on, only `compact` compacts. The run ends the timer that is already set. */
    stopCompactionTimer() {
      storage.log.compactor.poke = () => {};
      return storage.log.compactor.run();
    },
    /** What the timer after a failed write does. Tells whether all is stored now. */
    commit: () => storage.store.committer.stored(true).catch(() => false),
    /** Every message of the declared queues, by id. */
    async messages() {
      const all: MessageInfo[] = [];
      for (const queue of Object.keys(queues)) {
        for (const state of ['ready', 'delayed', 'running', 'dead', 'completed'] as const) {
          all.push(...(await mq.list(queue, state, { limit: 1_000_000 })));
        }
      }
      return all.sort((a, b) => Number(a.id) - Number(b.id));
    },
  };
}

export type Rig = Awaited<ReturnType<typeof openRig>>;

/** Resolves once the disk is left alone. Unlike `idle()`, it does not wait for handlers or a broken disk. */
export async function quiet(disk: SimDisk) {
  for (let still = 0; still < 4; still++) {
    const { calls } = disk;
    await nextTurn();
    if (disk.calls !== calls) still = -1;
  }
}
