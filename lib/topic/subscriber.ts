import type { Envelope } from './mailbox.js';

/** The receiving end of a live subscription. */
export interface Subscriber {
  /** Returns a promise if the publisher must wait. */
  offer(envelope: Envelope, remote: boolean): Promise<void> | undefined;
  /** Called after each change of the host's phase. */
  phaseChanged(): void;
  /** No more messages come, and those not yet taken are forgotten. */
  end(): void;
}
