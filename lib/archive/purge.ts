/** The `purge` operation: removes one object from an archive, and expires only the snapshots that reach it. */
import { PackvaultError } from "../base/errors.ts";
import { mapParallel } from "../base/parallel.ts";
import { printable } from "../base/text.ts";
import { isOid, type Oid } from "../git/object-id.ts";
import type { RefName } from "../git/ref-name.ts";
import type { GraphWalk } from "../pack/graph/link-graph.ts";
import { snapshotNumberOf } from "./log/copied.ts";
import type { ArchiveName } from "./log/location.ts";
import { isInDoubt, snapshotsInDoubt, type State } from "./log/state.ts";
import { StatusFile } from "./log/status-file.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { SweepOptions } from "./open/options.ts";
import type { PurgeResult, RemainingCopy, SweepResult } from "./open/results.ts";
import { saveStatus } from "./open/status.ts";
import { deleteUnfinishedFiles, PackGraph } from "./packs/pack-graph.ts";
import { liveFilesWith, otherFilesWith } from "./prune/copies.ts";
import { expire, noneDropped } from "./prune/expire.ts";
import { findHolders, type Holders, idsStandingFor } from "./prune/holders.ts";
import { planKeeping } from "./prune/plan.ts";
import { emptySweep, sweepArchive } from "./sweep.ts";

type Removal = Omit<
  PurgeResult,
  "repository" | "location" | "object" | "dryRun" | "swept" | "copies" | "replica"
>;

export interface PurgeOptions extends SweepOptions {
  /** Also expires the snapshots that are lost or inferred. Without it, a purge fails if any is kept. */
  force?: boolean;
}

const nothing: Omit<Removal, "status"> = { refs: [], expired: [], alsoLost: [], ...noneDropped };

/** Returns an object's id in the form that `purge` takes, or throws `usage`. */
export function parseObjectId(text: string): Oid {
  const id = text
    .trim()
    .toLowerCase()
    .replace(/^sha256:/, "");
  if (isOid(id)) return id;
  // The text is not shown, since it may be the secret itself.
  throw new PackvaultError("usage", "a purge needs an object's whole id, of 40 or 64 hex digits", {
    remedy: "git rev-parse <commit>:<path> gives a file's, and git lfs ls-files --long an LFS object's.",
  });
}

/** Purges a git object or an LFS object, and sweeps. If the latest snapshot reaches it, nothing changes. */
export function purge(name: ArchiveName, id: Oid, options: PurgeOptions): Promise<PurgeResult> {
  const isDryRun = options.dryRun ?? false;
  return withOpenArchive(name, options, async (archive) => {
    await archive.loadExisting();
    const entryBefore = archive.state.entry;
    const [live, other] = [await liveFilesWith(archive, id), await otherFilesWith(archive, id)];
    const replica = (await new StatusFile(archive.store).read()).replica?.location;
    const about = { ...archive.located, object: id, dryRun: isDryRun, replica };
    const removal: Removal =
      live.length > 0 || (other.length > 0 && isInDoubt(archive.state))
        ? await archive.retrying(() => remove(archive, id, options))
        : { status: other.length > 0 ? "purged" : "absent", ...nothing };
    if (removal.status !== "purged") return { ...about, ...removal, swept: emptySweep(), copies: [] };

    if (!isDryRun) await deleteUnfinishedFiles(archive);
    const swept = await sweepArchive(archive, { isDryRun });
    if (!isDryRun && archive.state.entry !== entryBefore) {
      await archive.publish();
      await saveStatus(archive);
    }
    const before = [...live, ...other];
    const left = isDryRun ? before : await otherFilesWith(archive, id);
    const copies = await mapParallel([...new Set([...before, ...left])].sort(), 8, async (key) => {
      const isDue =
        isDryRun && (swept.deleted.includes(key) || (live.includes(key) && archive.graceMs === 0));
      return copyAt(archive, key, swept, { isThere: left.includes(key), isDue });
    });
    return { ...about, ...removal, swept, copies };
  });
}

/** Expires the snapshots that reach the object, and drops it with whatever else only they reached. */
async function remove(
  archive: OpenArchive,
  id: Oid,
  { dryRun: isDryRun = false, force }: PurgeOptions,
): Promise<Removal> {
  const { state } = archive;
  const inDoubt = snapshotsInDoubt(state);
  if (inDoubt.length > 0 && (!force || inDoubt.includes(state.snapshot?.number ?? 0)))
    throw inDoubtError(state);
  const graph = new PackGraph(archive);
  await graph.addIntact(state.packs);
  const holders = await findHolders(archive, graph.objects, idsStandingFor(graph.objects, id));
  if (holders.latestRefs.length > 0) return { status: "refused", ...nothing, refs: holders.latestRefs };

  const numbers = [...new Set([...holders.numbers, ...inDoubt])].sort((a, b) => b - a);
  const plan = planKeeping(
    state,
    numbers,
    (number) => !holders.reaching.has(number) && !inDoubt.includes(number),
  );
  let alsoLost: Removal["alsoLost"] = [];
  const inspect = (reachable: GraphWalk): void => {
    if (idsStandingFor(graph.objects, id).some((each) => reachable.includes(each))) throw pushedAgain();
    alsoLost = lostTips(holders, reachable).map((tip) => ({
      ...tip,
      snapshot: snapshotNumberOf(state, tip.snapshot),
    }));
  };
  const dropped = await expire(archive, plan, { isDryRun, rewrites: "all", graph, inspect });
  const expired = plan.expired.toReversed().map((number) => snapshotNumberOf(state, number));
  return { status: "purged", refs: holders.refs, expired, alsoLost, ...dropped };
}

/** Makes the purge start again, which then names the refs. */
function pushedAgain(): PackvaultError {
  return new PackvaultError("conflict", "a push brought the object back", {
    remedy: "Remove it at the source first.",
  });
}

/** Nothing can be dropped beside a lost or inferred snapshot, and it is unknown whether one reaches the object. */
function inDoubtError(state: State): PackvaultError {
  const numbers = snapshotsInDoubt(state).map((number) => snapshotNumberOf(state, number));
  const problem = `it is unknown what the snapshots that damage has touched (${printable(numbers.join(", "), 200)}) reach`;
  return new PackvaultError("damaged", problem, {
    remedy:
      "Run packvault repair and packvault archive. If that does not save them, --force expires them too.",
  });
}

/** Returns, for each ref, the last of its tips that goes although it does not reach the object. */
function lostTips({ otherTips }: Holders, reachable: GraphWalk): Holders["otherTips"] {
  const byRef = new Map<RefName, Holders["otherTips"][number]>();
  for (const tip of otherTips)
    if (!byRef.has(tip.ref) && !reachable.includes(tip.id)) byRef.set(tip.ref, tip);
  return [...byRef.values()];
}

/** Says what has become of a file that held the object. In a dry run, one that `isDue` would be deleted. */
async function copyAt(
  { store }: OpenArchive,
  key: string,
  { unaccounted }: SweepResult,
  { isThere, isDue }: { isThere: boolean; isDue: boolean },
): Promise<RemainingCopy> {
  if (!isThere) return { key, state: "deleted" };
  if (await store.isLocked?.(key)) return { key, state: "locked" };
  return { key, state: isDue ? "deleted" : unaccounted.includes(key) ? "unaccounted" : "waiting" };
}
