const PIECE_LENGTH = 64 * 1024;

export function* valuesThatAre(present: boolean, values: ReadonlyMap<string, boolean>): Generator<string> {
  for (const [value, is] of values) if (is === present) yield value;
}

/** Groups the first `limit` values into pieces that are quick to encode, write or send. Reads them lazily. */
export function* inPieces(
  values: Iterable<string>,
  limit = Infinity,
  perPiece = Infinity,
): Generator<string[]> {
  let piece: string[] = [];
  let length = 0;
  for (const value of values) {
    if (limit-- === 0) break;
    piece.push(value);
    length += value.length + 1;
    if (length >= PIECE_LENGTH || piece.length === perPiece) {
      yield piece;
      piece = [];
      length = 0;
    }
  }
  if (piece.length > 0) yield piece;
}
