/** Reads from an archive's log what its alerts need. */
import { history } from "../archive/history.ts";
import { archiveKey } from "../archive/location.ts";
import { loadState } from "../archive/manifest.ts";
import { dropsHistory } from "../archive/ref-changes.ts";
import type { ArchiveResult, Snapshot } from "../archive/results.ts";
import { messageOf } from "../base/errors.ts";
import type { Report } from "../base/events.ts";
import type { Store } from "../store/store.ts";
import { type Alert, lossAlerts } from "./alerts.ts";
import { branchOf, defaultBranchesOf } from "./default-branches.ts";
import { branchesAndTagsBefore, type Changed, counted, isBranchOrTag, lossesOf } from "./losses.ts";

/** More snapshots than the tries of one message can have made. */
const maxMissed = 10;
/** How many snapshots are searched for the last good one. */
const maxSearched = 100;

/** The alerts that a run's own snapshot calls for. Only a rewrite or a deletion costs a look at the log. */
export async function alertsOfRun(
  result: ArchiveResult & Changed,
  store: Store,
  report?: Report,
): Promise<Alert[]> {
  const { repository, snapshot, previousSnapshot: previous, head, shallow } = result;
  if (!snapshot || !previous || !mayHaveLosses(result)) return [];
  // What the run itself saw is still worth an alert.
  const orElse =
    <T>(fallback: T) =>
    (error: unknown): T => {
      report?.({
        kind: "warning",
        message: `the log cannot be read, so alerts may be incomplete: ${messageOf(error)}`,
      });
      return fallback;
    };
  const former = await defaultBranchesOf(store.at(archiveKey(repository)), snapshot).catch(orElse(undefined));
  const context = {
    defaultBranches: new Set([...(former ?? []), ...branchOf(head)]),
    isShallow: shallow > 0,
  };
  const { rewritten, deletedAtOnce } = lossesOf(result, context);
  if (rewritten.length + deletedAtOnce.length === 0) return [];

  const log = former && (await history(repository, { store, limit: maxSearched }).catch(orElse(undefined)));
  const unread: Snapshot = { snapshot: previous, time: "", expired: false, changes: [] };
  const read = log?.snapshots.filter((each) => each.snapshot <= previous) ?? [];
  const earlier = counted(read.length > 0 ? read : [unread], branchesAndTagsBefore(result));
  return lossAlerts(result, earlier, context, { repository, store: store.location });
}

/**
 * The alerts that recent snapshots with a time in this span call for. A log that cannot be read is for the
 * run itself to report.
 */
export function alertsSince(
  name: string,
  store: Store,
  sinceMs: number,
  untilMs = Infinity,
): Promise<Alert[]> {
  // Each snapshot is judged by its own time, since times need not rise.
  const isDue = (snapshot: Snapshot): boolean =>
    Date.parse(snapshot.time) >= sinceMs && Date.parse(snapshot.time) <= untilMs && mayHaveLosses(snapshot);
  return readAlerts(name, store, isDue).catch(() => []);
}

async function readAlerts(
  name: string,
  store: Store,
  isDue: (snapshot: Snapshot) => boolean,
): Promise<Alert[]> {
  if (!(await history(name, { store, limit: maxMissed })).snapshots.some(isDue)) return [];
  const prefix = store.at(archiveKey(name));
  const { entry, head, refs, shallow } = (await loadState(prefix)).state;
  const { repository, snapshots } = await history(name, { store, limit: maxSearched });
  const context = {
    defaultBranches: new Set([...(await defaultBranchesOf(prefix, entry)), ...branchOf(head)]),
    isShallow: shallow.length > 0,
  };
  const all = counted(
    snapshots.filter(({ snapshot }) => snapshot <= entry),
    [...refs.keys()].filter(isBranchOrTag).length,
  );
  return all
    .slice(0, maxMissed)
    .flatMap((snapshot, nth) =>
      isDue(snapshot)
        ? lossAlerts(snapshot, all.slice(nth + 1), context, { repository, store: store.location })
        : [],
    );
}

function mayHaveLosses({ changes }: Pick<Snapshot, "changes">): boolean {
  return changes.some((change) => dropsHistory(change) && isBranchOrTag(change.ref));
}
