import assert from 'node:assert/strict';
import type {
  DeadLetter,
  GroupLimits,
  MessageInfo,
  PartCounts,
  PublishItem,
  PublishResult,
} from '../../lib/index.js';

export type Ending = 'complete' | 'fail' | 'permanent' | 'later' | 'hold' | 'holdGroup';

const BACKOFF_MS = 1000;
export const EVERY_MS = 5000;
export const SETTINGS = {
  concurrency: 2,
  attempts: 2,
  maxCrashes: 3,
  backoff: () => BACKOFF_MS,
  keepCompletedMs: 6000,
  maxCompleted: 3,
  maxDead: 2,
  deadLetter: 'letters',
  rateLimit: { max: 12, perMs: 3000 },
};

interface Message extends Pick<PublishItem, 'data' | 'group' | 'dedupeKey'> {
  maxAttempts: number;
  keyUntil: number;
  lastError?: boolean;
  id: string;
  priority: number;
  state: 'waiting' | 'running' | 'dead' | 'completed';
  /** When it is due, or when it finished. */
  time: number;
  attempts: number;
  crashes: number;
  replaced?: boolean;
  /** It returned from the dead when another message had its key. */
  keyLost?: boolean;
  /** A death of the process does not count against this run. */
  excused?: boolean;
  /** This run began as a suspect's. */
  suspected?: boolean;
  overruns?: number;
  /** Its last attempt ended in a `RetryLater`. */
  postponed?: boolean;
  /** It has gone behind the others: to this place in its group, and to one in the queue that is not judged. */
  behind?: number;
  moved?: boolean;
  result?: string;
  /** The results of its finished steps. */
  steps?: Map<string, unknown>;
  stepsAtStart?: Map<string, unknown>;
  reason?: 'failed' | 'crashed';
  /** While any are unfinished, its time is `Infinity`. */
  parts?: PartCounts;
  partsMayFail?: boolean;
  parent?: Message;
}

interface Group {
  limits?: GroupLimits;
  paused?: boolean;
  heldUntil: number;
  starts: number[];
}

const unfinished = ({ state }: Message) => state === 'waiting' || state === 'running';
const awaitsParts = ({ time }: Message) => time === Infinity;
const isSuspect = ({ crashes }: Message) => crashes >= 2;

/** One queue as the documentation describes it: an array, and no disk. It judges each start it is told of. */
export class ReferenceQueue {
  paused = false;
  nextRun: number | undefined;
  readonly letters: Partial<DeadLetter>[] = [];
  private all: Message[] = [];
  private heldUntil = 0;
  private readonly starts: number[] = [];
  private readonly groups = new Map<string, Group>();
  /** The keys of completed messages. */
  private readonly keys = new Map<string | undefined, { id: string; keyUntil: number }>();
  private highestId = 0;
  private lastPlace = 0;
  private lastTick: Message | undefined;
  private suspectsFrom: number | undefined;
  private turn: { message: Message; endsAt: number } | undefined;

  constructor(public now: number) {}

  ids() {
    return this.all.map(({ id }) => id);
  }

  group(name: string) {
    if (!this.groups.has(name)) this.groups.set(name, { heldUntil: 0, starts: [] });
    return this.groups.get(name)!;
  }

  setPaused(paused: boolean, group: string | undefined) {
    Object.assign(group ? this.group(group) : this, { paused }, paused || { heldUntil: 0 });
  }

  purge(group: string) {
    const waiting = this.all.filter((m) => m.group === group && m.state === 'waiting');
    return [...waiting.filter(awaitsParts), ...waiting].filter(({ id }) => this.cancel(id)).length;
  }

  dead() {
    return this.all.flatMap((m) => (m.state === 'dead' ? m.id : []));
  }

