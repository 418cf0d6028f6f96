import type { Redis } from 'ioredis';
import type { Clock } from '../../../common/runtime/time.js';
import type { Op } from './operations.js';
import { SESSION_MS } from './session.lua.js';

/** Each script call is answered, so an upload in parts of this size shows progress even on a slow link. */
export const PART_SIZE = 256 * 1024;

export interface Program {
  readonly source: string;
  readonly sha: string;
}

type Args = readonly (string | Buffer)[];

/**
 * Numbers this instance's script calls. Redis keeps the number of the last one that ran, and runs a call only
 * straight after the one before it. So no call overtakes one that was refused, none arrives late from a
 * connection that was given up, and a number that has gone back shows that Redis lost data.
 */
export class Session {
  /** Set when Redis turns out to have lost data. Whoever acts on that clears it. */
  dataLost = false;
  private readonly key: string;
  private readonly keys: string[];
  private issued = 0;
  /** The call that the next one must follow, and the last one that Redis answered. */
  private previous = 0;
  private answered = 0;

  constructor(
    private readonly program: Program,
    root: string,
    instance: string,
    private readonly settings: readonly [channel: string, leaseMs: number],
    private readonly clock: Clock,
  ) {
    this.key = `${root}:session:${instance}`;
    // A cluster refuses a script whose keys are not all there while their slot migrates. With a key that never
    // exists it always does, and so no script is stopped half way by a key that has moved.
    this.keys = [`${root}:format`, this.key, `${root}:absent`];
  }

  /** Goes on from where Redis is, on a new connection. Fails unless Redis takes writes. */
  async resume(redis: Redis): Promise<void> {
    // The write goes first, since a replica's number may be behind.
    const stored = Number((await Promise.all([this.touch(redis), redis.get(this.key)]))[1]);
    if (stored < this.answered) this.dataLost = true;
    this.answered = stored;
    const hello = (whole: boolean): Promise<unknown> => {
      const op: Op<'hello'> = { op: 'hello', dataLost: this.dataLost };
      this.previous = stored;
      return this.evaluate(redis, [JSON.stringify([op])], whole);
    };
    await hello(false)
      .catch((error: Error) => (error.message.startsWith('NOSCRIPT') ? hello(true) : Promise.reject(error)))
      // Another format is no outage. Each call is told of it.
      .catch((error: Error) => error.message.startsWith('FORMAT') || Promise.reject(error));
  }

  /** The cheapest way to ask whether Redis takes writes and has not been emptied. */
  isIntact(redis: Redis): Promise<boolean> {
    const expected = this.answered > 0;
    return this.touch(redis).then(
      (found) => found || !expected,
      () => false,
    );
  }

  /** Runs operations, given as JSON, and returns the script's reply. What is larger than a part is uploaded first. */
  run(redis: Redis, ops: readonly string[], payloads: readonly string[]): Promise<string[]> {
    const texts = [`[${ops.join()}]`, ...payloads];
    if (texts.reduce((size, text) => size + text.length, 0) <= PART_SIZE + ops.length + 1)
      return this.evaluate(redis, texts);
    // JSON has no line breaks.
    const bytes = Buffer.from(`${texts.join('\n')}\n`);
    for (let start = 0; start < bytes.length; start += PART_SIZE) {
      const part = bytes.subarray(start, start + PART_SIZE);
      // If a part fails, so does every call after it.
      this.evaluate(redis, [start === 0 ? 'first' : 'next', part]).catch(() => {});
    }
    return this.evaluate(redis, ['join']);
  }

  /** Renews the key, and tells whether it is there. */
  private async touch(redis: Redis): Promise<boolean> {
    return Number(await redis.pexpire(this.key, SESSION_MS)) === 1;
  }

  private evaluate(redis: Redis, rest: Args, whole = false): Promise<string[]> {
    const { keys, previous, program } = this;
    const number = (this.previous = ++this.issued);
    const args = [keys.length, ...keys, ...this.settings, this.clock.now(), previous, number, ...rest];
    return redis
      .call(whole ? 'eval' : 'evalsha', [whole ? program.source : program.sha, ...args])
      .then((answers) => {
        this.answered = number;
        return answers as string[];
      });
  }
}
