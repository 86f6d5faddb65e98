/**
 * Finds the rewrites and mass deletions to alert on, for one run or for a span of time. It reads the archive's log;
 * losses.ts has the rules, and alerts.ts the wording.
 */
import { history } from "../../archive/history.ts";
import { entryKey } from "../../archive/log/keys.ts";
import { type ArchiveName, parentOfMetadata } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { findArchive } from "../../archive/log/names.ts";
import type { ArchiveResult, Snapshot } from "../../archive/open/results.ts";
import { messageOf } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { secondMs } from "../../base/quantities.ts";
import { isBranchOrTag } from "../../git/ref-name.ts";
import type { Store } from "../../store/store.ts";
import type { Alert } from "../messages/results.ts";
import { lossAlerts } from "./alerts.ts";
import { branchesOf, defaultBranchesOf } from "./default-branches.ts";
import {
  branchesAndTagsBefore,
  type SnapshotChanges,
  withRefCounts,
  lossesOfRun,
  mayHaveLosses,
  runsOf,
} from "./losses.ts";

/** How far back to look for alerts when a job is retried. It takes pushes for its tries to make more than the few. */
const [fewRecentSnapshots, maxRecentSnapshots] = [10, 2000];
/** How many snapshots are searched for the last good one. */
const maxSearchedSnapshots = 100;
/** S3 gives a file's time in whole seconds. */
const storeTickMs = secondMs;

interface TimeSpan {
  sinceMs: number;
  untilMs: number;
}

/**
 * Returns the alerts for the snapshots that a run made. The log is read only after a forced update or a deletion.
 */
export async function alertsOfRun(
  result: ArchiveResult & SnapshotChanges,
  store: Store,
  key: string,
  report?: Report,
): Promise<Alert[]> {
  const { repository, snapshot, previousSnapshot: previous, head, shallow, changes, dropped } = result;
  const own = snapshot && previous ? [{ snapshot, time: "", expired: false, changes, dropped }] : [];
  const made: Snapshot[] = result.snapshots?.toReversed() ?? own;
  if (!made.some(mayHaveLosses)) return [];
  const run = withRefCounts(made.with(0, { ...made[0]!, head: head ?? undefined }), result.branchesAndTags);
  const oldest = run.at(-1)!;
  // If the log cannot be read, the changes that the run itself saw still get their alert.
  const warnAndUse =
    <T>(fallback: T) =>
    (error: unknown): T => {
      report?.({
        kind: "warning",
        message: `the log cannot be read, so alerts may be incomplete: ${messageOf(error)}`,
      });
      return fallback;
    };
  const former = await defaultBranchesOf(store.at(key), run[0]!.snapshot).catch(warnAndUse(undefined));
  const context = {
    defaultBranches: new Set([...(former ?? []), ...branchesOf(head)]),
    isShallow: shallow > 0,
  };
  const { rewritten, deletedAtOnce } = lossesOfRun(run, context);
  if (rewritten.length + deletedAtOnce.length === 0) return [];

  const log =
    former &&
    (await history({ key }, { store, limit: maxSearchedSnapshots + run.length - 1 }).catch(
      warnAndUse(undefined),
    ));
  const unread: Snapshot[] = previous ? [{ snapshot: previous, time: "", expired: false, changes: [] }] : [];
  const read = log?.snapshots.filter((each) => each.snapshot < oldest.snapshot) ?? [];
  const earlier = withRefCounts(read.length > 0 ? read : unread, branchesAndTagsBefore(oldest));
  return lossAlerts(run, earlier, context, { repository, store: store.location });
}

/**
 * Returns the alerts for recent snapshots that were written between the two times. It covers runs that failed or
 * were killed after their commit. If the log cannot be read it returns none, since a run reports that itself.
 */
export function alertsSince(
  name: ArchiveName,
  store: Store,
  sinceMs: number,
  untilMs = Infinity,
): Promise<Alert[]> {
  return readAlerts(name, store, { sinceMs, untilMs }).catch(() => []);
}

/** Like `alertsSince`, but throws if the log cannot be read. */
export async function readAlerts(named: ArchiveName, store: Store, span: TimeSpan): Promise<Alert[]> {
  const name = { key: await findArchive(store, named) };
  // The branch of a metadata archive is packvault's own, and no push changes it.
  if (parentOfMetadata(name.key) !== undefined) return [];
  const archiveStore = store.at(name.key);
  const due = new Set<number>();
  let { snapshots: recent } = await history(name, { store, limit: fewRecentSnapshots });
  while (recent.length < maxRecentSnapshots && Date.parse(recent.at(-1)?.time ?? "") >= span.sinceMs) {
    const { snapshots: more } = await history(name, { store, limit: 4 * recent.length });
    if (more.length === recent.length) break;
    recent = more;
  }
  // Every recent snapshot is tested, since a later snapshot may have an earlier time.
  for (const each of recent) {
    if (mayHaveLosses(each) && (await isWrittenIn(span, each, archiveStore))) due.add(each.snapshot);
  }
  if (due.size === 0) return [];
  const { entry, head, refs, shallow } = (await loadState(archiveStore)).state;
  const limit = maxSearchedSnapshots + Math.max(0, recent.length - fewRecentSnapshots);
  const { repository, snapshots } = await history(name, { store, limit });
  const context = {
    defaultBranches: new Set([...(await defaultBranchesOf(archiveStore, entry)), ...branchesOf(head)]),
    isShallow: shallow.length > 0,
  };
  const all = withRefCounts(
    snapshots.filter(({ snapshot }) => snapshot <= entry),
    [...refs.keys()].filter(isBranchOrTag).length,
  );
  return runsOf(all).flatMap(([start, end]) => {
    const run = all.slice(start, end);
    if (!run.some(({ snapshot }) => due.has(snapshot))) return [];
    return lossAlerts(run, all.slice(end), context, { repository, store: store.location });
  });
}

/**
 * Whether a snapshot was written in the span, by its writer's clock or, where the two disagree, by the store's. The
 * log alone cannot reveal a slow clock whose time is still later than that of the log entry before.
 */
async function isWrittenIn(
  { sinceMs, untilMs }: TimeSpan,
  { snapshot, time }: Snapshot,
  archiveStore: Store,
): Promise<boolean> {
  const recordedMs = Date.parse(time);
  if (sinceMs <= recordedMs && recordedMs <= untilMs) return true;
  const storedMs = (await archiveStore.stat(entryKey(snapshot)))?.modified.getTime() ?? recordedMs;
  if (Math.abs(storedMs - recordedMs) < storeTickMs) return false;
  return sinceMs < storedMs + storeTickMs && storedMs <= untilMs;
}