  publish(item: PublishItem, { id, duplicate }: PublishResult) {
    const {
      data,
      group,
      dedupeKey,
      priority = 0,
      delayMs,
      attempts = SETTINGS.attempts,
      dedupeMs = 0,
    } = item;
    const held = this.heldKey(dedupeKey);
    if (held) return assert.deepEqual({ id, duplicate }, { id: held.id, duplicate: true });
    const twin = this.ownerOf(dedupeKey);
    assert.equal(duplicate ? id : undefined, twin?.id);
    const time =
      delayMs === undefined || (twin && awaitsParts(twin)) ? (twin?.time ?? 0) : this.now + delayMs;
    if (twin) {
      if (item.dedupe)
        Object.assign(twin, {
          data,
          time,
          priority: item.priority ?? twin.priority,
          replaced: twin.state === 'running',
          crashes: 0,
          overruns: 0,
          excused: true,
          lastError: false,
          steps: undefined,
          postponed: false,
          behind: undefined,
        });
      return;
    }
    assert.ok(Number(id) > this.highestId, `Id ${id} follows ${this.highestId}`);
    this.highestId = Number(id);
    const limits = { maxAttempts: attempts, keyUntil: this.now + dedupeMs };
    this.all.push({
      id,
      data,
      group,
      dedupeKey,
      priority,
      time,
      state: 'waiting',
      attempts: 0,
      crashes: 0,
      ...limits,
    });
    if (!item.parts) return;
    const parent = this.all.at(-1)!;
    parent.parts = { total: item.parts.length, completed: 0, dead: 0, removed: 0 };
    parent.partsMayFail = item.partsMayFail;
    for (const part of item.parts) {
      this.publish(part, { id: `${this.highestId + 1}`, duplicate: false });
      this.all.at(-1)!.parent = parent;
      parent.time = Infinity;
    }
  }

  /** `seen` is the id, data and attempt that a handler was called with. */
  start(seen: string) {
    const message = this.startable().find(
      ({ id, data, attempts }) => seen === `${id} ${data} ${attempts + 1}`,
    );
    assert.ok(message, `${seen} started out of turn`);
    this.starts.push(this.now);
    if (message.group && this.group(message.group).limits?.rateLimit)
      this.group(message.group).starts.push(this.now);
    const suspected = isSuspect(message);
    const excused = suspected && this.running().some((other) => other.suspected);
    if (suspected && !excused)
      this.turn = { message, endsAt: this.now + 2000 * 10 ** (message.overruns ?? 0) };
    Object.assign(message, { state: 'running', replaced: false, suspected, excused });
    message.stepsAtStart = new Map(message.steps);
    this.condemn();
  }

  assertNothingCanStart() {
    assert.equal(`${this.startable().map(({ id }) => id)}`, '', 'A message that could start did not');
  }

  end(id: string, ending: Ending) {
    const message = this.find(id)!;
    const last = ending === 'permanent' || (ending === 'fail' && message.attempts + 1 >= message.maxAttempts);
    if (ending === 'complete' || last) {
      if (message.replaced) Object.assign(message, { state: 'waiting', attempts: 0 });
      else if (last) this.finish(message, { state: 'dead', reason: 'failed' });
      else this.finish(message, { state: 'completed', result: `result of ${message.data}` });
      return;
    }
    message.state = 'waiting';
    message.overruns = 0;
    message.lastError = !message.replaced;
    if (ending === 'hold') this.heldUntil = this.now + 700;
    const group = message.group && this.group(message.group);
    if (ending === 'holdGroup' && group) group.heldUntil = this.now + 700;
    const postponed = ending !== 'fail' && !message.replaced;
    const place =
      group && (group.limits?.concurrency ?? 1) > 1
        ? (this.lastPlace = Math.max(this.lastPlace, this.highestId) + 0.001)
        : Number(id);
    message.behind = postponed && message.postponed ? place : undefined;
    message.moved ||= message.behind !== undefined;
    message.postponed = postponed;
    message.attempts = message.replaced ? 0 : message.attempts + Number(ending === 'fail');
    message.time = Math.max(message.time, this.now + (ending === 'fail' ? BACKOFF_MS : 700));
  }

  /** A step has finished in a running message. */
  step(id: string, name: string, result: unknown) {
    const message = this.find(id)!;
    if (!message.replaced) (message.steps ??= new Map()).set(name, result);
  }

  stepsAtStart(id: string) {
    return this.find(id)!.stepsAtStart!;
  }

  stepNames(id: string) {
    const { steps } = this.find(id)!;
    return steps && [...steps.keys()];
  }

