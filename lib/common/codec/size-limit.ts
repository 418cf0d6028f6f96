import { InvalidPayloadError } from '../errors.js';

/** The characters that JSON writes as `\u0000`: six for one. */
// eslint-disable-next-line no-control-regex
const LONG_ESCAPE = /[\0-\x07\x0b\x0e-\x1f\p{Cs}]/gu;
/** The share of the limit within which a quick count will do, though it may be twelve times too low. */
const ROUGH_SHARE = 1 / 8;
const BITS_PER_DIGIT = Math.log2(10);

/**
 * Counts the JSON text of a payload before it is written, and throws once that is sure to be too large.
 * It never counts too much, and what it lets through is at most a few times the limit.
 */
export class SizeLimit {
  private size = 0;
  private calls = 0;
  private readonly roughBytes: number;

  constructor(private readonly maxBytes: number) {
    this.roughBytes = Math.floor(maxBytes * ROUGH_SHARE);
  }

  add(bytes: number): void {
    if ((this.size += bytes) > this.maxBytes) this.refuse();
  }

  /** `around` is the punctuation that goes with it. */
  addString(text: string, around: number): void {
    if ((this.size += text.length + around) > this.roughBytes) this.addEscapes(text);
  }

  addNumber(value: number): void {
    if (++this.size > this.roughBytes) this.add(`${value}`.length - 1);
  }

  /** Goes by the bits, since finding the decimal digits takes more than linear time. */
  addBigInt(value: bigint): void {
    const roomInBits = Math.ceil((this.maxBytes - this.size + 1) * BITS_PER_DIGIT);
    if (BigInt.asIntN(roomInBits, value) !== value) this.refuse();
    this.add(Math.max(1, Math.floor(((value.toString(16).length - 2) * 4) / BITS_PER_DIGIT)));
  }

  /** A `toJSON` call adds no text, but takes time, and may only lead to the next. */
  addCall(): void {
    if (++this.calls > this.maxBytes) this.refuse();
  }

  /** The exact test, once the text is written. */
  check(text: string): void {
    if (text.length * 3 > this.maxBytes && Buffer.byteLength(text) > this.maxBytes) this.refuse();
  }

  private addEscapes(text: string): void {
    // A search copies a string that was joined from pieces, so its length is tested first.
    if (this.size > this.maxBytes) this.refuse();
    for (LONG_ESCAPE.lastIndex = 0; LONG_ESCAPE.test(text);) this.add(5);
  }

  private refuse(): never {
    throw new InvalidPayloadError(
      `The payload is larger than maxPayloadBytes (${this.maxBytes}). ` +
        'Publish a reference to it, or raise the option.',
    );
  }
}
