/**
 * Finds the snapshots of a metadata archive that automatic retention must keep, because many files were removed after
 * them. Otherwise a flood of comments could age out the state before a mass deletion.
 */
import { isExpired } from "../../archive/log/expiry.ts";
import { readEntries } from "../../archive/log/log.ts";
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import { correctedTimes } from "../../archive/snapshots/times.ts";
import { hourMs } from "../../base/quantities.ts";

/** A mass deletion removes this many files. With webhooks it takes many snapshots, so those less than an hour apart add up. */
const [manyFiles, maxPauseMs] = [10, hourMs];

interface LoggedSnapshot {
  number: number;
  timeMs: number;
  removedFiles: number;
}

/** Returns the log entries of the last snapshots before the mass deletions of the last `holdMs`. */
export async function heldMetadataSnapshots(archive: OpenArchive, holdMs: number): Promise<Set<number>> {
  const { state } = archive;
  const snapshots = await recentSnapshots(archive, archive.now().getTime() - holdMs);
  const held = new Set<number>();
  // If a purge has expired that snapshot, or damage has cost it, the history of the next whole one has its files.
  const holdBefore = (nth: number): void => {
    const isKept = ({ number }: LoggedSnapshot): boolean =>
      !isExpired(state, number) && !state.lost.snapshots.includes(number);
    const kept = snapshots.slice(Math.max(0, nth - 1)).find(isKept);
    if (kept) held.add(kept.number);
  };
  let series = { first: 0, files: 0, lastMs: -Infinity };
  snapshots.forEach(({ timeMs, removedFiles }, nth) => {
    if (removedFiles === 0) return;
    if (timeMs - series.lastMs > maxPauseMs) series = { first: nth, files: 0, lastMs: timeMs };
    series = { first: series.first, files: series.files + removedFiles, lastMs: timeMs };
    if (series.files >= manyFiles) holdBefore(series.first);
    if (removedFiles >= manyFiles) holdBefore(nth);
  });
  return held;
}

/** Returns the snapshots after `sinceMs`, oldest first, and before them one more whose own removals do not count. */
async function recentSnapshots(archive: OpenArchive, sinceMs: number): Promise<LoggedSnapshot[]> {
  const { store, state, budget } = archive;
  const times = await correctedTimes(archive);
  const snapshots: LoggedSnapshot[] = [];
  for await (const reading of readEntries(store, state.entry, 1, -1)) {
    budget.require();
    const { number, stored } = reading;
    if (!stored && !isExpired(state, number) && !state.lost.entries.includes(number)) throw reading.error;
    if (stored?.entry.kind !== "snapshot") continue;
    const timeMs = Date.parse(times.get(number) ?? stored.entry.time);
    snapshots.push({ number, timeMs, removedFiles: timeMs > sinceMs ? (stored.entry.removedFiles ?? 0) : 0 });
    if (timeMs <= sinceMs) break;
  }
  return snapshots.reverse();
}
