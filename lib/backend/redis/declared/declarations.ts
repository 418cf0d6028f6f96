import type { ScriptClient } from '../script/client.js';
import type { Declaration } from '../script/operations.js';

/** Keeps Redis's record of what this instance declares. A guest has none. Queues go by their key names. */
export class Declarations {
  private readonly all = new Map<string, Declaration>();
  /** Changes to subscriptions that Redis may not have yet. */
  private readonly unconfirmed = new Map<string, Declaration>();
  private retired = false;

  constructor(private readonly client: ScriptClient) {
    const restore = (): void => this.all.forEach((declaration) => this.send(declaration));
    client.events
      .on('dataLost', restore)
      .on('up', restore)
      .on('left', ({ instance }) => instance === client.instance && restore());
  }

  /** Each publish to a topic carries these along, so that none can overtake one that failed. */
  get changes(): Declaration[] {
    return [...this.unconfirmed.values()];
  }

  get subscriptions(): Declaration[] {
    return [...this.all.values()].filter(({ claim }) => claim);
  }

  /** `claim` is the queue's durable subscription, if it has one here. */
  set(queue: string, claim = ''): void {
    const unsubscribed = !claim && Boolean(this.all.get(queue)?.claim);
    this.all.set(queue, { queue, claim });
    this.send({ queue, claim, unsubscribed });
  }

  delete(queue: string): void {
    this.all.delete(queue);
    this.unconfirmed.delete(queue);
    this.send({ queue });
  }

  /** Resolves once what any instance publishes reaches this one's durable subscriptions. */
  booted(): Promise<void> {
    return this.client.call({ op: 'declare', changes: this.changes, booted: true });
  }

  /** If Redis never hears of it, this instance is forgotten for its silence. */
  retire(): void {
    this.retired = true;
    if (!this.client.host.guest) this.client.call({ op: 'retire' }).catch(() => {});
  }

  private send(change: Declaration): void {
    const { client, unconfirmed } = this;
    if (client.host.guest || this.retired) return;
    if (change.claim || change.unsubscribed) unconfirmed.set(change.queue, change);
    client.callWithRetry({ op: 'declare', changes: [change] }).then(
      () => unconfirmed.get(change.queue) === change && unconfirmed.delete(change.queue),
      (error) => client.report('Could not store what this instance declares', error),
    );
  }
}
