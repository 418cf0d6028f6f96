import { inPieces } from '../../common/collections/pieces.js';
import { show } from '../../common/describe.js';
import { Turns } from '../../common/runtime/promises.js';
import type { SetChanges, SetCopy, SetStore } from '../backend.js';
import { items, toKeyName } from './protocol.js';
import type { ScriptClient } from './script/client.js';
import type { Answer, SetChange } from './script/operations.js';

/** The most that one operation carries, so that Redis is never held up for long. */
const PIECE_VALUES = 1000;
/** A page of a scan aims at this many characters, and has at most this many values. */
const PAGE_LENGTH = 1024 * 1024;
const PAGE_VALUES = 10_000;
const FIRST_PAGE_VALUES = 100;
/** Starts a member that is stored as a JSON string, because UTF-8 cannot hold it. */
const ESCAPE = '\x1e';

/** The claims that share an exchange. */
interface Claims {
  readonly members: string[];
  length: number;
  readonly won: Promise<boolean[]>;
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
  /** Changes up to that version which were made while the copy loaded. The next exchange replays them. */
  private unapplied: string[] = [];
  private readonly turns = new Turns();
  /** Those that wait for their turn, and have room for more. */
  private claims: Claims | undefined;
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

  async claim(value: string): Promise<boolean> {
    const claims = (this.claims ??= this.newClaims());
    const member = toMember(value);
    const count = claims.members.push(member);
    claims.length += member.length;
    if (count === PIECE_VALUES || claims.length >= PAGE_LENGTH) this.claims = undefined;
    return (await claims.won)[count - 1];
  }

  private newClaims(): Claims {
    const members: string[] = [];
    const won = this.turns.take(() => {
      if (this.claims?.members === members) this.claims = undefined;
      return this.exchange({ claims: members });
    });
    return { members, length: 0, won };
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
    let answer: Answer<'exchange'>;
    do {
      answer = await this.client.call({ op: 'exchange', set: this.set, since: this.version, ...own });
      const earlier = this.unapplied.splice(0);
      if (answer.missed === undefined) await this.load(answer.version);
      else {
        for (const text of earlier.concat(items(answer.missed))) this.apply(JSON.parse(text) as SetChange);
        this.version = answer.version;
      }
    } while (answer.more);
    return items(answer.won!);
  }

  private apply({ cleared = false, added, deleted }: SetChange): void {
    const values = new Map<string, boolean>();
    for (const member of items(added)) values.set(fromMember(member), true);
    for (const member of items(deleted)) values.set(fromMember(member), false);
    this.copy.applyRemote({ cleared, values });
  }

  /** Reads the whole set, as it was at `version` or later. */
  private async load(version: number): Promise<void> {
    const { client, set } = this;
    const values = new Map<string, boolean>();
    const unapplied: string[] = [];
    let since: number | undefined = version;
    let [cursor, count, length] = ['0', FIRST_PAGE_VALUES, 0];
    this.version = undefined;
    do {
      const page: Answer<'scan'> = await client.call({ op: 'scan', set, since, cursor, count });
      for (const member of items(page.members)) {
        values.set(fromMember(member), true);
        length += member.length;
      }
      for (const text of items(page.missed ?? [])) unapplied.push(text);
      since = page.missed && page.version;
      cursor = page.cursor;
      count = Math.min(PAGE_VALUES, Math.ceil((PAGE_LENGTH * (values.size + 1)) / (length + 1)));
    } while (cursor !== '0');
    this.copy.applyRemote({ cleared: true, values });
    this.version = since;
    this.unapplied = unapplied;
    // Not in this turn, since the copy ignores what others do to the values of a write until that ends.
    if (since !== version) this.pull();
  }
}
