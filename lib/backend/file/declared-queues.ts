// An empty queue leaves nothing in the log. So `queues.json` names those that the application declared at
// its last boot, by which a guest knows them while it is stopped. It is a hint, and is never synced.
import { join } from 'node:path';
import * as check from '../../common/check.js';
import { quietly, readText } from './disk.js';
import type { Hints } from './hints.js';

const NAME = 'queues.json';
const VERSION = 1;

export const declaredQueuesPath = (dir: string): string => join(dir, NAME);

export class DeclaredQueues {
  /** Empty if the file is missing, damaged or of another version. */
  names = new Set<string>();

  constructor(
    private readonly dir: string,
    private readonly hints: Hints,
  ) {
    quietly(() => {
      const text = readText(declaredQueuesPath(dir));
      const { version, queues } = JSON.parse(text) as { version: number; queues: string[] };
      check.listOf(check.name)(queues, NAME);
      if (version === VERSION) this.names = new Set(queues);
    });
  }

  record(queues: string[]): void {
    if (queues.length === this.names.size && queues.every((name) => this.names.has(name))) return;
    this.names = new Set(queues);
    this.hints.write(declaredQueuesPath(this.dir), `${JSON.stringify({ version: VERSION, queues })}\n`);
  }

  forget(queue: string): void {
    if (this.names.has(queue)) this.record([...this.names].filter((name) => name !== queue));
  }
}
