/** Writes new packs with some of the objects of one stored pack, within the limit on scratch space. */
import { join } from "node:path";
import { inGroups } from "../../base/groups.ts";
import type { Oid } from "../../git/object-id.ts";
import { floorIndex } from "../../pack/format/bytes.ts";
import { unreadable } from "../../pack/graph/pack-links.ts";
import type { LocalPack } from "../../pack/read/local-objects.ts";
import { damaged } from "../log/document.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { assertRoomFor, downloadFile } from "./local-packs.ts";
import type { GraphPack } from "./pack-graph.ts";
import type { FinishedPack } from "./pack-upload.ts";
import { filterPack } from "./rewrite.ts";
import { faultOf } from "./stored-file.ts";

/** A new pack is planned to fill this share of the room, since a delta whose base is left out is stored in full. */
const plannedShare = 0.6;

/** Returns the positions of a pack's undamaged objects that pass `test`. */
export function positionsIn({ links: { index, starts } }: GraphPack, test: (id: Oid) => boolean): number[] {
  const positions: number[] = [];
  for (let position = 0; position < index.count; position++)
    if (starts[position] !== unreadable && test(index.idAt(position))) positions.push(position);
  return positions;
}

/** Returns a function that gives the bytes which the object at a position takes in its pack. */
export function entrySizesOf({ links: { index }, bytes }: GraphPack): (position: number) => number {
  const offsets = Float64Array.from({ length: index.count }, (_, position) =>
    index.offsetAt(position),
  ).sort();
  return (position) => {
    const offset = index.offsetAt(position);
    return Math.max(0, (offsets[floorIndex(offsets, index.count, offset) + 1] ?? bytes) - offset);
  };
}

/**
 * Passes checked packs that together hold the objects at `positions` to `use`. There is one, unless it would not fit on
 * the scratch disk beside the old pack. Each file is removed once `use` returns.
 */
export async function withSubsets(
  archive: OpenArchive,
  pack: GraphPack,
  positions: readonly number[],
  use: (subset: FinishedPack) => Promise<void>,
): Promise<void> {
  if (positions.length === 0) return;
  const { scratch, budget } = archive;
  const { index } = pack.links;
  await scratch.withDir(async (dir) => {
    const copy = await localCopyOf(archive, pack, dir);
    const room = await budget.scratchRoom(pack.bytes);
    for (const part of split(pack, positions, room.bytes * plannedShare)) {
      const isWanted = new Uint8Array(index.count);
      for (const position of part) isWanted[position] = 1;
      await scratch.withDir(async (partDir) => {
        const subset = await filterPack(archive, copy, partDir, {
          includes: (id) => isWanted[index.positionOf(id)] === 1,
        });
        // A damaged pack has no checksum to show that this copy is the one whose links were read.
        if (subset.objectCount !== part.length)
          throw damaged(`${pack.key ?? "a fetched pack"} changed while it was read`);
        await use(subset);
      });
    }
  });
}

async function localCopyOf(archive: OpenArchive, pack: GraphPack, dir: string): Promise<LocalPack> {
  const {
    links: { index },
    record,
    suspect,
  } = pack;
  if (pack.path !== undefined) return { path: pack.path, index };
  await assertRoomFor(archive, pack.bytes, `rewriting ${pack.key}`);
  const path = join(dir, "old.pack");
  const found = await downloadFile(archive, pack.key, path);
  const fault = !found ? "is missing" : record && !suspect && faultOf(found, record.pack);
  if (fault) throw damaged(`${pack.key} ${fault}`);
  return { path, index, suspect };
}

/** Divides objects into runs of at most `maxBytes`. They keep the pack's order, so that most deltas stay with their bases. */
function split(pack: GraphPack, positions: readonly number[], maxBytes: number): (readonly number[])[] {
  if (pack.bytes <= maxBytes) return [positions];
  const { index } = pack.links;
  const inPackOrder = positions.toSorted((a, b) => index.offsetAt(a) - index.offsetAt(b));
  return inGroups(inPackOrder, entrySizesOf(pack), maxBytes);
}
