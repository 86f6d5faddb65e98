/** Reads packs into a graph for a repair, with whatever can be read of those that are damaged or not live. */
import { join } from "node:path";
import { hasCode } from "../../base/errors.ts";
import { idBytes } from "../../git/object-id.ts";
import { typeCodes } from "../../git/object.ts";
import type { PackIndex } from "../../pack/format/pack-index.ts";
import type { LocalPack } from "../../pack/read/local-objects.ts";
import { packPrefix } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { assertRoomFor, withObjects } from "../packs/local-packs.ts";
import { type GraphPack, PackGraph } from "../packs/pack-graph.ts";
import { copyAndIndex, listUnlisted, readStoredIndex, type StoredPack } from "../sweep/unlisted-packs.ts";

export interface SalvagedPacks {
  /** Those that have something to add to the graph, and the quarantined ones. */
  packs: GraphPack[];
  /** The names of the damaged packs, which would make git fail in a copy of the prefix. */
  damagedPacks: string[];
}

/**
 * Reads the live packs and the unlisted ones. A lost log entry may have added an unlisted pack, and a retired pack
 * may hold the only intact copy of an object.
 */
export async function readAllPacks(
  archive: OpenArchive,
): Promise<{ graph: PackGraph; damagedPacks: string[] }> {
  const records = archive.state.packs;
  const graph = new PackGraph(archive);
  await graph.addReadable(records);
  const unread = records.filter((record) => graph.packsOf([record]).length === 0);
  const suspect = graph.packs.flatMap(({ record, suspect }) => (suspect ? record! : []));
  const others = await salvage(archive, graph, [
    ...unread.map(({ name }) => ({ name, stem: packPrefix + name })),
    ...(await listUnlisted(archive)).packs,
  ]);
  const damagedPacks = new Set([...[...unread, ...suspect].map(({ name }) => name), ...others.damagedPacks]);
  return { graph, damagedPacks: [...damagedPacks] };
}

/** Indexes packs one at a time, and adds them to `graph`. One that is too damaged for that is read through its stored idx. */
export async function salvage(
  archive: OpenArchive,
  graph: PackGraph,
  stored: readonly (StoredPack & { isQuarantined?: boolean })[],
): Promise<SalvagedPacks> {
  const { store, scratch } = archive;
  const result: SalvagedPacks = { packs: [], damagedPacks: [] };
  for (const pack of stored) {
    const key = `${pack.stem}.pack`;
    const bytes = (await store.stat(key))?.bytes ?? 0;
    await assertRoomFor(archive, bytes, `reading ${key}`);
    await scratch.withDir(async (dir) => {
      const copied = await copyAndIndex(archive, pack, dir);
      if (copied === undefined) return;
      const suspect = copied === "damaged";
      if (suspect || (await store.read(`${pack.stem}.idx`))?.equals(copied.idx) === false)
        result.damagedPacks.push(pack.name);
      const index = suspect ? await readStoredIndex(archive, pack) : copied.index;
      if (!index || (!pack.isQuarantined && !hasNewObjects(graph, index))) return;
      const local = { path: join(dir, `${pack.name}.pack`), index };
      if (suspect) index.types.set(await readTypes(archive, local));
      result.packs.push(await graph.add({ ...local, suspect }, { key, bytes }));
    });
  }
  return result;
}

function hasNewObjects({ objects }: PackGraph, { ids }: PackIndex): boolean {
  const width = idBytes(objects.format);
  for (let at = 0; at < ids.length; at += width)
    if (!objects.locate(ids.subarray(at, at + width))) return true;
  return false;
}

/** Reads each object to learn its type code, which an idx does not hold. An unreadable object gets 0. */
function readTypes(archive: OpenArchive, pack: LocalPack): Promise<Uint8Array> {
  return withObjects(archive, [pack], async (objects) => {
    const types = new Uint8Array(pack.index.count);
    for (let position = 0; position < pack.index.count; position++) {
      try {
        types[position] = typeCodes[objects.readAt({ pack: 0, position }).type];
      } catch (error) {
        if (!hasCode(error, "corrupt-pack", "damaged", "limit")) throw error;
      }
    }
    return types;
  });
}
