/** Reads an archive's log from its end, for the commands that show it. */
import { snapshotNumberOf } from "../log/copied.ts";
import { isExpired } from "../log/expiry.ts";
import type { LogEntry } from "../log/format.ts";
import { entryKey } from "../log/keys.ts";
import { readEntries } from "../log/log.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { Snapshot } from "../open/results.ts";
import { describeSnapshot } from "./describe-snapshot.ts";

export interface RecentEntry {
  entry: LogEntry;
  /** Set if the entry is a snapshot. */
  snapshot?: Snapshot;
  /** Whether it is from `since` or later. */
  isRecent: boolean;
}

/**
 * Loads the archive, and yields its entries, newest first. It ends with the last snapshot before `since`, which is
 * what the oldest recent one changed. An entry that cannot be read gives a warning, and goes to `onDamage` unless a
 * repair has recorded its loss.
 */
export async function* recentEntries(
  archive: OpenArchive,
  since?: Date,
  onDamage?: (problem: string) => void,
): AsyncGenerator<RecentEntry> {
  const lostEnd = await archive.loadWhatIsThere();
  if (lostEnd) {
    archive.warn(`This list may lack the newest snapshots, since ${lostEnd.message}`);
    onDamage?.(lostEnd.problem);
  }
  const { state, store } = archive;
  for await (const { number, stored } of readEntries(store, state.entry, 1, -1)) {
    archive.options.signal?.throwIfAborted();
    const isLost = state.lost.snapshots.includes(number);
    if (!stored) {
      const advice = isLost
        ? ""
        : `. If so, restore --at ${snapshotNumberOf(state, number)} may still open it`;
      archive.warn(`${entryKey(number)} cannot be read, so this list may lack a snapshot${advice}`);
      if (!state.lost.entries.includes(number)) onDamage?.(`${entryKey(number)} cannot be read`);
      continue;
    }
    const { entry } = stored;
    const isRecent = !since || new Date(entry.time) >= since;
    const snapshot =
      entry.kind === "snapshot"
        ? {
            ...describeSnapshot(snapshotNumberOf(state, number), entry.time, entry),
            expired: isExpired(state, number),
            ...(isLost && { lost: true as const }),
          }
        : undefined;
    yield { entry, snapshot, isRecent };
    // Where a clock was wrong, an earlier entry may have a later time.
    if (snapshot && !isRecent && !entry.timeFell && !entry.outOfOrder) return;
  }
}
