import { Deque } from '../../common/collections/deque.js';
import { show } from '../../common/describe.js';
import { Turns } from '../../common/runtime/promises.js';
import type { SetChanges, SetCopy, SetStore } from '../backend.js';
import { inPieces } from '../../common/collections/pieces.js';
import { items, type List, toKeyName } from './protocol.js';
import type { ScriptClient } from './script/client.js';
import type { SetChange } from './script/operations.js';

/** The most that one operation carries, so that Redis is never held up for long. */
const PIECE_VALUES = 1000;
/** Starts a member that is stored as a JSON string, because UTF-8 cannot hold it. */
const ESCAPE = '\x1e';

interface Claim {
  readonly member: string;
  resolve(won: boolean): void;
  reject(error: unknown): void;
}

function toMember(value: string): string {
  return value.startsWith(ESCAPE) || /\p{Cs}/u.test(value) ? ESCAPE + JSON.stringify(value) : value;
}

function fromMember(member: string): string {
  return member.startsWith(ESCAPE) ? (JSON.parse(member.slice(1)) as string) : member;
}

function piecesOf({ cleared, values }: SetChanges): SetChange[] {
  const pieces = [...inPieces(values.keys(), Infinity, PIECE_VALUES)];
  return (pieces.length > 0 ? pieces : [[]]).map((piece, i) => ({
    cleared: cleared && i === 0,
    added: piece.filter((value) => values.get(value)).map(toMember),
    deleted: piece.filter((value) => !values.get(value)).map(toMember),
  }));
}

/**
 * Keeps the local copy of a set in step with Redis. Exchanges take turns, and each first takes in what
 * others did before it, so every copy sees all changes in the order in which Redis made them.
 */
export class RedisSet implements SetStore {
  private readonly set: string;
  /** The last change that the copy holds, or `undefined` if it must be loaded anew. */
  private version: number | undefined;
  private readonly turns = new Turns();
  private readonly claims = new Deque<Claim>();
  private pullWanted = false;
  private reconnected = false;

  static async open(client: ScriptClient, name: string, copy: SetCopy): Promise<RedisSet> {
    const store = new RedisSet(client, name, copy);
    await store.exchange({});
    client.events.on('set', ({ set, version }) => {
      if (set === store.set && version !== store.version) store.pull();
    });
    client.events.on('up', () => {
      // Redis may have lost changes, and counted others in their place.
      store.reconnected = true;
      store.pull();
    });
    // For what changed while it loaded.
    store.pull();
    return store;
  }

  private constructor(
    private readonly client: ScriptClient,
    private readonly name: string,
    private readonly copy: SetCopy,
  ) {
    this.set = toKeyName(name);
  }

  write(changes: SetChanges): Promise<void> {
    return this.turns.take(async () => {
      const [first, ...rest] = piecesOf(changes);
      await this.exchange({ change: first });
      if (rest.length === 0) return;
      // Until the write ends, the copy ignores what others do to its values. So it catches up afterwards.
      for (const change of rest) await this.client.call({ op: 'exchange', set: this.set, change });
      this.pull();
    });
  }

  claim(value: string): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.claims.push({ member: toMember(value), resolve, reject });
      if (this.claims.size === 1) void this.turns.take(() => this.sendClaims());
    });
  }

  private async sendClaims(): Promise<void> {
    const claims = Array.from({ length: Math.min(this.claims.size, PIECE_VALUES) }, () =>
      this.claims.shift()!,
    );
    if (this.claims.size > 0) void this.turns.take(() => this.sendClaims());
    try {
      const won = await this.exchange({ claims: claims.map(({ member }) => member) });
      claims.forEach((claim, i) => claim.resolve(won[i]));
    } catch (error) {
      for (const claim of claims) claim.reject(error);
    }
  }

  private pull(): void {
    if (this.pullWanted) return;
    this.pullWanted = true;
    this.turns
      .take(() => {
        this.pullWanted = false;
        return this.exchange({});
      })
      .catch((error) =>
        this.client.report(`Could not update the set ${show(this.name)}`, error, { set: this.name }),
      );
  }

  private async exchange(own: { change?: SetChange; claims?: string[] }): Promise<boolean[]> {
    if (this.reconnected) this.version = undefined;
    this.reconnected = false;
    const { version, missed, won } = await this.client.call({
      op: 'exchange',
      set: this.set,
      since: this.version,
      ...own,
    });
    if (missed === undefined) await this.load();
    else for (const text of items(missed)) this.apply(JSON.parse(text) as SetChange);
    this.version = version;
    return items(won);
  }

  private apply({ cleared = false, added, deleted }: SetChange): void {
    const values = new Map<string, boolean>();
    for (const member of items(added)) values.set(fromMember(member), true);
    for (const member of items(deleted)) values.set(fromMember(member), false);
    this.copy.applyRemote({ cleared, values });
  }

  /** What changes during the scan is in the log, and the next exchange replays it. */
  private async load(): Promise<void> {
    const values = new Map<string, boolean>();
    let cursor = '0';
    do {
      let members: List<string>;
      [cursor, members] = await this.client.call({
        op: 'scan',
        set: this.set,
        cursor,
        count: 10 * PIECE_VALUES,
      });
      for (const member of items(members)) values.set(fromMember(member), true);
    } while (cursor !== '0');
    this.copy.applyRemote({ cleared: true, values });
  }
}
