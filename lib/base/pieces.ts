/** Long content that is made piece by piece, so that it is never in memory as one string, or twice. */

/** Yields some content from its start, each time that it is called. */
export type Pieces = () => Iterable<Buffer>;

const itemsPerPiece = 512;

/** Yields the text of every item, joined into pieces of a few hundred items. */
export function* textsOf<T>(items: Iterable<T>, textOf: (item: T) => string): Generator<string> {
  const texts: string[] = [];
  for (const item of items) if (texts.push(textOf(item)) === itemsPerPiece) yield texts.splice(0).join("");
  yield texts.join("");
}

/** Returns the content in a buffer, with `spareBytes` unset bytes after it. It makes the pieces twice, and keeps none. */
export function joinPieces(pieces: Pieces, spareBytes = 0): Buffer {
  let bytes = 0;
  for (const piece of pieces()) bytes += piece.length;
  const whole = Buffer.allocUnsafe(bytes + spareBytes);
  let at = 0;
  for (const piece of pieces()) at += piece.copy(whole, at);
  return whole;
}

export function isSameContent(pieces: Pieces, data: Buffer): boolean {
  let at = 0;
  for (const piece of pieces()) if (!piece.equals(data.subarray(at, (at += piece.length)))) return false;
  return at === data.length;
}
