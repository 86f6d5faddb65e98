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
import { heldMetadataSnapshots } from "./metadata-holds.ts";

/** How long a hold lasts. The hour is for the time from a snapshot to its alert. */
export const holdMs = 30 * dayMs + hourMs;
/** How many snapshots before a run are searched for the one to hold, as they are for an alert. */
const maxSearchedSnapshots = 100;

/** Returns the log entries of the last snapshots before the rewrites and mass deletions of the last `holdMs`. */
export async function heldSnapshots(archive: OpenArchive, isDryRun = false): Promise<Set<number>> {
  if (archive.isMetadata) return heldMetadataSnapshots(archive, holdMs);
  const { store, state } = archive;
  const { snapshots, recent, afterShallow } = await readRecent(archive);
  const held = new Set<number>();
  if (!snapshots.slice(0, recent).some(mayHaveLosses)) return held;
  const former = await defaultBranchesOf(store, state.entry, { saves: !isDryRun });
  const defaultBranches = new Set([...former, ...branchesOf(state.head)]);
  const all = withRefCounts(snapshots, [...state.refs.keys()].filter(isBranchOrTag).length);
  for (const [start, end] of runsOf(all).filter(([first]) => first < recent)) {
    const earlier = all.slice(end, end + maxSearchedSnapshots);
    // What counts is whether the archive was shallow before the run, since an attacker can make it so afterwards.
    const context = { defaultBranches, isShallow: afterShallow.has(all[end - 1]!.snapshot) };
    const before = snapshotsBeforeLosses(all.slice(start, end), earlier, context);
    const last = before.find(({ snapshot }) => !state.lost.snapshots.includes(snapshot));
    if (last) held.add(last.snapshot);
  }
  return held;
}

interface RecentSnapshots {
  /** Newest first. The first `recent` can still hold one, and the rest are to be searched. */
  snapshots: Snapshot[];
  recent: number;
  /** The numbers of those before which the archive had shallow commits. */
  afterShallow: Set<number>;
}

async function readRecent(archive: OpenArchive): Promise<RecentSnapshots> {
  const { store, state, budget, now } = archive;
  const times = await correctedTimes(archive);
  const snapshots: Snapshot[] = [];
  const afterShallow = new Set<number>();
  let [recent, shallowCommits] = [0, state.shallow.length];
  for await (const reading of readEntries(store, state.entry, state.keptFrom, -1)) {
    budget.require();
    const { number, stored } = reading;
    if (!stored && !state.lost.entries.includes(number)) throw reading.error;
    const { added = [], removed = [] } = stored?.entry.shallow ?? {};
    shallowCommits += removed.length - added.length;
    if (stored && stored.entry.kind !== "snapshot") continue;
    if (shallowCommits > 0) afterShallow.add(number);
    // A lost entry may have been the snapshot to hold.
    const time = times.get(number) ?? stored?.entry.time ?? "";
    snapshots.push(describeSnapshot(number, time, stored?.entry ?? { kind: "snapshot" }));
    if (Date.parse(time) > now().getTime() - holdMs) recent = snapshots.length;
    else if (snapshots.length > recent + maxSearchedSnapshots && !stored?.entry.interim) break;
  }
  return { snapshots, recent, afterShallow };
}
