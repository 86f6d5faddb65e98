/** Keeps what a repair cannot use in the quarantine, a folder of the store, where a person can still examine it. */
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { type GraphWalk, LinkGraph } from "../../pack/graph/link-graph.ts";
import { refFiles } from "../log/derived-files.ts";
import { quarantinePrefix } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { GraphPack, PackGraph } from "../packs/pack-graph.ts";
import { positionsIn, withSubsets } from "../packs/pack-subset.ts";

/**
 * Stores the objects of `packs` that are not `reachable` in the quarantine, unless they are there already, and returns
 * the actions taken. They cannot stay in live packs, where every link must lead to an archived object.
 */
export async function quarantineObjects(
  archive: OpenArchive,
  graph: PackGraph,
  packs: readonly GraphPack[],
  reachable: GraphWalk,
): Promise<string[]> {
  const actions: string[] = [];
  const earlier = graph.packs.filter(({ key, suspect }) => key?.startsWith(quarantinePrefix) && !suspect);
  const done = new LinkGraph(
    archive.format,
    earlier.map(({ links }) => links),
  );
  const isLeft = (id: Oid): boolean => !reachable.includes(id) && !done.has(id);
  for (const pack of packs) {
    await withSubsets(
      archive,
      pack,
      positionsIn(pack, isLeft),
      async ({ path, idx, sha256, objectCount }) => {
        const key = `${quarantinePrefix}pack-${sha256.slice(0, 40)}`;
        await archive.store.upload(`${key}.pack`, path, { bulk: true });
        await archive.store.write(`${key}.idx`, idx);
        actions.push(`Kept ${count(objectCount, "object")} of the lost snapshots in ${key}.pack.`);
      },
    );
    done.packs.push(pack.links);
  }
  return actions;
}

/**
 * Copies the derived files that list refs into the quarantine, and returns the actions taken. The repair could not
 * trust them and will overwrite them, but they may be the only record of the latest refs.
 */
export async function quarantineRefFiles({ store, state }: OpenArchive): Promise<string[]> {
  const stem = `${quarantinePrefix}entry-${state.entry}.`;
  let kept = 0;
  for (const key of refFiles) {
    const data = await store.read(key);
    if (!data) continue;
    await store.write(stem + key.replace("/", "-"), data);
    kept++;
  }
  return kept > 0 ? [`Kept the derived files that could not be trusted as ${stem}*.`] : [];
}
