import { BackendUnavailableError } from '../../../common/errors.js';
import type { Cancel } from '../../../common/runtime/time.js';
import type { MessageRef } from '../../../types/queue.js';
import type { Watcher } from '../../backend.js';
import { type Found, type Notices, infoOf, partsOf, toLookup } from '../protocol.js';
import type { ScriptClient } from '../script/client.js';
import type { QueueClient } from '../script/queue-client.js';

type Change = Notices['changed']['job'];

interface Watch {
  readonly queue: QueueClient;
  readonly watcher: Watcher;
  readonly message: MessageRef;
  serial: string;
  /** As the watcher last heard of it. */
  job?: Found;
  /** The job's payload. Progress reuses it, since to decode one can take long. */
  data?: unknown;
  /** Until Redis has answered: the changes that have overtaken the answer. */
  early?: Change[];
  cancelTimer?: Cancel;
}

/** This instance's `watch` calls. The job holds their addresses, and whoever changes it publishes to them. */
export class Watches {
  private readonly bySerial = new Map<string, Watch>();
  private serial = 0;
  private missedNotices = false;

  constructor(private readonly client: ScriptClient) {
    client.events.on('changed', ({ serials, job }) => {
      for (const watch of serials.map((serial) => this.bySerial.get(serial))) {
        if (watch?.early) watch.early.push(job);
        else if (watch) this.changed(watch, job);
      }
    });
    client.events.on('noticesLost', () => (this.missedNotices = true));
    client.events.on('dataLost', () => (this.missedNotices = true));
    client.events.on('up', () => this.catchUp());
  }

  add(queue: Watch['queue'], message: MessageRef, watcher: Watcher): Cancel {
    const watch: Watch = { queue, watcher, message, serial: '' };
    void this.start(watch);
    return () => this.stop(watch);
  }

  private async start(watch: Watch): Promise<void> {
    const { client } = this;
    const serial = `${++this.serial}`;
    const early: Change[] = [];
    this.bySerial.set(serial, Object.assign(watch, { serial, early }));
    try {
      if (!client.notices.isUp) await client.notices.ready();
      const lookup = toLookup(watch.job?.id ?? watch.message);
      const address = `${client.instance}/${serial}`;
      const job = lookup && (await watch.queue.call({ op: 'watch', ...lookup, address }));
      if (!this.bySerial.has(serial)) return job && this.unwatch(watch, job.id, serial);
      // Ids start anew when Redis has lost the queue, so this may be somebody else's message.
      if (watch.job && watch.job.timestamp !== job?.timestamp)
        throw new BackendUnavailableError('The message ended or was lost while Redis was unavailable.');
      watch.early = undefined;
      for (const change of [job, ...early]) if (this.bySerial.has(serial)) this.changed(watch, change);
    } catch (error) {
      if (this.bySerial.has(serial)) watch.watcher.error(error);
    }
  }

  private stop(watch: Watch): void {
    const { job, serial } = watch;
    watch.cancelTimer?.();
    const ended = !job || job.state === 'completed' || job.state === 'dead';
    if (this.bySerial.delete(serial) && !ended) this.unwatch(watch, job.id, serial);
  }

  private unwatch({ queue }: Watch, id: string, serial: string): void {
    // An address that stays only costs some notices that nobody hears.
    queue.callWithRetry({ op: 'unwatch', id, address: `${this.client.instance}/${serial}` }).catch(() => {});
  }

  /** Reads each message again, since changes went unheard. */
  private catchUp(): void {
    const { commands, notices } = this.client;
    if (!this.missedNotices || !commands.isUp || !notices.isUp) return;
    this.missedNotices = false;
    for (const watch of [...this.bySerial.values()]) {
      this.stop(watch);
      void this.start(watch);
    }
  }

  private changed(watch: Watch, change: Change): void {
    const { job: old, watcher, queue } = watch;
    watch.cancelTimer?.();
    watch.job = change && { data: old?.data as string, ...change };
    if (!watch.job) return watcher.next(undefined);
    const { job } = watch;
    try {
      const reuse = job.state === old?.state && job.data === old.data;
      const info = reuse
        ? { ...infoOf(queue.name, { ...job, data: 'null' }), data: watch.data }
        : infoOf(queue.name, job);
      watch.data = info.data;
      // Nothing happens in Redis when a delay ends.
      const fallDue = (): void => this.changed(watch, { ...job, state: 'ready' });
      if (info.dueAt) watch.cancelTimer = this.client.host.clock.at(info.dueAt, fallDue, false);
      if (old?.state === 'delayed' && job.state === 'running') {
        watcher.next(infoOf(queue.name, { ...old, state: 'ready' }));
      }
      const progressed = job.state === 'running' && (job.progress !== old?.progress || job.ats !== old?.ats);
      const counted = old && JSON.stringify(info.parts) !== JSON.stringify(partsOf(old));
      if (job.state !== old?.state || progressed || counted) watcher.next(info);
    } catch (error) {
      watcher.error(error);
    }
  }
}
