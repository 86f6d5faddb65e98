/**
 * The rules for which ref changes call for an alert, and for finding the last good snapshot before them. No I/O.
 */
import type { RefChange, Snapshot } from "../../archive/open/results.ts";
import { dropsHistory } from "../../archive/snapshots/describe-updates.ts";
import { isBranchOrTag, type RefName } from "../../git/ref-name.ts";
import { type Head, headTarget } from "../../git/refs.ts";

// A mass deletion removes `manyRefs` branches and tags, or at least `fewRefs` and half of them all.
const manyRefs = 20;
const fewRefs = 3;

/** One snapshot's changes. */
export interface SnapshotChanges {
  changes: RefChange[];
  head?: Head | null;
  /** How many branches and tags the snapshot has, after the changes. */
  branchesAndTags: number;
}

export interface LossContext {
  /** Each branch that is the default, or has been. */
  defaultBranches: ReadonlySet<RefName>;
  isShallow: boolean;
}

/** The refs whose change may have cost the source some history. */
export interface Losses {
  rewritten: RefName[];
  deletedAtOnce: RefName[];
}

/** Returns the losses of one run, whose snapshots are given newest first. */
export function lossesOfRun(run: (Snapshot & SnapshotChanges)[], context: LossContext): Losses {
  const changes = changesOfRun(run.toReversed(), context);
  const head = run.find((each) => each.head)?.head;
  return lossesOf({ changes, head, branchesAndTags: run[0]!.branchesAndTags }, context);
}

/**
 * Returns what the snapshots of one run, oldest first, add up to. A ref counts as forced if any push forced it, so
 * that a rewrite which was undone at once still shows. Of pushes that are out of order only rewrites count.
 */
function changesOfRun(snapshots: readonly Snapshot[], { defaultBranches }: LossContext): RefChange[] {
  const isGuarded = (ref: RefName): boolean => defaultBranches.has(ref) || ref.startsWith("refs/tags/");
  const sums = new Map<RefName, RefChange>();
  const [forced, deleted] = [new Map<RefName, RefChange>(), new Set<RefName>()];
  for (const { changes, outOfOrder } of snapshots) {
    for (const change of changes) {
      const { ref, kind } = change;
      if (kind === "forced" && (!outOfOrder || isGuarded(ref))) forced.set(ref, change);
      if (outOfOrder) continue;
      if (kind === "deleted") deleted.add(ref);
      sums.set(ref, { ...change, old: (sums.get(ref) ?? change).old });
    }
  }
  return [...new Map([...forced, ...sums]).values()].flatMap((sum): RefChange | [] => {
    const { ref, old, new: id } = sum;
    if (!id) return old ? sum : isGuarded(ref) ? (forced.get(ref) ?? []) : [];
    if (!old) return (isGuarded(ref) && forced.get(ref)) || { ...sum, kind: "new" };
    return { ...sum, kind: forced.has(ref) || (deleted.has(ref) && old !== id) ? "forced" : "fast-forward" };
  });
}

/** Returns the refs that a snapshot rewrote or deleted in bulk. docs/alerts.md states the rules. */
export function lossesOf(changed: SnapshotChanges, { defaultBranches, isShallow }: LossContext): Losses {
  // Only branches and tags cause alerts. Forges create and delete other refs by themselves, often by the thousand.
  const changes = changed.changes.filter(({ ref }) => isBranchOrTag(ref));
  const isTag = ({ ref }: RefChange): boolean => ref.startsWith("refs/tags/");
  // A shallow archive cannot tell a forced update from a push of more commits than its depth.
  const isCertain = (change: RefChange): boolean => !isShallow || change.kind === "deleted" || isTag(change);
  const renamed = renamedDefault(changed, defaultBranches);
  const dropped = changes.filter((change) => dropsHistory(change) && isCertain(change) && change !== renamed);

  const deleted = dropped.filter(({ kind }) => kind === "deleted");
  const isMass = deleted.length >= manyRefs || deleted.length >= Math.max(fewRefs, changed.branchesAndTags);
  const replacements = [...changes.filter(({ old }) => !old), ...dropped.filter(({ new: id }) => id)];
  const isAllReplaced = !renamed && replacements.length >= changed.branchesAndTags;
  const isRewrite = (change: RefChange): boolean =>
    defaultBranches.has(change.ref) ||
    (change.kind === "forced" ? isTag(change) || isAllReplaced : isAllReplaced && !isMass);
  return {
    rewritten: dropped.filter(isRewrite).map(({ ref }) => ref),
    deletedAtOnce: isMass ? deleted.map(({ ref }) => ref) : [],
  };
}

