import {
  type BackendQueue,
  type Host,
  Phase,
  type QueueOverview,
  type QueueSettings,
  type SetChanges,
  type SetCopy,
  type SetStore,
  type Storage,
  type TinyMqBackend,
  type TopicBus,
} from '../backend/backend.js';
import { inPieces, valuesThatAre } from '../common/collections/pieces.js';
import { decode, encode } from '../common/codec/codec.js';
import { show } from '../common/describe.js';
import { Client } from './client.js';
import { connect } from './connect.js';
import { guestQueue } from './guest-queue.js';
import { type Declarations, SelfService } from './self-service.js';

const EMPTY = {
  ready: 0,
  delayed: 0,
  running: 0,
  dead: 0,
  completed: 0,
  paused: false,
  oldestReadyMs: 0,
  interrupted: 0,
};

/** The storage of a guest on the file backend: each call goes to the process that owns the folder. */
export class GuestStorage implements Storage {
  readonly location: string;
  private readonly client: Client;
  private readonly declared: Declarations = { queues: new Map(), subscriptions: new Map() };
  private selfService: SelfService | undefined;

  constructor(
    private readonly host: Host,
    backend: TinyMqBackend,
  ) {
    const dir = backend.folder!();
    this.location = `the folder ${show(dir)}`;
    const serveSelf = async (): Promise<void> => {
      this.selfService = await SelfService.open(backend, host, this.declared);
    };
    this.client = new Client(dir, () => connect(dir, serveSelf));
  }

  pack(data: unknown): string {
    return encode(data, this.client.maxPayloadBytes ?? this.host.maxPayloadBytes);
  }

  declare(name: string, settings: QueueSettings): BackendQueue {
    const queue = this.stored(name);
    queue.configure(settings);
    return queue;
  }

  undeclare(name: string): void {
    this.declared.queues.delete(name);
    this.selfService?.declare(name);
  }

  stored(name: string): BackendQueue {
    return guestQueue(name, this.host, this.client, (settings) => {
      this.declared.queues.set(name, settings);
      this.selfService?.declare(name);
    });
  }

  async overview(): Promise<QueueOverview[]> {
    const known = await this.client.records<QueueOverview>('overview', {});
    const names = new Set(known.map(({ name }) => name));
    const onlyHere = [...this.declared.queues.keys()].filter((name) => !names.has(name));
    return [...known, ...onlyHere.map((name) => ({ name, ...EMPTY }))];
  }

  async checkHealth(): Promise<void> {
    await this.client.call('checkHealth', {});
  }

  async removeQueue(queue: string): Promise<void> {
    await this.client.call('removeQueue', { queue });
  }

  topics(): TopicBus {
    const { subscriptions } = this.declared;
    return {
      publish: (topic, data, headers) =>
        this.client.call('publishToTopic', { topic, payload: this.pack(data), headers }),
      bind: (queue, patterns) => void subscriptions.set(queue, patterns),
      unbind: (queue) => void subscriptions.delete(queue),
    };
  }

  async openSet(set: string, { members }: SetCopy): Promise<SetStore> {
    const onPart = (values: unknown): void => (values as string[]).forEach((value) => members.add(value));
    await this.client.call('readSet', { set }, { onPart });
    return {
      write: (changes) => this.writeSet(set, changes),
      claim: (value) => this.client.call('claim', { set, value }),
    };
  }

  async phaseChanged(): Promise<void> {}

  /** Waits for the owner's queues, unless this guest is closing, as it has no handlers to drain. */
  async idle(): Promise<number> {
    if (this.host.phase >= Phase.Draining) return Infinity;
    return decode(await this.client.call<string>('idle', {}, { endless: true })) as number;
  }

  /** Only an owner that has told a request's id knows this call. */
  async startsInMs(queue: string, id: string | undefined): Promise<number> {
    const options = { endless: true };
    if (id !== undefined)
      return decode(await this.client.call<string>('startsInMs', { queue, id }, options)) as number;
    // This waits for a write, so a request that is being stored has its id at the next look.
    await this.client.call('checkHealth', {}, options);
    return Infinity;
  }

  async close(): Promise<void> {
    await this.client.close();
    await this.selfService?.close();
  }

  private async writeSet(set: string, changes: SetChanges): Promise<void> {
    const write = (change: object): Promise<void> =>
      this.client.call('writeSet', { set, clear: false, remove: [], add: [], ...change });
    if (changes.cleared) await write({ clear: true });
    for (const remove of inPieces(valuesThatAre(false, changes.values))) await write({ remove });
    for (const add of inPieces(valuesThatAre(true, changes.values))) await write({ add });
  }
}
