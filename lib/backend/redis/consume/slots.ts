import type { Worker } from '../../backend.js';
import { Slots } from '../../slots.js';

/** Slots of a pool that are taken before it is known whether Redis has messages for them. */
export interface Reservation {
  readonly worker: Worker;
  slots: number;
}

/** A queue in a pool waits for its turn first, and then asks Redis, so it keeps no message from other instances. */
export class RedisSlots extends Slots {
  reserve(concurrency: number, limit: number): Reservation {
    const reservation = { worker: this.worker!, slots: 0 };
    while (reservation.slots < limit && this.claim(concurrency)) reservation.slots++;
    return reservation;
  }

  /** Takes a slot for a handler call, if there is one. */
  claim(concurrency: number, reservation?: Reservation): boolean {
    if (reservation?.slots && reservation.worker === this.worker) reservation.slots--;
    else if (this.hasRoom(concurrency)) this.take();
    else return false;
    return true;
  }

  /** Frees what is left of a reservation. */
  release(reservation: Reservation): void {
    for (; reservation.slots > 0; reservation.slots--) this.free(reservation.worker);
  }
}
