import { toKeyName } from '../protocol.js';
import type { ScriptClient } from './client.js';
import type { Answer, QueueOp, QueueOpName } from './operations.js';

/** The script's operations on one queue. */
export class QueueClient {
  /** Its name within keys. */
  readonly key: string;

  constructor(
    readonly name: string,
    readonly client: ScriptClient,
  ) {
    this.key = toKeyName(name);
  }

  call<Name extends QueueOpName>(op: QueueOp<Name>): Promise<Answer<Name>> {
    return this.client.call({ ...op, queue: this.key });
  }

  callWithRetry<Name extends QueueOpName>(op: QueueOp<Name>, id?: string): Promise<Answer<Name>> {
    return this.client.callWithRetry({ ...op, queue: this.key }, id);
  }

  report(what: string, error: unknown): void {
    this.client.report(what, error, { queue: this.name });
  }
}
