/** Plans the snapshot that takes an object out of a metadata archive's history, so that a purge can go on as in any archive. */
import type { Oid } from "../../git/object-id.ts";
import { entryOfSnapshot } from "../log/copied.ts";
import { latestTree, type NextSnapshot } from "../metadata/commits.ts";
import { chain, hasLapsed, type HistoryCommit, latestCommits } from "../metadata/history.ts";
import { WholeTrees } from "../metadata/whole-trees.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { PackGraph } from "../packs/pack-graph.ts";

/** Returns the paths at which the latest snapshot's own files have one of `ids`. Only the forge can change those. */
export async function latestPathsOf(
  archive: OpenArchive,
  graph: PackGraph,
  ids: readonly Oid[],
): Promise<string[]> {
  const tree = await latestTree(archive, graph);
  return tree ? new WholeTrees(graph.objects.without(ids), graph).lackingPaths(tree) : [];
}

/**
 * Returns a snapshot with the latest one's files and history, but without `ids`. A commit that is one of them is left
 * out, and any other loses only that file. The commits of the `expiring` snapshots stay with the new one. Returns
 * undefined if the latest snapshot stays, and its history has none of those.
 */
export async function historyWithout(
  archive: OpenArchive,
  graph: PackGraph,
  ids: readonly Oid[],
  expiring: ReadonlySet<number>,
): Promise<NextSnapshot | undefined> {
  const { state, format } = archive;
  const trees = new WholeTrees(graph.objects.without(ids), graph);
  const commits: HistoryCommit[] = [];
  let isNeeded = false;
  for await (const commit of latestCommits(archive, graph)) {
    archive.budget.require();
    const isLatest = commits.length === 0;
    if (!isLatest && (hasLapsed(commit, state) || ids.includes(commit.id!))) continue;
    const tree = await trees.mend(commit.tree);
    const isExpiring = expiring.has(entryOfSnapshot(state, commit.snapshot)!);
    isNeeded ||= isExpiring;
    const snapshot = isLatest || isExpiring ? state.entry + 1 : commit.snapshot;
    if (tree) commits.push({ ...commit, tree, snapshot });
  }
  return isNeeded ? { ...chain(commits.reverse(), format, trees.made), replacesEarlier: true } : undefined;
}
