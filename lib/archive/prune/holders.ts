/** Finds the snapshots and refs that reach one object, for a purge. */
import type { Oid } from "../../git/object-id.ts";
import { compareRefNames, type RefName } from "../../git/ref-name.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { damaged } from "../log/document.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { walkSnapshots } from "../verify/broken-snapshots.ts";

export interface Holders {
  /** Every kept snapshot, newest first. */
  numbers: number[];
  /** Those that reach the object. */
  reaching: Set<number>;
  /** The refs that reach it in any snapshot, sorted. */
  refs: RefName[];
  /** The refs that reach it in the latest snapshot, or in an interim one after that. */
  latestRefs: RefName[];
  /** The tips that do not reach it, and that a later snapshot may lack, in the snapshots that do. Newest first. */
  otherTips: { ref: RefName; id: Oid; snapshot: number }[];
}

/** Returns the ids that stand for an object. An LFS object and every pointer to it stand for each other. */
export function idsStandingFor(objects: LinkGraph, id: Oid): Oid[] {
  const pointers = objects.packs.flatMap(({ index, pointers }) =>
    pointers.map(({ oid, position }) => ({ oid, blob: index.idAt(position) })),
  );
  const lfsOid = pointers.find(({ blob }) => blob === id)?.oid ?? id;
  return [...new Set([id, lfsOid, ...pointers.flatMap(({ oid, blob }) => (oid === lfsOid ? blob : []))])];
}

/** A ref reaches one of `ids` if it would not be whole without them. Every snapshot must be whole with them. */
export async function findHolders(
  archive: OpenArchive,
  objects: LinkGraph,
  ids: readonly Oid[],
): Promise<Holders> {
  const found: Holders = { numbers: [], reaching: new Set(), refs: [], latestRefs: [], otherTips: [] };
  const [refs, latestRefs] = [new Set<RefName>(), new Set<RefName>()];
  const walk = new GraphWalk(objects.without(ids));
  for await (const { number, view, movedRefs, brokenRefs, error } of walkSnapshots(archive, walk)) {
    if (error) throw error;
    found.numbers.push(number);
    if (brokenRefs.size === 0) continue;
    found.reaching.add(number);
    for (const ref of brokenRefs) refs.add(ref);
    if (number >= (archive.state.snapshot?.number ?? 0)) for (const ref of brokenRefs) latestRefs.add(ref);
    for (const ref of new Set(movedRefs ?? view?.refs.keys())) {
      const id = view?.refs.get(ref)?.id;
      if (id && !brokenRefs.has(ref)) found.otherTips.push({ ref, id, snapshot: number });
    }
  }
  const lacking = [...walk.missing].find((id) => !ids.includes(id));
  if (lacking) throw damaged(`a kept snapshot needs ${lacking}, which is missing`);
  return {
    ...found,
    refs: [...refs].sort(compareRefNames),
    latestRefs: [...latestRefs].sort(compareRefNames),
  };
}

/** Returns the other tips that are not `kept`, apart from those that an earlier one in the list leads to. */
export function lostTips({ otherTips }: Holders, objects: LinkGraph, kept: GraphWalk): Holders["otherTips"] {
  const listed = new GraphWalk(objects);
  const noShallow: Oid[] = [];
  const named = new Set<RefName>();
  return otherTips.filter(({ ref, id }) => {
    if (kept.includes(id) || (named.has(ref) && listed.includes(id))) return false;
    listed.isWhole(id, noShallow);
    return named.add(ref);
  });
}