  cancel(id: string) {
    const message = this.find(id);
    if (!message || !unfinished(message)) return false;
    this.all = this.all.filter((other) => other !== message);
    for (const part of this.partsOf(message)) this.cancel(part.id);
    this.count(message, 'removed');
    return true;
  }

  /** The id of the message that a key names. */
  idOf(key: string) {
    return (this.ownerOf(key) ?? this.all.findLast(({ dedupeKey }) => dedupeKey === key))?.id;
  }

  promote(id: string | undefined) {
    const delayed = this.all.filter(
      (m) => m.state === 'waiting' && m.time > this.now && !awaitsParts(m) && m.id === (id ?? m.id),
    );
    for (const message of delayed) message.time = this.now;
    if (id === undefined) this.heldUntil = 0;
    return delayed.length;
  }

  retryDead(id: string) {
    const message = this.find(id);
    if (!message) return 0;
    const parent = message.parts ? message : message.parent && this.find(message.parent.id);
    for (const dead of message.parts ? this.partsOf(message) : [message]) {
      if (dead.state !== 'dead') continue;
      this.revive(dead, 0);
      if (parent) parent.parts!.dead--;
    }
    if (parent?.state === 'dead') this.revive(parent, this.partsOf(parent).some(unfinished) ? Infinity : 0);
    return 1;
  }

  private partsOf(message: Message) {
    return this.all.filter(({ parent }) => parent === message);
  }

  private count(part: Message, how: 'completed' | 'dead' | 'removed') {
    const parent = part.parent && this.find(part.parent.id);
    if (!parent) return;
    const counts = parent.parts!;
    counts[how]++;
    if (!awaitsParts(parent) || this.partsOf(parent).some(unfinished)) return;
    if (counts.completed === counts.total || parent.partsMayFail) parent.time = this.now;
    else this.finish(parent, { state: 'dead', reason: 'failed', attempts: 0 });
  }

  private revive(message: Message, time: number) {
    Object.assign(message, {
      state: 'waiting',
      time,
      attempts: 0,
      crashes: 0,
      reason: undefined,
      overruns: 0,
      keyLost: (this.ownerOf(message.dedupeKey) ?? this.heldKey(message.dedupeKey)) !== undefined,
    });
  }

  schedule(on: boolean) {
    if (!on) this.lastTick = undefined;
    this.nextRun = on ? (this.nextRun ?? this.now + EVERY_MS) : undefined;
  }

  restart(crashed: boolean) {
    for (const message of this.all) {
      if (message.state !== 'running') continue;
      message.state = 'waiting';
      message.crashes += Number(crashed && !message.excused);
    }
    this.suspectsFrom = this.turn = undefined;
  }

  /** Does what happens by itself. `realIds` tells which id a scheduled message was given. */
  catchUp(realIds: string[]) {
    this.all = this.all.filter(
      (m) => m.state !== 'completed' || m.time + SETTINGS.keepCompletedMs > this.now,
    );
    if (this.nextRun !== undefined && this.nextRun <= this.now) {
      const last = this.lastTick && this.find(this.lastTick.id);
      if (last?.state !== 'waiting' || last.time !== 0) {
        this.publish({ data: 'tick' }, { id: realIds.at(-1)!, duplicate: false });
        this.lastTick = this.all.at(-1);
      }
      while (this.nextRun <= this.now) this.nextRun += EVERY_MS;
    }
    this.condemn();
  }

  private get stopped() {
    return this.paused || this.heldUntil > this.now;
  }

  private heldKey(key: string | undefined) {
    const held = this.keys.get(key);
    return held && held.keyUntil > this.now ? held : undefined;
  }

  private condemn() {
    if (this.stopped) return;
    for (let first; (first = this.firstSuspect()) && first.crashes >= SETTINGS.maxCrashes;) {
      this.finish(first, { state: 'dead', reason: 'crashed' });
    }
  }

