/** Writes a new pack from the objects of old ones, and checks it. */
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { usableMemoryBytes } from "../../pack/index/cpu-and-memory.ts";
import { indexPackFile } from "../../pack/index/index-pack.ts";
import type { LocalObjects, LocalPack } from "../../pack/read/local-objects.ts";
import { type WriteOptions, writePack } from "../../pack/read/write-pack.ts";
import { searchDeltas } from "../../pack/repack/delta-search.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { type CopiedPack, withObjects } from "./local-packs.ts";
import type { FinishedPack } from "./pack-upload.ts";

/** A pack is rewritten on its own only if that saves this share of it. */
const minSavedShare = 0.1;
/** The share of the time left that the search for deltas may take. The rest is to write, check and upload the pack. */
const searchShare = 1 / 3;

/** Yields the id of every object in a pack. */
export function* idsOf({ index }: LocalPack): Generator<Oid> {
  for (let position = 0; position < index.count; position++) yield index.idAt(position);
}

/** Writes a pack in `dir` with the objects of `pack` that `keep` includes. */
export function filterPack(
  archive: OpenArchive,
  pack: LocalPack,
  dir: string,
  keep: WriteOptions["keep"],
): Promise<FinishedPack> {
  return withObjects(archive, [pack], (objects) => writeChecked(archive, objects, dir, { keep }));
}

/**
 * Merges intact packs into one file in `dir`, with new deltas where they save space. There is no `pack` in the result
 * if a single pack would gain too little. `isWhole` is false if the search for deltas ran out of time.
 */
export function repack(
  archive: OpenArchive,
  packs: readonly CopiedPack[],
  dir: string,
): Promise<{ pack?: FinishedPack; isWhole: boolean }> {
  const { limits, budget, options } = archive;
  return withObjects(archive, packs, async (objects) => {
    const { layout, savedBytes, isWhole } = await searchDeltas(objects, {
      limits,
      memoryBytes: options.maxMemoryBytes ?? usableMemoryBytes(),
      untilMs: Date.now() + budget.leftMs * searchShare,
      signal: budget.signal,
    });
    const { bytes } = packs[0]!.record.pack;
    if (packs.length === 1 && savedBytes < bytes * minSavedShare) return { isWhole };
    const pack = await writeChecked(archive, objects, dir, { layout });
    // Cutting chains that are too deep can cost more than the new deltas save.
    return packs.length === 1 && pack.bytes >= bytes ? { isWhole } : { pack, isWhole };
  });
}

/**
 * Writes the new pack. The old packs are about to be retired, so the new one is indexed afresh, which hashes every
 * object, and must hold every object that was to be kept.
 */
async function writeChecked(
  archive: OpenArchive,
  objects: LocalObjects,
  dir: string,
  { keep, layout }: WriteOptions,
): Promise<FinishedPack> {
  const { signal } = archive.budget;
  const merged = await writePack(objects, join(dir, "merged.pack"), { keep, layout, signal });
  const { idx, types, sha256, expandedBytes } = await indexPackFile(merged.path, archive.indexOptions(dir));
  let isCorrect = idx.equals(merged.idx) && types.equals(merged.types) && sha256 === merged.sha256;
  const index = new PackIndex(idx, types, archive.format);
  for (const pack of objects.packs) {
    for (const id of idsOf(pack))
      isCorrect &&= index.positionOf(id) >= 0 || keep?.includes(id) === false || !objects.has(id);
  }
  if (!isCorrect) throw new PackvaultError("internal", "a rewritten pack failed its check, and was not used");
  return { ...merged, expandedBytes };
}
