/**
 * The hidden first line of each text that a restore writes. It says what the text is a copy of and how far the copy has
 * got, which is all that a second run has to go on. Old text always comes after it, so it cannot forge one. No I/O.
 */
import { sha256 } from "../../../git/object-id.ts";
import type { Written } from "../../forges/admin/metadata/model.ts";

/**
 * - `pending`: created, and the rest may be missing.
 * - `lacking`: in its final state, such as closed, but a file, a comment or a label did not arrive.
 * - `done`: never written to again.
 */
export type Progress = "pending" | "lacking" | "done";

export interface Marker {
  key: string;
  progress: Progress;
}

/** The key of each issue that only uses up a number. */
export const placeholderKey = "placeholder";

const markerLine = /^<!-- packvault ([\w.]+)(?: (pending|lacking))? -->(?:\r?\n|$)/;

/** Returns a key that is the same in every snapshot, whatever has been edited or renamed. */
export function keyOf(kind: string, { id, createdAt }: Pick<Written, "id" | "createdAt">): string {
  return sha256(JSON.stringify([kind, id, createdAt])).slice(0, 16);
}

export function marked({ key, progress }: Marker, text: string): string {
  return `<!-- packvault ${key}${progress === "done" ? "" : ` ${progress}`} -->\n${text}`;
}

export function markerOf(body: string): Marker | undefined {
  const [, key, progress = "done"] = markerLine.exec(body) ?? [];
  // A match shares the memory of the whole text, and keys are kept for every item.
  return key ? { key: Buffer.from(key).toString(), progress: progress as Progress } : undefined;
}

export function withoutMarker(body: string): string {
  return body.replace(markerLine, "");
}
