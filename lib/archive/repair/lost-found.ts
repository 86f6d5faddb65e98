/** Recovers the history in packs that the log cannot account for, as a snapshot with lost-and-found refs. */
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { recordPointers } from "../lfs/records.ts";
import { readDerivedView } from "../log/derived-snapshot.ts";
import type { Change, RefUpdate } from "../log/format.ts";
import { lostFoundPrefix, packPrefix } from "../log/keys.ts";
import { tipsOf, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { commitRebasing } from "../open/rebase.ts";
import type { Problem, RepairResult } from "../open/results.ts";
import { commitsAndTagsIn, PackGraph } from "../packs/pack-graph.ts";
import { ReplacementPacks } from "../packs/replacement-packs.ts";
import { changeBetween } from "../snapshots/lost-entries.ts";
import { SparePacks } from "../sweep/spare-packs.ts";
import { addsAny, listUnlisted, type UnlistedPack } from "../sweep/unlisted-packs.ts";
import { wholeTips } from "../verify/broken-snapshots.ts";
import { hideFromGit } from "./indexes.ts";
import { salvage } from "./salvage.ts";

export interface Recovery extends Pick<RepairResult, "actions" | "problems"> {
  /** The LFS records that were added. */
  lfs?: Change["lfs"];
}

/**
 * Commits a snapshot with a ref for each tip that no live pack holds. It then commits one without those refs, so that
 * the latest snapshot shows only the source's. If the whole log is lost, this starts a new one.
 */
export async function recoverUnaccounted(archive: OpenArchive): Promise<Recovery> {
  const unaccounted = await findUnaccounted(archive);
  const base = archive.state;
  if (unaccounted.length === 0 && base.entry > 0) return { actions: [], problems: [] };
  const graph = new PackGraph(archive);
  const { objects } = graph;
  const live = await graph.addIntact(base.packs);
  const { packs, damagedPacks } = await salvage(archive, graph, unaccounted);

  // `known` holds the refs whose names are known: from the log, or else from the derived files.
  const { view: known, problems } =
    base.entry > 0 ? { view: base, problems: [] } : await readWholeRefs(archive, objects);
  const reachable = new GraphWalk(objects);
  if (known !== base) reachable.walk(tipsOf(known), known.shallow);
  const isNew = (id: Oid): boolean =>
    !reachable.includes(id) && live.every(({ links }) => links.index.positionOf(id) < 0);
  const tips = wholeTips(objects, commitsAndTagsIn(packs).filter(isNew), known.shallow);
  if (tips.length === 0 && base.entry > 0) {
    archive.warn(
      `${unaccounted[0]!.stem}.pack holds no whole history that the archive lacks. It is kept until you delete it`,
    );
    return { actions: [], problems };
  }
  reachable.walk(tips, known.shallow);
  const replacements = new ReplacementPacks(archive, reachable);
  const change = changeBetween(base, known);
  const lostFoundRefs = (update: (id: Oid) => RefUpdate): Change["refs"] =>
    Object.fromEntries(tips.map((id) => [lostFoundPrefix + id, update(id)]));
  const refs = { ...change.refs, ...lostFoundRefs((id) => ({ old: null, new: id })) };
  const isEmpty = Object.keys(refs).length === 0;
  let lfs: Change["lfs"];
  const recovered = await commitRebasing(archive, async (newer) => {
    if (newer.some((entry) => base.entry === 0 || entry.shallow || addsAny(entry, unaccounted)))
      return "outdated";
    if (isEmpty) return { kind: "repair", lost: base.lost };
    replacements.forgetSwept(newer);
    const added = await replacements.store(packs, live);
    lfs = recordPointers(archive, reachable.lfsPointers());
    return { kind: "snapshot", ...change, refs, packs: { added, retired: [] }, lfs };
  });

  const actions: string[] = [];
  if (isEmpty)
    problems.push({
      kind: "pack",
      key: packPrefix,
      message: `${packPrefix} holds no whole history, so no snapshot was recovered`,
    });
  if (base.entry === 0)
    actions.push("Started a new log. The numbers and times of the earlier snapshots are lost.");
  if (known !== base && known.refs.size > 0)
    actions.push(`Read ${count(known.refs.size, "ref")} back from info/refs, which has no checksum.`);
  if (tips.length > 0)
    actions.push(
      `Recovered ${count(tips.length, "tip")} that the log did not know: snapshot ${recovered!.entry} has them under ${lostFoundPrefix}.`,
    );
  // A run that commits first removes these refs itself.
  if (tips.length > 0 && (base.snapshot || known.refs.size > 0))
    await commitRebasing(archive, async () =>
      archive.state.refs.has(lostFoundPrefix + tips[0])
        ? { kind: "snapshot", refs: lostFoundRefs((id) => ({ old: id, new: null, excluded: true })) }
        : undefined,
    );
  await hideFromGit(archive, damagedPacks);
  return { actions, problems, lfs };
}

/** Returns the unlisted packs that a sweep would refuse to delete, since they may hold the only copy of an object. */
async function findUnaccounted(archive: OpenArchive): Promise<UnlistedPack[]> {
  const listed = (await listUnlisted(archive)).packs;
  // The listing may show packs that other runs have committed since the state was read.
  const newer = await archive.catchUp();
  const packs = listed.filter((pack) => !newer.some((entry) => addsAny(entry, [pack])));
  const sparePacks = new SparePacks(archive, packs);
  const unaccounted: UnlistedPack[] = [];
  for (const pack of packs) if (!(await sparePacks.isSpare(pack))) unaccounted.push(pack);
  return unaccounted;
}

/** For an archive with no log: reads the refs from the derived files, and keeps those whose history is whole. */
async function readWholeRefs(
  { store, format }: OpenArchive,
  objects: LinkGraph,
): Promise<{ view: View; problems: Problem[] }> {
  const view = await readDerivedView(store, await store.read("info/refs"), format);
  const shallow = view.shallow.filter((id) => objects.has(id));
  const trial = new GraphWalk(objects);
  const isWhole = (id: Oid): boolean => trial.isWhole(id, shallow);
  const refs = new Map([...view.refs].filter(([, { id }]) => isWhole(id)));
  const problems: Problem[] = [];
  if (refs.size < view.refs.size) {
    const message = `info/refs names ${count(view.refs.size - refs.size, "ref")} whose history is no longer whole`;
    problems.push({ kind: "connectivity", key: "info/refs", message });
  }
  const head = view.head && "id" in view.head && !isWhole(view.head.id) ? null : view.head;
  return { view: { refs, head, shallow }, problems };
}
