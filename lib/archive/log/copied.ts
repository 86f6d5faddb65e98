/**
 * The part of the log that only a copy has: how far it has followed its original, and its snapshots' numbers. No I/O.
 *
 * A copy's snapshots keep the numbers that they have in the original. Its own prunes and sweeps take entries too, so a
 * snapshot's entry may have a higher number. The state and the code that reads the log use entry numbers. Apply
 * `snapshotNumberOf` to one before a user sees it, and `entryOfSnapshot` to a number that a user gives.
 */
import { type Expiry, isExpired } from "./expiry.ts";
import type { Contents, Copied, LogEntry } from "./format.ts";

type WithCopied = Pick<Contents, "copied">;
type WithSnapshots = Pick<Contents, "snapshot" | "interim">;

/** Returns the number by which users know the snapshot in log entry `entry`. Outside a copy, they are the same. */
export function snapshotNumberOf({ copied }: WithCopied, entry: number): number {
  const [first = 0, number = 0] = (entry <= (copied?.at ?? 0) && lastShift(copied, entry)) || [];
  return entry - first + number;
}

/** Returns the number by which users know the latest snapshot, if there is one. */
export function latestSnapshotNumber(state: WithCopied & WithSnapshots): number | undefined {
  return state.snapshot ? snapshotNumberOf(state, state.snapshot.number) : undefined;
}

/** Returns the log entry that holds the snapshot with this number, if there is one. Undefined means that none can. */
export function entryOfSnapshot({ copied }: WithCopied, snapshot: number): number | undefined {
  if (!copied || snapshot > copied.at) return snapshot;
  let end = copied.at + 1;
  for (const [first, number] of [[0, 0] as const, ...(copied.numbers ?? [])].reverse()) {
    if (snapshot >= number) return snapshot - number + first < end ? snapshot - number + first : undefined;
    end = first;
  }
  return undefined;
}

/** Returns the entry of the last snapshot in the log, whether interim or not; 0 for none. */
export function lastSnapshotEntry({ snapshot, interim }: WithSnapshots): number {
  return (interim ?? snapshot)?.number ?? 0;
}

/** Whether the archive is a copy whose last snapshot is a copied one. */
export function isFollowing(state: WithCopied & WithSnapshots): boolean {
  return state.copied !== undefined && lastSnapshotEntry(state) <= state.copied.at;
}

/** Returns when an entry was written, which is what a grace period counts from. In a copy, that is not its `time`. */
export function writtenTime({ time, writtenAt }: LogEntry): string {
  return writtenAt ?? time;
}

/** Returns the state's `copied` after an entry. */
export function copiedAfter(before: Copied | undefined, entry: LogEntry): Copied | undefined {
  if (!entry.copied) return before;
  const { entry: at, kind } = entry;
  const { entry: original, sha256, number = original } = entry.copied;
  const [first = 0, firstNumber = 0] = lastShift(before, at) ?? [];
  const isShifted = kind === "snapshot" && at - number !== first - firstNumber;
  const numbers: Copied["numbers"] = isShifted ? [...(before?.numbers ?? []), [at, number]] : before?.numbers;
  return { entry: original, sha256, at, ...(numbers && { numbers }) };
}

/**
 * Returns the expiry after a copied snapshot. One that was no longer there to copy is expired from the start. As after a
 * prune, an expired range takes in all entries between two kept snapshots.
 */
export function expiryAfterCopied(before: Expiry & WithSnapshots, { entry, copied }: LogEntry): Expiry {
  const { keptFrom, expired } = before;
  const last = lastSnapshotEntry(before);
  const end = copied?.absent ? entry : entry - 1;
  if (!copied?.absent && (last === 0 || !isExpired(before, last))) return { keptFrom, expired };
  if (last < keptFrom) return { keptFrom: end + 1, expired };
  const [first = last + 1] = expired?.find(([from, to]) => from <= last && last <= to) ?? [];
  return { keptFrom, expired: [...(expired ?? []).filter(([from]) => from < first), [first, end]] };
}

function lastShift(copied: Copied | undefined, entry: number): [number, number] | undefined {
  return copied?.numbers?.findLast(([first]) => first <= entry);
}
