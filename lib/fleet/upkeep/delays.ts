/** Measures how far upkeep has fallen behind, for the metrics `LapAge` and `ReplicaLag`. */
import { requireEntry } from "../../archive/log/log.ts";
import { mapParallel } from "../../base/parallel.ts";
import { dayMs, secondMs } from "../../base/quantities.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { parallelStatusReads } from "../discovery/stored-statuses.ts";
import { firstUncopiedEntry, pastMs } from "./due.ts";
import type { ListedArchive } from "./each-archive.ts";

/**
 * Returns the age of the oldest verification, in seconds. An archive without one counts from its first log entry. What
 * `verifyEvery` has beyond a week is taken off, so that one alarm threshold suits every setting.
 */
export async function oldestVerificationSeconds(
  store: Store,
  archives: readonly ListedArchive[],
  { verifyEveryMs }: Settings,
): Promise<number> {
  const ageMs = await oldestMs(archives, async ({ key, status }) => {
    const last = status?.lastVerification;
    return last && !last.quick ? pastMs(last.at) || undefined : entryMs(store.at(key), 1);
  });
  return Math.round(Math.max(0, ageMs - Math.max(0, verifyEveryMs - 7 * dayMs)) / secondMs);
}

/** Returns the age of the oldest log entry that the replica lacks, or no metric if there is no replica. */
export async function replicaLag(
  store: Store,
  archives: readonly ListedArchive[],
  settings: Settings,
): Promise<{ ReplicaLag?: number }> {
  if (!settings.replica.location) return {};
  const ageMs = await oldestMs(archives, async ({ key, status }) => {
    const entry = firstUncopiedEntry(status, settings);
    return entry && entryMs(store.at(key), entry);
  });
  return { ReplicaLag: Math.round(ageMs / secondMs) };
}

async function oldestMs(
  archives: readonly ListedArchive[],
  timeOf: (archive: ListedArchive) => Promise<number | undefined>,
): Promise<number> {
  const stored = archives.filter(({ status }) => status?.summary);
  const times = await mapParallel(stored, parallelStatusReads, timeOf);
  return times.reduce<number>((ageMs, ms) => (ms ? Math.max(ageMs, Date.now() - ms) : ageMs), 0);
}

/** An entry that cannot be read is left out, since the archive's own upkeep reports that. */
function entryMs(archive: Store, number: number): Promise<number | undefined> {
  return requireEntry(archive, number).then(
    ({ entry }) => Date.parse(entry.time),
    () => undefined,
  );
}
