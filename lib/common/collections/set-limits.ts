/** A native `Set` has 2^24 slots, and needs half of them spare to reuse those of deleted values. */
export const MAX_SET_SIZE = 8_000_000;

/** In UTF-16 units. Escaping can make a value six times as long, and it must still fit in a string. */
export const MAX_VALUE_LENGTH = 64 * 1024 * 1024;
