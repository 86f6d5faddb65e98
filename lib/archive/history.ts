/** The `history` operation, behind `packvault log`: lists an archive's snapshots. */
import { matchesRef } from "../git/refspec.ts";
import { ignoreDamage } from "./log/document.ts";
import { archiveKey, type ArchiveName, isGivenByKey } from "./log/location.ts";
import { readHolders } from "./log/names.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { LogOptions } from "./open/options.ts";
import type { LogResult, Snapshot } from "./open/results.ts";
import { recentEntries } from "./snapshots/recent-entries.ts";

/** Lists an archive's snapshots, newest first, each with the refs that it changed. */
export function history(name: ArchiveName, options: LogOptions): Promise<LogResult> {
  const { ref, limit = Infinity, since } = options;
  return withOpenArchive(name, options, async (archive) => {
    const snapshots: Snapshot[] = [];
    for await (const { entry, snapshot, isRecent } of recentEntries(archive, since)) {
      if (snapshots.length >= limit) break;
      if (!snapshot || !isRecent) continue;
      const shown = ref === undefined ? snapshot : narrowedTo(ref, snapshot);
      const isMatch = shown.changes.length > 0 || shown.unservedPushes || (ref === "HEAD" && entry.head);
      if (ref === undefined || isMatch) snapshots.push(shown);
    }
    const earlierArchives = await earlierHolders(archive, name);
    return { ...archive.located, snapshots, ...(earlierArchives.length > 0 && { earlierArchives }) };
  });
}

/** Returns the locations of the other archives whose repositories have had this name. */
async function earlierHolders(
  { key, options: { store } }: OpenArchive,
  name: ArchiveName,
): Promise<string[]> {
  if (isGivenByKey(name)) return [];
  const holders = (await readHolders(store, archiveKey(name)).catch(ignoreDamage)) ?? [];
  const others = new Set(holders.map(({ archive }) => archive).filter((other) => other !== key));
  return [...others].map((other) => store.at(other).location);
}

/** Returns a snapshot with only what it says of the refs that match `pattern`. */
function narrowedTo(
  pattern: string,
  { changes, dropped = [], unservedPushes = [], ...rest }: Snapshot,
): Snapshot {
  const isMatch = ({ ref }: { ref: string }): boolean => matchesRef(ref, pattern);
  return {
    ...rest,
    changes: changes.filter(isMatch),
    ...(dropped.some(isMatch) && { dropped: dropped.filter(isMatch) }),
    ...(unservedPushes.some(isMatch) && { unservedPushes: unservedPushes.filter(isMatch) }),
  };
}
