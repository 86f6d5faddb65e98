/** Reads the log backwards, and checks each entry against the hash that the entry after it records. */
import type { PackvaultError } from "../../base/errors.ts";
import { damaged } from "../log/document.ts";
import type { LogEntry, ViewChange } from "../log/format.ts";
import { entryKey } from "../log/keys.ts";
import { readEntries, unknownSha256 } from "../log/log.ts";
import type { OpenArchive } from "../open/open-archive.ts";

export interface ChainEntry {
  number: number;
  /** Undefined if the log entry cannot be read, or its hash is not the one that the next entry records. */
  entry?: LogEntry;
  /** The SHA-256 of its file, if there is an `entry`. */
  sha256?: string;
  /** Why `entry` is undefined. */
  error?: PackvaultError;
  /** What the entry changed. For a lost entry it comes from a later repair, if one has recorded it. */
  change?: ViewChange;
  /** The position from which to read the entries before this one. */
  rest: ChainPosition;
}

/** What the later entries say about those that are still to be read. */
export interface ChainPosition {
  /** The hash that the next entry to be read must have, if it is known. */
  sha256: string | undefined;
  /** What lost entries changed, by number, as later repairs recorded it. */
  rebuilt: ReadonlyMap<number, ViewChange>;
}

/** Yields log entries `from` down to `to`, including those that are lost. */
export async function* readChain(
  { store, budget }: OpenArchive,
  from: number,
  to: number,
  start: ChainPosition,
): AsyncGenerator<ChainEntry> {
  let { sha256, rebuilt } = start;
  for await (const reading of readEntries(store, from, to, -1)) {
    budget.require();
    const { number, stored } = reading;
    const entry = stored && (sha256 ?? stored.sha256) === stored.sha256 ? stored.entry : undefined;
    sha256 = entry && previousSha256(entry);
    if (entry?.rebuilt) {
      const recorded = Object.entries(entry.rebuilt).map(([lost, change]) => [Number(lost), change] as const);
      rebuilt = new Map([...rebuilt, ...recorded]);
    }
    const rest = { sha256, rebuilt };
    const error = stored ? undefined : reading.error;
    yield entry
      ? { number, entry, sha256: stored!.sha256, change: entry, rest }
      : {
          number,
          error: error ?? damaged(`${entryKey(number)} is not the entry that the next one follows`),
          change: rebuilt.get(number),
          rest,
        };
  }
}

/** Returns a recorded hash of a log entry, or undefined if there is none or it is the placeholder for "unknown". */
export function knownSha256(recorded: string | null): string | undefined {
  return recorded === unknownSha256 ? undefined : (recorded ?? undefined);
}

/** Returns the hash of the log entry before this one, or undefined if this one was written without knowing it. */
export function previousSha256(entry: LogEntry): string | undefined {
  return isGuess(entry) ? undefined : knownSha256(entry.previous);
}

/** Whether a log entry is a repair that could only guess the refs. Undoing it does not give the state before it. */
export function isGuess({ kind, entry, lost, checkpoint }: LogEntry): boolean {
  if (kind !== "repair" || !lost) return false;
  // If a repair does not list its guesses, it guessed when it lost the log entry of the latest snapshot or of a
  // later one.
  const latest = checkpoint?.snapshot?.number ?? 0;
  return (
    lost.guesses?.includes(entry) ??
    lost.snapshots.some((number) => number >= latest && lost.entries.includes(number))
  );
}