  /** What `list` should give. */
  messages(): Partial<MessageInfo>[] {
    return this.all.map(
      ({ id, data, group, dedupeKey, priority, state, time, attempts, result, reason, lastError, parts }) => {
        const shown = state !== 'waiting' ? state : time > this.now ? 'delayed' : 'ready';
        const optional = Object.entries({
          group,
          dedupeKey,
          result,
          reason,
          lastError: lastError && {},
          parts,
          dueAt: shown === 'delayed' && time < Infinity && time,
        });
        const attempt = attempts + Number(state === 'running');
        return {
          id,
          data,
          priority,
          attempt,
          state: shown,
          ...Object.fromEntries(optional.filter(([, v]) => v)),
        };
      },
    );
  }

  /** Waiting, due, and next in a group that may start one. */
  private due() {
    const isDue = (m: Message) => m.state === 'waiting' && m.time <= this.now;
    const nextOf = (name: string) => {
      const { limits: { concurrency = 1, rateLimit } = {}, paused, heldUntil, starts } = this.group(name);
      const members = this.all.filter((m) => m.group === name && unfinished(m) && !awaitsParts(m));
      if (paused || heldUntil > this.now || this.isOver(rateLimit, starts)) return undefined;
      if (members.filter(({ state }) => state === 'running').length >= concurrency) return undefined;
      members.sort((a, b) => (a.behind ?? Number(a.id)) - (b.behind ?? Number(b.id)));
      return concurrency === 1 ? members[0] : members.find(isDue);
    };
    return this.all.filter((m) => isDue(m) && (!m.group || nextOf(m.group) === m));
  }

  private isOver(limit: GroupLimits['rateLimit'], starts: number[]) {
    return limit !== undefined && starts.filter((time) => time + limit.perMs > this.now).length >= limit.max;
  }

  private running() {
    return this.all.filter(({ state }) => state === 'running');
  }

  private ownerOf(key: string | undefined) {
    return this.all.find((m) => key && m.dedupeKey === key && unfinished(m) && !m.keyLost);
  }

  private firstSuspect() {
    return this.due()
      .filter(isSuspect)
      .sort((a, b) => (a.overruns ?? 0) - (b.overruns ?? 0))[0];
  }

  /** Those that may start next: a suspect, or else of the highest priority the oldest, or a group's turn. */
  private startable() {
    const due = this.due();
    if (this.stopped || this.running().length >= SETTINGS.concurrency || due.length === 0) return [];
    if (this.isOver(SETTINGS.rateLimit, this.starts)) return [];
    const suspect = this.firstSuspect();
    if (suspect && this.now < (this.suspectsFrom ??= this.now + 1000)) return [];
    if (this.turn && this.running().includes(this.turn.message) && this.turn.message.suspected) {
      const { message, endsAt } = this.turn;
      if (this.now < endsAt) return [];
      Object.assign(message, { excused: true, overruns: (message.overruns ?? 0) + 1 });
    }
    this.turn = undefined;
    if (suspect) return [suspect];
    const inPlace = due.filter(({ behind }) => !behind);
    const top = inPlace.filter(({ priority }) => inPlace.every((other) => other.priority <= priority));
    const oldest = top.find(({ group, moved }) => !group && !moved);
    return due.filter((m) => m.behind || (top.includes(m) && (m.group || m.moved || m === oldest)));
  }

  private finish(message: Message, outcome: Partial<Message>) {
    const { state } = outcome;
    if (state === 'completed' && this.ownerOf(message.dedupeKey) === message)
      this.keys.set(message.dedupeKey, message);
    Object.assign(
      message,
      {
        time: this.now,
        attempts: message.attempts + 1,
        lastError: false,
        postponed: false,
        behind: undefined,
      },
      outcome,
    );
    const { id, data, reason, attempts: attempt } = message;
    if (state === 'dead') this.letters.push({ id, data, reason, attempt });
    else message.steps = undefined;
    const kept = this.all.filter((m) => m.state === state).sort((a, b) => a.time - b.time);
    const surplus = kept.slice(0, -(state === 'dead' ? SETTINGS.maxDead : SETTINGS.maxCompleted));
    this.count(message, state as 'dead' | 'completed');
    this.all = this.all.filter((m) => !surplus.includes(m));
  }

  private find(id: string) {
    return this.all.find((message) => message.id === id);
  }
}
