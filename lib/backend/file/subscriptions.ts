// Durable subscriptions follow the application's code. This record of them is for when it is not running:
// a guest publishes to topics by it, and the move to Redis takes it along.
import { join } from 'node:path';
import * as check from '../../common/check.js';
import { show } from '../../common/describe.js';
import { DataFormatError } from '../../common/errors.js';
import { Turns } from '../../common/runtime/promises.js';
import { type Cancel, realTimer } from '../../common/runtime/time.js';
import { type Host, Phase, type TopicBus } from '../backend.js';
import { readText, replaceFile, storageError, unlessMissing, writeAll } from './disk.js';
import type { Folder } from './salvage.js';

const NAME = 'subscriptions.json';
const VERSION = 1;
const RETRY_MS = 1000;

/** The patterns of each durable subscription. */
export type Subscriptions = Map<string, readonly string[]>;

export const subscriptionsPath = (dir: string): string => join(dir, NAME);

function readRecord(dir: string): string | undefined {
  const path = subscriptionsPath(dir);
  try {
    return unlessMissing(() => readText(path));
  } catch (error) {
    throw storageError('read', path, error);
  }
}

/** Gives nothing if no application has recorded any. */
export function readSubscriptions(dir: string): Subscriptions | undefined {
  const text = readRecord(dir);
  if (text === undefined) return undefined;
  try {
    const { version, subscriptions } = JSON.parse(text) as {
      version: number;
      subscriptions: [string, string[]][];
    };
    if (version !== VERSION) check.refuse('Its version', version, `${VERSION}`);
    for (const [name, patterns] of subscriptions) check.listOf(check.text)([name, ...patterns], NAME);
    return new Map(subscriptions);
  } catch (cause) {
    const advice = 'Start the application once, which writes it anew.';
    throw new DataFormatError(`This release cannot read ${show(subscriptionsPath(dir))}. ${advice}`, {
      cause,
    });
  }
}

/** Keeps the record equal to what a booted application subscribes to. */
export class SubscriptionRecord {
  private readonly current: Subscriptions = new Map();
  private readonly saves = new Turns();
  /** Whether a write waits for its turn, which will take in any further change. */
  private waiting = false;
  /** Set for as long as writes fail. */
  private cancelRetry: Cancel | undefined;

  constructor(
    private readonly host: Host,
    private readonly folder: Folder,
  ) {}

  follow(bus: TopicBus): TopicBus {
    return {
      ...bus,
      bind: (queue, patterns) => {
        bus.bind(queue, patterns);
        this.current.set(queue, patterns);
        void this.save();
      },
      unbind: (queue) => {
        bus.unbind(queue);
        this.current.delete(queue);
        void this.save();
      },
    };
  }

  /** Resolves once every change so far is written. A boot that fails records nothing. Never rejects. */
  save(): Promise<unknown> {
    const { guest, phase, reporter } = this.host;
    if (guest || (phase !== Phase.Standby && phase !== Phase.Running)) return this.saves.ended;
    if (this.waiting) return this.saves.ended;
    this.waiting = true;
    return this.saves.take(() =>
      this.write().then(
        () => (this.cancelRetry = undefined),
        (error) => {
          if (this.cancelRetry) this.cancelRetry();
          else reporter.fault('Could not record the durable subscriptions for guests; will try again', error);
          this.cancelRetry = realTimer(RETRY_MS, () => void this.save(), false);
        },
      ),
    );
  }

  private async write(): Promise<void> {
    const { dir, disk } = this.folder;
    this.waiting = false;
    const old = readRecord(dir);
    const text = `${JSON.stringify({ version: VERSION, subscriptions: [...this.current] })}\n`;
    if (old === text || (old === undefined && this.current.size === 0)) return;
    const [path, bytes] = [subscriptionsPath(dir), Buffer.from(text)];
    await replaceFile(disk, path, `${path}.tmp`, (fd) => writeAll(disk, fd, bytes, bytes.length, 0));
  }
}
