import { decode } from '../../../common/codec/codec.js';
import { codeOf, describeError } from '../../../common/describe.js';
import * as errors from '../../../common/errors.js';
import { reviveError } from '../../../common/revive.js';
import type { ErrorInfo } from '../../../types/queue.js';
import type { Reply } from '../../backend.js';
import type { ScriptClient } from '../script/client.js';

/** How a message ended: with a result, as the codec's text, or with an error. */
type Ending = { result?: string; error?: ErrorInfo & { code?: string } };

/** The library's own errors that can end a message, which come back as what they were. */
const KNOWN = ['PERMANENT', 'HANDLER_TIMEOUT', 'HANDLER_CRASHED', 'INVALID_PAYLOAD'];

export function endingWithResult(result: string | undefined): string {
  return JSON.stringify({ result } satisfies Ending);
}

export function endingWithError(thrown: unknown): string {
  const code = codeOf(thrown);
  const error = { ...describeError(thrown), code: typeof code === 'string' ? code.slice(0, 200) : undefined };
  return JSON.stringify({ error } satisfies Ending);
}

/** The codec's error speaks to a publisher, who would take it that nothing was done. */
export function endingWithLostResult(thrown: unknown): string {
  const problem = describeError(thrown).message.replace(/ Publish [^.]*\.$/, '');
  return endingWithError(
    new errors.InvalidPayloadError(
      `The handler succeeded and its work is done, but its result cannot be sent back: ${problem} ` +
        'Have the handler return plain data that fits in maxPayloadBytes.',
    ),
  );
}

function deliver(reply: Reply, text: string | undefined): void {
  if (text === undefined) return reply.reject(new errors.CancelledError());
  const { result, error } = JSON.parse(text) as Ending;
  if (!error) return reply.resolve(result === undefined ? undefined : decode(result));
  reply.reject(reviveError(error, KNOWN));
}

/** This instance's `request` calls. The job holds their addresses, and whoever ends it publishes to them. */
export class Requests {
  private readonly waiting = new Map<string, Reply>();
  /** Those whose message Redis has acknowledged. */
  private readonly stored = new WeakSet<Reply>();
  private serial = 0;

  constructor(private readonly client: ScriptClient) {
    client.events.on('reply', ({ serial, ending }) => {
      const reply = this.waiting.get(serial);
      this.waiting.delete(serial);
      try {
        if (reply) deliver(reply, ending);
      } catch (error) {
        reply!.reject(error);
      }
    });
    // An answer sent meanwhile is gone, and its request would wait for ever.
    client.events.on('noticesLost', () => {
      const error = client.notices.unavailable(' The message may still be handled.');
      for (const reply of this.waiting.values()) reply.reject(error);
      this.waiting.clear();
    });
    // So would a request whose message is gone.
    client.events.on('dataLost', () => {
      const error = new errors.BackendUnavailableError(
        'Redis lost data while the request waited. The message may be gone, or may still be handled.',
      );
      for (const [serial, reply] of this.waiting) {
        if (this.stored.has(reply) && this.waiting.delete(serial)) reply.reject(error);
      }
    });
  }

  /** Calls `publish` with the address for the answer, once that would be heard. */
  async send<T>(reply: Reply, publish: (replyTo: string) => Promise<T>): Promise<T> {
    const { notices, instance } = this.client;
    if (!notices.isUp) await notices.ready();
    const serial = `${++this.serial}`;
    this.waiting.set(serial, reply);
    try {
      const result = await publish(`${instance}/${serial}`);
      this.stored.add(reply);
      return result;
    } catch (error) {
      this.waiting.delete(serial);
      throw error;
    }
  }
}
