/** Works out exactly which snapshots cannot be restored, by walking each through a graph of the packs. */
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { tipsOf } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { type KeptSnapshot, keptSnapshots } from "../snapshots/kept-snapshots.ts";

export interface BrokenSnapshots {
  /** The kept snapshots that do not restore, oldest first. Those already recorded as lost are left out. */
  broken: number[];
  /** The objects that they lack. A missing commit or tree may lead to more that are missing. */
  missing: Set<Oid>;
  /** The newest snapshot that does restore. */
  newestWhole?: { tips: Oid[]; shallow: Oid[] };
}

export interface WalkedSnapshot extends KeptSnapshot {
  /** The refs that reach a missing object, with HEAD if it is detached and does. Valid as long as `view` is. */
  brokenRefs: ReadonlySet<RefName>;
}

/** Finds the kept snapshots that cannot be restored from `objects`. */
export async function findBrokenSnapshots(
  archive: OpenArchive,
  objects: LinkGraph,
): Promise<BrokenSnapshots> {
  const walk = new GraphWalk(objects);
  const result: BrokenSnapshots = { broken: [], missing: walk.missing };
  for await (const { number, view, brokenRefs } of walkSnapshots(archive, walk)) {
    if (view && brokenRefs.size === 0) result.newestWhole ??= { tips: tipsOf(view), shallow: view.shallow };
    else result.broken.push(number);
  }
  result.broken.reverse();
  return result;
}

/** Yields the kept snapshots that are not lost, newest first. While the shallow commits stay, only moved refs need a walk. */
export async function* walkSnapshots(archive: OpenArchive, walk: GraphWalk): AsyncGenerator<WalkedSnapshot> {
  const brokenRefs = new Set<RefName>();
  let lastShallow: Oid[] | undefined;
  for await (const snapshot of keptSnapshots(archive)) {
    const { number, view, movedRefs } = snapshot;
    if (archive.state.lost.snapshots.includes(number)) continue;
    if (view) {
      const names = (view.shallow === lastShallow && movedRefs) || [...brokenRefs, ...view.refs.keys()];
      const [detached] = tipsOf({ refs: new Map(), head: view.head });
      for (const name of [...names, "HEAD"]) {
        const id = name === "HEAD" ? detached : view.refs.get(name)?.id;
        if (id && !walk.isWhole(id, view.shallow)) brokenRefs.add(name);
        else brokenRefs.delete(name);
      }
      lastShallow = view.shallow;
    }
    yield { ...snapshot, brokenRefs };
  }
}

/** Returns the commits and tags among `ids` whose history is whole, except those that another of them has as a parent. */
export function wholeTips(objects: LinkGraph, ids: readonly Oid[], shallow: readonly Oid[]): Oid[] {
  const walk = new GraphWalk(objects);
  const tips = new Set(ids.filter((id) => walk.isWhole(id, shallow)));
  for (const id of [...tips]) for (const parent of objects.parentsOf(id)) tips.delete(parent);
  return [...tips].sort();
}
