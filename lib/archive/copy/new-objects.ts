/** Finds the objects that some tips reach and the copy lacks, and the packs of the original to take them from. */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { Oid } from "../../git/object-id.ts";
import { GraphWalk } from "../../pack/graph/link-graph.ts";
import type { ObjectLocation } from "../../pack/read/local-objects.ts";
import { damaged, ignoreDamage } from "../log/document.ts";
import type { PackRecord } from "../log/format.ts";
import { type GraphPack, PackGraph } from "../packs/pack-graph.ts";
import { entrySizesOf } from "../packs/pack-subset.ts";
import { type CopyContext, onCopy } from "./context.ts";

export interface NewObjects {
  /** The packs to send as they are. */
  whole: PackRecord[];
  /** The packs of which only the objects at `positions` are to be sent. */
  parts: { pack: GraphPack; positions: number[] }[];
  pointers: LfsPointer[];
  includes(id: Oid): boolean;
}

/** A pack is sent as it is if this share of its bytes is new, and the copy has or needs all the rest. */
const minNewShare = 0.5;

/**
 * Walks from `tips`, which the copy lacks, down to the objects that it has. `likely` are the packs that came with the
 * new snapshots. Even when retired they are read first, since a merged pack is larger.
 */
export async function findNewObjects(
  { original, copy, inOriginal, inCopy }: CopyContext,
  tips: Oid[],
  stops: readonly Oid[],
  likely: readonly PackRecord[],
): Promise<NewObjects> {
  const graph = new PackGraph(original);
  const held: Uint8Array[] = [];
  const walk = new WalkToCopy(graph, held);
  // A retired pack may be swept meanwhile. If a live one is damaged, that shows when it is read again below.
  await graph.addIntact(likely).catch(ignoreDamage);
  for (let wanted = tips; wanted.length > 0;) {
    await graph.addIntact(await inOriginal.packsWith(wanted.filter((id) => !graph.objects.has(id))));
    for (const { links } of graph.packs.slice(held.length))
      held.push(await onCopy(copy, inCopy.typesOf(links.index.ids)));
    const asked = new Set(wanted);
    wanted = await onCopy(copy, inCopy.lacking(walk.walk(wanted, stops)));
    const absent = wanted.find((id) => asked.has(id));
    if (absent) throw damaged(`a kept snapshot needs ${absent}, which is missing`);
  }

  const found: NewObjects = {
    whole: [],
    parts: [],
    pointers: walk.lfsPointers(),
    includes: (id) => walk.includes(id),
  };
  graph.packs.forEach((pack, nth) => {
    const { index } = pack.links;
    const positions: number[] = [];
    let hasUnwanted = false;
    for (let position = 0; position < index.count; position++) {
      if (held[nth]![position]) continue;
      const id = index.idAt(position);
      if (!walk.includes(id)) hasUnwanted = true;
      else if (graph.objects.locate(id)!.pack === nth) positions.push(position);
    }
    if (positions.length === 0) return;
    const sizeAt = entrySizesOf(pack);
    const newBytes = positions.reduce((sum, position) => sum + sizeAt(position), 0);
    if (!hasUnwanted && newBytes >= pack.bytes * minNewShare) found.whole.push(pack.record!);
    else found.parts.push({ pack, positions });
  });
  return found;
}

/** A walk that does not enter the objects that the copy holds. The copy is connected, so it has all that they reach. */
class WalkToCopy extends GraphWalk {
  constructor(
    graph: PackGraph,
    /** For each pack of the graph, by position: 0 unless the copy holds the object. */
    private readonly held: readonly Uint8Array[],
  ) {
    super(graph.objects);
  }

  protected override pushLinks(index: number, location: ObjectLocation, type: number): void {
    if (!this.held[location.pack]![location.position]) super.pushLinks(index, location, type);
  }
}