/** Returns the deletion of a default branch that was only renamed: HEAD names a new branch at the same commit. */
function renamedDefault(
  { changes, head }: SnapshotChanges,
  defaultBranches: ReadonlySet<RefName>,
): RefChange | undefined {
  const branch = headTarget(head);
  const created = changes.find(({ ref, old }) => ref === branch && !old);
  if (!created) return undefined;
  return changes.find(({ ref, old, new: id }) => !id && old === created.new && defaultBranches.has(ref));
}

/** How many branches and tags there were before these changes. */
export function branchesAndTagsBefore({ changes, branchesAndTags }: SnapshotChanges): number {
  return changes
    .filter(({ ref }) => isBranchOrTag(ref))
    .reduce((sum, change) => sum + Number(!change.new) - Number(!change.old), branchesAndTags);
}

/** Adds its count of branches and tags to each of consecutive snapshots, newest first, given the newest's count. */
export function withRefCounts(
  snapshots: Snapshot[],
  branchesAndTags: number,
): (Snapshot & SnapshotChanges)[] {
  return snapshots.map((snapshot) => {
    const changed = { ...snapshot, branchesAndTags };
    if (!snapshot.outOfOrder) branchesAndTags = branchesAndTagsBefore(changed);
    return changed;
  });
}

/**
 * Returns the snapshots that show the source before a loss, newest first, from those that `earlier` has before it in
 * the log. If its push was reported late, they start with the snapshot of the id that it dropped.
 */
export function snapshotsBefore<S extends Snapshot>(loss: RefChange | undefined, earlier: S[]): S[] {
  const valueIn = ({ changes }: S): RefChange["new"] | undefined =>
    changes.find(({ ref }) => ref === loss?.ref)?.new;
  const inOrder = earlier.filter(({ outOfOrder }) => !outOfOrder);
  const lastChange = inOrder.find((each) => valueIn(each) !== undefined);
  const isLate = loss && (!lastChange || valueIn(lastChange) !== loss.old);
  const start = isLate ? earlier.find((each) => valueIn(each) === loss.old) : undefined;
  return start ? [start, ...inOrder.filter(({ snapshot }) => snapshot < start.snapshot)] : inOrder;
}

/** Like `snapshotsBefore`, for the first of a run's losses that call for an alert. There are none if it has no such loss. */
export function snapshotsBeforeLosses<S extends Snapshot & SnapshotChanges>(
  run: S[],
  earlier: S[],
  context: LossContext,
): S[] {
  const { rewritten, deletedAtOnce } = lossesOfRun(run, context);
  const lost = new Set([...rewritten, ...deletedAtOnce]);
  const isLoss = (change: RefChange): boolean => lost.has(change.ref) && dropsHistory(change);
  const firstAt = run.findLastIndex(({ changes }) => changes.some(isLoss));
  return firstAt < 0
    ? []
    : snapshotsBefore(run[firstAt]!.changes.find(isLoss), [...run.slice(firstAt + 1), ...earlier]);
}

/** Returns where each run starts and ends in consecutive snapshots: it has one of a listing, and the interim ones just before. */
export function runsOf(newestFirst: readonly Snapshot[]): [start: number, end: number][] {
  const starts = newestFirst.flatMap(({ interim }, nth) => (nth === 0 || !interim ? nth : []));
  return starts.map((start, nth) => [start, starts[nth + 1] ?? newestFirst.length]);
}

export function mayHaveLosses({ changes }: Pick<Snapshot, "changes">): boolean {
  return changes.some((change) => dropsHistory(change) && isBranchOrTag(change.ref));
}

/**
 * Returns the oldest snapshot in the series of losses that ends with the loss of `refs`, or undefined if there was
 * no earlier loss. A snapshot belongs to the series if it lost one of the same refs, or lost any directly before
 * the next. A ref that then got an ordinary push counts as accepted. `earlier` is newest first.
 */
export function firstLossBefore(
  refs: RefName[],
  earlier: (Snapshot & SnapshotChanges)[],
  context: LossContext,
): number | undefined {
  const stillLost = new Set(refs);
  let first: number | undefined;
  let isConsecutive = true;
  for (const snapshot of earlier) {
    const { rewritten, deletedAtOnce } = lossesOf(snapshot, context);
    const lost = new Set([...rewritten, ...deletedAtOnce]);
    for (const { ref, old, new: id } of snapshot.changes) {
      if (old && id && !lost.has(ref) && stillLost.delete(ref)) isConsecutive = false;
    }
    isConsecutive &&= lost.size > 0;
    if (!isConsecutive && ![...lost].some((ref) => stillLost.has(ref))) continue;
    first = snapshot.snapshot;
    for (const ref of lost) stillLost.add(ref);
  }
  return first;
}
