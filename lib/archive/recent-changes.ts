/** The `recentChanges` operation: reads what happened to one repository since a given time. */
import type { LogEntry } from "./log/format.ts";
import type { State } from "./log/state.ts";
import { withOpenArchive } from "./open/open-archive.ts";
import type { CommonOptions } from "./open/options.ts";
import type { Snapshot } from "./open/results.ts";
import { recentEntries } from "./snapshots/recent-entries.ts";

export interface RecentChanges {
  key: string;
  location: string;
  state: State;
  /** Newest first, each with the repository's name at the time. */
  snapshots: (Snapshot & { repository: string })[];
  /** The snapshots just before those. */
  earlier: Snapshot[];
  /** Newest first. */
  profileChanges: NonNullable<LogEntry["profile"]>[];
  /** Why these lists may lack something. Absent if every entry was read, or is one whose loss a repair recorded. */
  damage?: string;
}

/** Returns the snapshots and the changes of profile in the archive at `key`, from `since` on. */
export function recentChanges(
  key: string,
  options: CommonOptions & { since?: Date },
): Promise<RecentChanges> {
  return withOpenArchive({ key }, options, async (archive) => {
    const found: Pick<RecentChanges, "snapshots" | "earlier" | "profileChanges" | "damage"> = {
      snapshots: [],
      earlier: [],
      profileChanges: [],
    };
    const entries = recentEntries(archive, options.since, (problem) => (found.damage ??= problem));
    for await (const { entry, snapshot, isRecent } of entries) {
      if (snapshot && isRecent) found.snapshots.push({ ...snapshot, repository: entry.repository });
      else if (snapshot) found.earlier.push(snapshot);
      if (entry.profile && isRecent) found.profileChanges.push(entry.profile);
    }
    return { key, location: archive.store.location, state: archive.state, ...found };
  });
}
