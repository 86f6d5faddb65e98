/**
 * Keys as paths. A file name holds 255 bytes, which 29 percent-encoded Japanese characters exceed. So a
 * longer segment goes on in a folder below, as in `first+/+second+/+last`. Shorter ones stay as they are.
 */

const maxNameBytes = 255;
const pieceBytes = 200;
/** No archive's key holds one, since it is percent-encoded there. */
const mark = "+";

/** The relative path that holds a key. */
export function pathOfKey(key: string): string {
  return key.split("/").flatMap(piecesOf).join("/");
}

function piecesOf(segment: string): string[] {
  if (Buffer.byteLength(segment) <= maxNameBytes) return [segment];
  // This counts whole characters only.
  const { read } = new TextEncoder().encodeInto(segment, new Uint8Array(pieceBytes));
  return [segment.slice(0, read) + mark, ...piecesOf(mark + segment.slice(read))];
}

/** The segments of keys that start in a directory, with the long ones put together again. */
export async function segmentsIn(
  path: string,
  namesIn: (path: string) => Promise<string[]>,
): Promise<string[]> {
  const segments: string[] = [];
  for (const name of await namesIn(path)) {
    // A piece falls short by up to three bytes where a character did not fit.
    const mayGoOn = name.endsWith(mark) && Buffer.byteLength(name) > pieceBytes - 3;
    const rests = mayGoOn ? await segmentsIn(`${path}/${name}`, namesIn) : [];
    if (!rests.some((rest) => rest.startsWith(mark))) segments.push(name);
    else
      for (const rest of rests) if (rest.startsWith(mark)) segments.push(name.slice(0, -1) + rest.slice(1));
  }
  return segments;
}
