/** Encodes and decodes log entries and the manifest: JSON documents that end in a checksum of their own text. */
import * as v from "valibot";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { joinPieces, type Pieces } from "../../base/pieces.ts";
import { sha256 } from "../../git/object-id.ts";
import {
  formatVersion,
  type LogEntry,
  logEntrySchema,
  type Manifest,
  manifestSchema,
  refsSchema,
} from "./format.ts";
import { withoutRefs, withRefs } from "./manifest-refs.ts";
import { fromManifest, type State, toManifest } from "./state.ts";

const trailer = (body: Uint8Array): Buffer => Buffer.from(` "checksum": "${sha256(body)}"\n}\n`);
const trailerBytes = trailer(Buffer.alloc(0)).length;

/** Returns a log entry's or a manifest's bytes, with `format` as the first field and `checksum` as the last. */
export function encodeDocument(document: LogEntry | Manifest): Buffer {
  const body = Buffer.from(bodyOf(document));
  return withChecksum(() => [body]);
}

/** Returns the same bytes as `encodeDocument` would for the state's manifest, in far less memory. */
export function encodeManifest(state: State): Buffer {
  const body = bodyOf(toManifest({ ...state, refs: new Map() }));
  return withChecksum(() => withRefs(body, state.refs));
}

/** Throws `damaged`, or `unsupported` for a newer format. `key` names the file in the message. */
export function decodeEntry(bytes: Buffer, key: string): LogEntry {
  return decode(logEntrySchema, bytes, key);
}

/** Throws `damaged`, or `unsupported` for a newer format. `key` names the file in the message. */
export function decodeManifest(bytes: Buffer, key: string): State {
  const { json, refs } = withoutRefs(bytes);
  const state = fromManifest(decode(manifestSchema, bytes, key, json));
  for (const text of refs) {
    const some = checked(refsSchema, parseJson(text, key), key);
    for (const name of Object.keys(some)) state.refs.set(name, some[name]!);
  }
  return state;
}

/** Returns the error for stored data that is missing or wrong. */
export function damaged(problem: string): PackvaultError {
  return new PackvaultError("damaged", `the archive is damaged: ${problem}`, {
    remedy: "Run packvault repair.",
  });
}

/** A `catch` handler that turns a `damaged` error into undefined, and rethrows any other. */
export function ignoreDamage(error: unknown): undefined {
  if (!hasCode(error, "damaged")) throw error;
}

/** Returns a document's text up to where its checksum goes. */
function bodyOf({ format, ...document }: LogEntry | Manifest): string {
  return `${JSON.stringify({ format, ...document }, null, 1).slice(0, -"\n}".length)},\n`;
}

function withChecksum(body: Pieces): Buffer {
  const bytes = joinPieces(body, trailerBytes);
  trailer(bytes.subarray(0, -trailerBytes)).copy(bytes, bytes.length - trailerBytes);
  return bytes;
}

/**
 * Returns the document as it was stored, with its key order and any unknown fields, but without `checksum`. `json` is
 * the part of it to parse.
 */
function decode<T>(schema: v.GenericSchema<T>, bytes: Buffer, key: string, json = bytes.toString()): T {
  const { checksum, ...document } = { ...(parseJson(json, key) as Record<string, unknown>) };
  const { format } = document;
  const isIntact = trailer(bytes.subarray(0, -trailerBytes)).equals(bytes.subarray(-trailerBytes));
  // A flipped bit can turn the format's digit into a higher one. That is damage, and an upgrade would not help.
  const mayBeDamage = !isIntact && checksum !== undefined && String(format).length === 1;
  if (typeof format === "number" && format > formatVersion && !mayBeDamage) {
    throw new PackvaultError(
      "unsupported",
      `${key} is in format ${format}, and this release reads ${formatVersion}`,
      {
        remedy: "Upgrade packvault.",
      },
    );
  }
  if (!isIntact) throw damaged(`${key} fails its checksum`);
  return checked(schema, document, key);
}

function checked<T>(schema: v.GenericSchema<T>, document: unknown, key: string): T {
  try {
    if (v.is(schema, document)) return document;
  } catch {
    // A check can throw on a value of the wrong type, which is one more way to be malformed.
  }
  throw damaged(`${key} is malformed`);
}

function parseJson(json: string, key: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw damaged(`${key} is not JSON`);
  }
}
