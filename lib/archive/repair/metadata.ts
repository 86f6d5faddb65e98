/**
 * Saves what is left of a metadata archive whose latest snapshot is lost. One damaged object costs every later snapshot,
 * since each reaches all before it, and the forge no longer has what was edited or deleted there.
 */
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { GraphWalk } from "../../pack/graph/link-graph.ts";
import { recordPointers } from "../lfs/records.ts";
import { entryOfSnapshot, snapshotNumberOf } from "../log/copied.ts";
import { damaged } from "../log/document.ts";
import { lostSnapshotsOf } from "../log/state.ts";
import { markIncomplete } from "../metadata/about.ts";
import { addToGraph, type NextSnapshot, snapshotChange, tipOf } from "../metadata/commits.ts";
import { chain, commitsFrom, hasLapsed, type HistoryCommit, mayRewriteHistory } from "../metadata/history.ts";
import { TreeEditor } from "../metadata/tree-editor.ts";
import { WholeTrees } from "../metadata/whole-trees.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { PackGraph } from "../packs/pack-graph.ts";
import { ReplacementPacks } from "../packs/replacement-packs.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import type { Recovery } from "./lost-found.ts";
import { readAllPacks } from "./salvage.ts";

/** Commits a snapshot with every commit and file that can still be read. A lost file keeps its earlier content. */
export async function salvageMetadata(archive: OpenArchive): Promise<Recovery> {
  const base = archive.state;
  const nothing = { actions: [], problems: [] };
  if (!mayRewriteHistory(archive) || !lostSnapshotsOf(base).includes(base.snapshot?.number ?? 0))
    return nothing;
  const { graph } = await readAllPacks(archive);
  const salvaged = await mendHistory(archive, graph);
  if (!salvaged) return nothing;

  const live = graph.packsOf(base.packs).filter(({ suspect }) => !suspect);
  const lfs = await archive.scratch.withDir(async (dir) => {
    await addToGraph(archive, graph, salvaged.next, dir);
    const reachable = new GraphWalk(graph.objects);
    const [missing] = reachable.walk([salvaged.next.tip], []);
    if (missing) throw damaged(`the salvaged history lacks ${missing}`);
    const others = graph.packs.filter((pack) => !live.includes(pack));
    const added = await new ReplacementPacks(archive, reachable).store(others, live);
    const records = recordPointers(archive, reachable.lfsPointers());
    await archive.commit(base, {
      ...snapshotChange(base, salvaged.next),
      packs: { added, retired: [] },
      lfs: records,
    });
    return records;
  });
  const files = salvaged.isCurrent
    ? "Its files are those of the latest snapshot."
    : "Some of its files are older or missing, until packvault sync has read the forge again.";
  const action = `Saved what is left of ${count(salvaged.commits, "commit")} as snapshot ${base.entry + 1}. ${files}`;
  return { actions: [action], problems: [], lfs };
}

/** `isCurrent` means that the latest snapshot's own files are all there. Returns undefined if nothing is left. */
async function mendHistory(
  archive: OpenArchive,
  graph: PackGraph,
): Promise<{ next: NextSnapshot; commits: number; isCurrent: boolean } | undefined> {
  const { state, format } = archive;
  const snapshot = state.entry + 1;
  const { readable, latestTree } = await readableCommits(archive, graph);
  const trees = new WholeTrees(graph.objects, graph);
  const commits: HistoryCommit[] = [];
  for (const commit of readable) {
    const tree = await trees.mend(commit.tree, commits.at(-1)?.tree);
    const isLost = state.lost.snapshots.includes(entryOfSnapshot(state, commit.snapshot)!);
    if (tree) commits.push({ ...commit, tree, snapshot: isLost ? snapshot : commit.snapshot });
  }
  const last = commits.at(-1);
  if (!last) return undefined;

  const isCurrent = last.tree === latestTree;
  const editor = new TreeEditor(last.tree, trees, format);
  if (!isCurrent) await markIncomplete(editor);
  const { id: tree, objects } = editor.build();
  const own = { tree, time: archive.now(), subject: "Repaired after damage", snapshot };
  const next = chain([...commits, own], format, new Map([...trees.made, ...objects]));
  return { next: { ...next, replacesEarlier: true }, commits: commits.length, isCurrent };
}

/** Returns the commits that can be read, oldest first. Below one that cannot, it goes on from an earlier snapshot's tip. */
async function readableCommits(
  archive: OpenArchive,
  graph: PackGraph,
): Promise<{ readable: HistoryCommit[]; latestTree?: Oid }> {
  const { state } = archive;
  const readable: HistoryCommit[] = [];
  let latestTree: Oid | undefined;
  let lowest: HistoryCommit | undefined;
  for await (const { number, view } of keptSnapshots(archive)) {
    const start = { tip: view && tipOf(view), snapshot: snapshotNumberOf(state, number) };
    if (lowest && start.snapshot >= lowest.snapshot) continue;
    for await (lowest of commitsFrom(archive, graph, start, (id) => graph.objects.has(id))) {
      if (number === state.snapshot!.number) latestTree ??= lowest.tree;
      if (!hasLapsed(lowest, state)) readable.push(lowest);
    }
    if (lowest && !lowest.parent) break;
  }
  return { readable: readable.reverse(), latestTree };
}
