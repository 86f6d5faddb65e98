/** The `purge` operation: removes one object from an archive, and expires only the snapshots that reach it. */
import { hasCode, PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { isOid, type Oid } from "../git/object-id.ts";
import type { GraphWalk } from "../pack/graph/link-graph.ts";
import { isFollowing, snapshotNumberOf } from "./log/copied.ts";
import type { ArchiveName } from "./log/location.ts";
import { isInDoubt, snapshotsInDoubt } from "./log/state.ts";
import { StatusFile } from "./log/status-file.ts";
import { mayRewriteHistory } from "./metadata/history.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { SweepOptions } from "./open/options.ts";
import type { PurgeResult } from "./open/results.ts";
import { saveStatus } from "./open/status.ts";
import { deleteUnfinishedFiles, PackGraph } from "./packs/pack-graph.ts";
import { describeCopies, filesWith, type FilesWith } from "./prune/copies.ts";
import { commitNext, expire, noneDropped } from "./prune/expire.ts";
import { findHolders, idsStandingFor, lostTips } from "./prune/holders.ts";
import { historyWithout, latestPathsOf } from "./prune/metadata-history.ts";
import { planKeeping } from "./prune/plan.ts";
import { emptySweep, sweepArchive } from "./sweep.ts";

/** What a purge does to the log. `ids` stand for the object, and `files` held one of them. */
type Removal = Omit<
  PurgeResult,
  "repository" | "location" | "object" | "dryRun" | "swept" | "copies" | "replica"
> & {
  ids?: Oid[];
  files?: FilesWith;
};

export interface PurgeOptions extends SweepOptions {
  /** Also expires the snapshots that are lost or inferred. Without it, a purge fails if any is kept. */
  force?: boolean;
}

const nothing = { refs: [], expired: [], alsoLost: [], ...noneDropped };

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

/**
 * Purges a git object or an LFS object, and sweeps. If the latest snapshot reaches it, nothing changes, unless that is
 * only through the history of a metadata archive, which is rewritten.
 */
export function purge(name: ArchiveName, id: Oid, options: PurgeOptions): Promise<PurgeResult> {
  const isDryRun = options.dryRun ?? false;
  return withOpenArchive(name, options, async (archive) => {
    const status = await new StatusFile(archive.store).read();
    const about = { object: id, dryRun: isDryRun, replica: status.replica?.location };
    const unlogged = await archive
      .loadExisting()
      .catch((error: unknown) => filesWithoutLog(archive, id, error));
    if (unlogged) {
      const copies = unlogged.map((key) => ({ key, state: "unaccounted" as const }));
      const located = { ...archive.located, repository: status.repository || archive.key };
      return { ...located, ...about, status: "purged", ...nothing, swept: emptySweep(), copies };
    }

    const entryBefore = archive.state.entry;
    const found = await filesWith(archive, [id]);
    const {
      files = found,
      ids = [id],
      ...removal
    }: Removal = found.live.length > 0 || (found.other.length > 0 && isInDoubt(archive.state))
      ? await archive.retrying(() => remove(archive, id, options))
      : { status: found.other.length > 0 ? "purged" : "absent", ...nothing };
    const result = { ...archive.located, ...about, ...removal };
    if (removal.status !== "purged") return { ...result, swept: emptySweep(), copies: [] };

    if (!isDryRun) await deleteUnfinishedFiles(archive);
    const swept = await sweepArchive(archive, { isDryRun });
    if (!isDryRun && archive.state.entry !== entryBefore) {
      await archive.publish();
      await saveStatus(archive);
    }
    const left = isDryRun ? undefined : (await filesWith(archive, ids)).other;
    return { ...result, swept, copies: await describeCopies(archive, files, left, swept) };
  });
}

/** A first run may have stored a pack and no log entry. Returns those that hold the object, or else throws `error`. */
async function filesWithoutLog(archive: OpenArchive, id: Oid, error: unknown): Promise<string[]> {
  if (!hasCode(error, "not-found")) throw error;
  archive.identifyAs({ repository: "", objectFormat: isOid(id, "sha256") ? "sha256" : "sha1" });
  const { other } = await filesWith(archive, [id]);
  if (other.length === 0) throw error;
  return other;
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
    throw inDoubtError(archive);
  const graph = new PackGraph(archive);
  await graph.addIntact(state.packs);
  const ids = idsStandingFor(graph.objects, id);
  const holders = await findHolders(archive, graph.objects, ids);
  const isInLatest = holders.latestRefs.length > 0;
  const paths = isInLatest && archive.isMetadata ? await latestPathsOf(archive, graph, ids) : [];
  if (isInLatest && (paths.length > 0 || !mayRewriteHistory(archive)))
    return {
      status: "refused",
      ...nothing,
      refs: holders.latestRefs,
      ...(paths.length > 0 && { paths }),
      ...(isFollowing(state) && { isCopy: true }),
    };

  const files = await filesWith(archive, ids);
  const expiring = new Set([...holders.reaching, ...inDoubt]);
  const next =
    expiring.size > 0 && mayRewriteHistory(archive)
      ? await historyWithout(archive, graph, ids, expiring)
      : undefined;
  const numbers = [...new Set([...(next ? [state.entry + 1] : []), ...holders.numbers, ...inDoubt])].sort(
    (a, b) => b - a,
  );
  const plan = { ...planKeeping(state, numbers, (number) => !expiring.has(number)), next };
  if (!isDryRun) await commitNext(archive, state, plan);
  let kept: GraphWalk | undefined;
  const inspect = (reachable: GraphWalk): void => {
    kept = reachable;
    if (idsStandingFor(graph.objects, id).some((each) => reachable.includes(each))) throw pushedAgain();
  };
  const dropped = await expire(archive, plan, { isDryRun, rewrites: "all", graph, inspect });
  const shown = (entry: number): number => snapshotNumberOf(state, entry);
  const alsoLost = lostTips(holders, graph.objects, kept!).map((tip) => ({
    ...tip,
    snapshot: shown(tip.snapshot),
  }));
  return {
    status: "purged",
    refs: holders.refs,
    expired: plan.expired.toReversed().map(shown),
    ...(next && { rewrittenAs: state.entry + 1 }),
    alsoLost,
    ...dropped,
    ids,
    files,
  };
}

/** Makes the purge start again, which then names the refs. */
function pushedAgain(): PackvaultError {
  return new PackvaultError("conflict", "a push brought the object back", {
    remedy: "Remove it at the source first.",
  });
}

/** Nothing can be dropped beside a lost or inferred snapshot, and it is unknown whether one reaches the object. */
function inDoubtError({ state, updateCommand }: OpenArchive): PackvaultError {
  const numbers = snapshotsInDoubt(state).map((number) => snapshotNumberOf(state, number));
  const problem = `it is unknown what the snapshots that damage has touched (${printable(numbers.join(", "), 200)}) reach`;
  return new PackvaultError("damaged", problem, {
    remedy: `Run packvault repair and ${updateCommand}. If that does not save them, --force expires them too.`,
  });
}
