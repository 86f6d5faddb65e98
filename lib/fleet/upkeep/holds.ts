/**
 * Finds the snapshots that automatic retention must keep because an alert followed them. Otherwise a flood of pushes
 * could age out the state before an attack. They are worked out from the log, so no lost alert or status can release one.
 */
import { readEntries } from "../../archive/log/log.ts";
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import type { Snapshot } from "../../archive/open/results.ts";
import { describeSnapshot } from "../../archive/snapshots/describe-snapshot.ts";
import { correctedTimes } from "../../archive/snapshots/times.ts";
import { dayMs, hourMs } from "../../base/quantities.ts";
import { isBranchOrTag } from "../../git/ref-name.ts";
import { branchesOf, defaultBranchesOf } from "../health/default-branches.ts";
import { mayHaveLosses, runsOf, snapshotsBeforeLosses, withRefCounts } from "../health/losses.ts";

/** How long a hold lasts. The hour is for the time from a snapshot to its alert. */
export const holdMs = 30 * dayMs + hourMs;
/** How many snapshots before a run are searched for the one to hold, as they are for an alert. */
const maxSearchedSnapshots = 100;

/** Returns the log entries of the last snapshots before the rewrites and mass deletions of the last `holdMs`. */
export async function heldSnapshots(archive: OpenArchive): Promise<Set<number>> {
  const { store, state } = archive;
  const { snapshots, recent } = await readRecent(archive);
  const held = new Set<number>();
  if (!snapshots.slice(0, recent).some(mayHaveLosses)) return held;
  const context = {
    defaultBranches: new Set([...(await defaultBranchesOf(store, state.entry)), ...branchesOf(state.head)]),
    isShallow: state.shallow.length > 0,
  };
  const all = withRefCounts(snapshots, [...state.refs.keys()].filter(isBranchOrTag).length);
  for (const [start, end] of runsOf(all).filter(([first]) => first < recent)) {
    const earlier = all.slice(end, end + maxSearchedSnapshots);
    const before = snapshotsBeforeLosses(all.slice(start, end), earlier, context);
    const last = before.find(({ snapshot }) => !state.lost.snapshots.includes(snapshot));
    if (last) held.add(last.snapshot);
  }
  return held;
}

/** Returns the snapshots from the latest down, of which the first `recent` can still hold one. The rest are to search. */
async function readRecent(archive: OpenArchive): Promise<{ snapshots: Snapshot[]; recent: number }> {
  const { store, state, budget, now } = archive;
  const times = await correctedTimes(archive);
  const snapshots: Snapshot[] = [];
  let recent = 0;
  for await (const reading of readEntries(store, state.entry, state.keptFrom, -1)) {
    budget.require();
    const { number, stored } = reading;
    if (!stored && !state.lost.entries.includes(number)) throw reading.error;
    if (stored && stored.entry.kind !== "snapshot") continue;
    // A lost entry may have been the snapshot to hold.
    const time = times.get(number) ?? stored?.entry.time ?? "";
    snapshots.push(describeSnapshot(number, time, stored?.entry ?? { kind: "snapshot" }));
    if (Date.parse(time) > now().getTime() - holdMs) recent = snapshots.length;
    else if (snapshots.length > recent + maxSearchedSnapshots && !stored?.entry.interim) break;
  }
  return { snapshots, recent };
}
