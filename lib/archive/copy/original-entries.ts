/** Reads the entries of the original that are to be copied, with the refs of each snapshot that still restores. */
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { Refs } from "../../git/refs.ts";
import { snapshotNumberOf } from "../log/copied.ts";
import { damaged } from "../log/document.ts";
import { isExpired } from "../log/expiry.ts";
import type { LogEntry } from "../log/format.ts";
import { unknownSha256 } from "../log/log.ts";
import type { View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { rewindLog } from "../snapshots/rewind.ts";

/** A snapshot's view, as a difference from that of the last one before it that restores. */
export interface NextView extends Omit<View, "refs"> {
  /** Null removes a ref. The first view of a list has every ref here. */
  moved: Map<RefName, Oid | null>;
}

export interface OriginalEntry {
  number: number;
  sha256: string;
  time: string;
  /** Undefined if a repair has recorded the entry as lost. */
  entry: LogEntry | undefined;
  isSnapshot: boolean;
  /** Set for a snapshot that has not expired and is not lost. */
  view?: NextView;
}

/** Returns entries `from` to `to`, oldest first. Throws `damaged` for one that is lost, unless a repair has seen it. */
export async function readOriginalEntries(
  original: OpenArchive,
  from: number,
  to: number,
): Promise<OriginalEntry[]> {
  const { state } = original;
  const entries: OriginalEntry[] = [];
  let later: { refs: Refs; view: NextView } | undefined;
  let time = state.time!;
  for await (const rewound of rewindLog(original, from, (number) => Math.min(number, to))) {
    const { number, entry, change, view, error, isInferred, sha256 = unknownSha256 } = rewound;
    if (error && !state.lost.entries.includes(number)) throw error;
    time = entry?.time ?? time;
    if (number > to) continue;
    const mayHaveMovedRefs =
      !state.lost.guesses?.includes(number) && (!change || Object.keys(change).length > 0);
    const isSnapshot = entry
      ? entry.kind === "snapshot"
      : mayHaveMovedRefs || number === state.snapshot?.number;
    const found: OriginalEntry = {
      number,
      sha256,
      time,
      entry: entry && { ...entry, checkpoint: undefined },
      isSnapshot,
    };
    entries.push(found);
    if (!isSnapshot || isExpired(state, number) || state.lost.snapshots.includes(number)) continue;
    const shown = snapshotNumberOf(state, number);
    if (!view) throw damaged(`the log no longer gives snapshot ${shown}`);
    if (isInferred)
      original.warn(`Snapshot ${shown} lies between two lost log entries, so its refs are partly inferred`);
    if (later) later.view.moved = movedRefs(view.refs, later.refs);
    found.view = { head: view.head, shallow: view.shallow, moved: new Map() };
    later = { refs: new Map(view.refs), view: found.view };
  }
  if (later) later.view.moved = movedRefs(new Map(), later.refs);
  return entries.reverse();
}

/** Returns the new id of each ref that differs, or null for one that is removed. */
export function movedRefs(before: Refs, after: Refs): NextView["moved"] {
  const moved: NextView["moved"] = new Map();
  for (const [name, { id }] of after) if (before.get(name)?.id !== id) moved.set(name, id);
  for (const name of before.keys()) if (!after.has(name)) moved.set(name, null);
  return moved;
}
