/** Builds the result that `archive` returns. */
import { count } from "../../base/text.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { Repository } from "../../remote/repository.ts";
import { latestSnapshotNumber } from "../log/copied.ts";
import type { Change, RefUpdate } from "../log/format.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { ArchiveResult, LfsGap, Snapshot } from "../open/results.ts";
import type { RunCounters } from "../open/run-counters.ts";
import { gapsOf, progressOf } from "../open/status.ts";
import { describeDropped, describeSnapshot } from "../snapshots/describe-snapshot.ts";
import { describeUpdates } from "../snapshots/describe-updates.ts";

/** The snapshots that one run has committed. */
export class CommittedSnapshots {
  /** Oldest first. */
  readonly snapshots: Snapshot[] = [];
  /** The state before the first of them. */
  before: State | undefined;
  /** The state after the last that is of a listing. */
  after: State | undefined;
  /** How the refs differ between those two states. */
  net: Pick<Change, "refs" | "dropped"> = {};
  hasPushes = false;

  /** Notes a snapshot that took the archive from `before` to `after`. */
  add(change: Change, before: State, after: State): void {
    this.snapshots.push(describeSnapshot(after.entry, after.time!, change));
    this.before ??= before;
    this.hasPushes ||= Boolean(change.push ?? change.interim ?? change.unserved ?? before.interim);
  }

  /** Notes how the snapshot of a listing differs from the latest one before it. */
  addListing({ refs = {}, dropped }: Change, after: State): void {
    const earlier = this.net.refs ?? {};
    const updates = Object.entries(refs).map(([name, update]): [RefName, RefUpdate] => {
      const first = earlier[name];
      return [name, first ? { ...update, old: first.old, forced: first.forced ?? update.forced } : update];
    });
    this.net = {
      refs: { ...earlier, ...Object.fromEntries(updates) },
      dropped: { ...this.net.dropped, ...dropped },
    };
    this.after = after;
  }
}

interface RunFacts {
  /** The state that the source's refs were compared with. */
  compared: State;
  counters: RunCounters;
  committed?: CommittedSnapshots;
  /** Why this run could not get each LFS object. The log keeps only the first reason that any run met. */
  lfsGaps?: LfsGap[];
}

/** Describes the run and the archive as it left it. Also warns if the source is shallow. */
export function resultOf(
  archive: OpenArchive,
  repository: Repository,
  { compared, counters, committed, lfsGaps = [] }: RunFacts,
): Omit<ArchiveResult, "status"> {
  const { state } = archive;
  const { received } = counters;
  // Describe the run's own snapshot, even if the state has since moved on to a later one of another run.
  const described = committed?.after ?? state;
  const unservedPushes = committed?.snapshots.flatMap((snapshot) => snapshot.unservedPushes ?? []) ?? [];
  const lfsGapOf = new Map(lfsGaps.map((gap) => [gap.oid, gap]));
  if (state.shallowSource.length > 0) {
    archive.warn(
      `The source is shallow: the history before ${count(state.shallowSource.length, "commit")} is not archived`,
    );
  }
  return {
    snapshot: latestSnapshotNumber(described) ?? null,
    previousSnapshot: latestSnapshotNumber(committed?.before ?? compared) ?? null,
    repository: repository.url,
    location: archive.store.location,
    head: described.head,
    refs: described.refs.size,
    changes: describeUpdates(committed?.net.refs),
    ...describeDropped(committed?.net.dropped),
    ...(committed?.hasPushes && { snapshots: committed.snapshots }),
    ...(unservedPushes.length > 0 && { unservedPushes }),
    received,
    selfContained: received.packs > 0 && (!counters.needsArchived || compared.packs.length === 0),
    shallow: described.shallow.length,
    gaps: gapsOf(state).map((gap) => (gap.kind === "lfs" && lfsGapOf.get(gap.oid)) || gap),
    unarchivedSubmodules: [],
    progress: progressOf(state),
    warnings: archive.warnings,
  };
}
