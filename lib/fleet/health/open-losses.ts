/** Finds the rewrites and deletions among an archive's recent snapshots that have not been undone. No I/O. */
import type { RecentChanges } from "../../archive/recent-changes.ts";
import type { RefChange, Snapshot } from "../../archive/open/results.ts";
import { dropsHistory } from "../../archive/snapshots/describe-updates.ts";
import { hourMs } from "../../base/quantities.ts";
import { isBranchOrTag, type RefName } from "../../git/ref-name.ts";
import { branchesOf } from "./default-branches.ts";
import { lossesOfRun, type SnapshotChanges, snapshotsBefore, withRefCounts } from "./losses.ts";

/** Rewrites and deletions that one restore undoes. */
export interface OpenLoss {
  time: string;
  changes: RefChange[];
  pushers: string[];
  /** Whether the rules for alerts apply to any of them. */
  isSerious: boolean;
  /** The snapshot that has the refs as they were, if it is kept. */
  before?: number;
}

type Counted = Snapshot & SnapshotChanges;

/** Returns the losses, newest first. `rolledBack` is the field of that name in `status.json`. */
export function openLosses(
  { snapshots, earlier, state }: RecentChanges,
  rolledBack: readonly string[],
): OpenLoss[] {
  const all = withRefCounts([...snapshots, ...earlier], [...state.refs.keys()].filter(isBranchOrTag).length);
  const recent = all.slice(0, snapshots.length).reverse();
  const open = stillOpen(recent, rolledBack);
  const context = {
    defaultBranches: new Set(branchesOf(state.head, ...all.map(({ head }) => head))),
    isShallow: state.shallow.length > 0,
  };
  const losses = inSeries(recent, open).map((series): OpenLoss => {
    const changes = series.flatMap((snapshot) => snapshot.changes.filter((change) => open.has(change)));
    const { rewritten, deletedAtOnce } = lossesOfRun(series.toReversed(), context);
    const serious = new Set([...rewritten, ...deletedAtOnce]);
    const [before] = snapshotsBefore(
      changes[0],
      all.filter(({ snapshot }) => snapshot < series[0]!.snapshot),
    );
    return {
      time: series[0]!.time,
      changes,
      pushers: [...new Set(series.flatMap(({ pusher }) => pusher ?? []))],
      isSerious: changes.some(({ ref }) => serious.has(ref)),
      before: before && !before.expired && !before.lost ? before.snapshot : undefined,
    };
  });
  return losses.reverse();
}

/**
 * Returns the changes that lost history, less those whose ref later went back to the id that it lost, or was moved by a
 * restore. Such a move is a rollback, and no loss itself. `snapshots` are oldest first.
 */
function stillOpen(snapshots: readonly Snapshot[], rolledBack: readonly string[]): Set<RefChange> {
  const byRef = new Map<RefName, RefChange[]>();
  const [seen, rollbacks] = [new Set<string>(), new Set<string>()];
  for (const { changes, outOfOrder } of snapshots) {
    for (const change of changes.filter(({ ref }) => isBranchOrTag(ref))) {
      const ids = `${change.old} ${change.new}`;
      const move = `${change.ref} ${ids}`;
      const losses = byRef.get(change.ref) ?? [];
      const undone = rolledBack.includes(ids) ? 0 : losses.findIndex(({ old }) => old === change.new);
      // A push that is reported late can be listed twice, be it a loss or a rollback.
      if (outOfOrder && seen.has(move)) continue;
      const isRepeat = rollbacks.has(move) || losses.some(({ old, new: id }) => `${old} ${id}` === ids);
      seen.add(move);
      if (change.new && undone >= 0) {
        losses.length = undone;
        rollbacks.add(move);
      } else if (dropsHistory(change) && !isRepeat) losses.push(change);
      byRef.set(change.ref, losses);
    }
  }
  return new Set([...byRef.values()].flat());
}

/**
 * Groups the snapshots that have an open loss. Those that follow each other closely form one series, as long as each
 * changes other refs, since the snapshot before the series then has all the lost values.
 */
function inSeries(snapshots: readonly Counted[], open: ReadonlySet<RefChange>): Counted[][] {
  const all: Counted[][] = [];
  let touched = new Set<RefName>();
  let previous: Counted | undefined;
  for (const snapshot of snapshots) {
    const lost = snapshot.changes.filter((change) => open.has(change));
    const follows =
      previous &&
      !previous.outOfOrder &&
      !snapshot.outOfOrder &&
      Date.parse(snapshot.time) - Date.parse(previous.time) < hourMs &&
      !lost.some(({ ref }) => touched.has(ref));
    previous = lost.length > 0 ? snapshot : undefined;
    if (lost.length === 0) continue;
    if (!follows) {
      all.push([]);
      touched = new Set();
    }
    all.at(-1)!.push(snapshot);
    for (const { ref } of snapshot.changes) touched.add(ref);
  }
  return all;
}
