/**
 * Writes and reads the manifest's field `refs` a few hundred refs at a time. With 100,000 refs, one string and one
 * object for them all would be most of a run's memory. The bytes are those of `JSON.stringify(manifest, null, 1)`.
 */
import { KiB } from "../../base/limits.ts";
import { textsOf } from "../../base/pieces.ts";
import type { Refs } from "../../git/refs.ts";

// JSON has no line break inside a string, so the indentation shows how deep a line lies.
const fieldStart = '\n "refs": {';
const fieldEnd = "\n }";
const betweenRefs = ',\n  "';
const pieceBytes = 32 * KiB;

/** Yields `json`, a manifest whose field `refs` is empty, with `refs` in that field. */
export function* withRefs(json: string, refs: Refs): Generator<Buffer> {
  const at = json.indexOf(fieldStart) + fieldStart.length;
  yield Buffer.from(json.slice(0, at));
  let left = refs.size;
  for (const text of textsOf(refs, ([name, ref]) => {
    const value = JSON.stringify(ref, null, 1).replaceAll("\n", "\n  ");
    return `\n  ${JSON.stringify(name)}: ${value}${--left > 0 ? "," : "\n "}`;
  }))
    yield Buffer.from(text);
  yield Buffer.from(json.slice(at));
}

/**
 * Splits a manifest into its JSON with the field `refs` left empty, and JSON objects that together hold the refs. If
 * the field is laid out in another way, it stays where it is.
 */
export function withoutRefs(manifest: Buffer): { json: string; refs: Iterable<string> } {
  const field = manifest.indexOf(`${fieldStart}\n`);
  const [start, end] = [field + fieldStart.length, manifest.indexOf(fieldEnd, field)];
  if (field < 0 || end < 0) return { json: manifest.toString(), refs: [] };
  const json = manifest.toString("utf8", 0, start) + manifest.toString("utf8", end);
  return { json, refs: objectsIn(manifest.subarray(start, end)) };
}

function* objectsIn(members: Buffer): Generator<string> {
  for (let start = 0; start < members.length;) {
    const comma = members.indexOf(betweenRefs, start + pieceBytes);
    const end = comma < 0 ? members.length : comma;
    yield `{${members.toString("utf8", start, end)}}`;
    start = end + ",".length;
  }
}
