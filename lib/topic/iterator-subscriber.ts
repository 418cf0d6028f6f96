import { type Host, Phase } from '../backend/backend.js';
import { closingError } from '../backend/errors.js';
import { Deque } from '../common/collections/deque.js';
import type { TopicMessage } from '../types/topic.js';
import type { Envelope, Mailbox } from './mailbox.js';
import type { Subscriber } from './subscriber.js';

type Result = IteratorResult<TopicMessage, undefined>;

/** Hands a mailbox to whoever asks for the next message. */
export class IteratorSubscriber implements Subscriber {
  private readonly readers = new Deque<(result: Result) => void>();
  private readonly controller = new AbortController();
  private ended = false;

  constructor(
    private readonly host: Host,
    private readonly mailbox: Mailbox,
  ) {}

  offer(envelope: Envelope, remote: boolean): Promise<void> | undefined {
    if (this.ended) return undefined;
    const wait = this.mailbox.offer(envelope, remote);
    this.serve();
    return wait;
  }

  next(): Promise<Result> {
    return new Promise((resolve) => {
      this.readers.push(resolve);
      this.serve();
    });
  }

  /** At shutdown the iterator ends after what it already holds. */
  phaseChanged(): void {
    if (this.host.phase < Phase.Stopped) return;
    this.ended = true;
    this.mailbox.unbound();
    this.controller.abort(closingError());
    this.serve();
  }

  end(): void {
    this.ended = true;
    this.mailbox.clear(false);
    this.serve();
  }

  private serve(): void {
    while (this.readers.size > 0 && (this.mailbox.size > 0 || this.ended)) {
      const envelope = this.mailbox.take();
      const value = envelope && { ...envelope, signal: this.controller.signal };
      this.readers.shift()!(value ? { done: false, value } : { done: true, value });
    }
  }
}
