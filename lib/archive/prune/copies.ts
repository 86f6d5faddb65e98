/** Finds the stored files that hold an object, for a purge to say where it remains. */
import { mapParallel } from "../../base/parallel.ts";
import { isOid, type Oid } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { lfsKey, packKey } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { RemainingCopy, SweepResult } from "../open/results.ts";
import { readIndexFiles } from "../packs/stored-file.ts";
import { SparePacks } from "../sweep/spare-packs.ts";
import { copyAndIndex, listUnlisted, mayHoldObjects, readStoredIndex } from "../sweep/unlisted-packs.ts";

/** The keys of files that hold an object: those that are in use, and the others. */
export interface FilesWith {
  live: string[];
  other: string[];
}

export async function filesWith(archive: OpenArchive, ids: readonly Oid[]): Promise<FilesWith> {
  const found: FilesWith = { live: [], other: [] };
  for (const id of ids) {
    found.live.push(...(await liveFilesWith(archive, id)));
    found.other.push(...(await otherFilesWith(archive, id)));
  }
  return found;
}

/** Says what has become of each file. `left` are those that hold it after the sweep, and are undefined in a dry run. */
export async function describeCopies(
  archive: OpenArchive,
  { live, other }: FilesWith,
  left: string[] | undefined,
  { deleted, unaccounted }: SweepResult,
): Promise<RemainingCopy[]> {
  const { store, graceMs } = archive;
  const staying = [...unaccounted, ...(archive.isMetadata ? await neverSwept(archive, left ?? other) : [])];
  const stateOf = async (key: string): Promise<RemainingCopy["state"]> => {
    if (left && !left.includes(key)) return "deleted";
    if (await store.isLocked?.(key)) return "locked";
    if (!left && (deleted.includes(key) || (live.includes(key) && graceMs === 0))) return "deleted";
    return staying.includes(key) ? "unaccounted" : "waiting";
  };
  const keys = [...new Set([...live, ...other, ...(left ?? [])])].sort();
  return mapParallel(keys, 8, async (key) => ({ key, state: await stateOf(key) }));
}

/** Returns those of `keys` that are packs which a sweep will keep, even once their grace period is over. */
async function neverSwept(archive: OpenArchive, keys: readonly string[]): Promise<string[]> {
  const { packs } = await listUnlisted(archive);
  const sparePacks = new SparePacks(archive, packs);
  const found: string[] = [];
  for (const pack of packs) {
    const key = `${pack.stem}.pack`;
    if (keys.includes(key) && !(await sparePacks.isSpare(pack))) found.push(key);
  }
  return found;
}

/** Returns the keys of the live packs that hold an object, and of the LFS object with that id if it is in use. */
async function liveFilesWith(archive: OpenArchive, id: Oid): Promise<string[]> {
  const { store, state, format } = archive;
  const packs = await mapParallel(isOid(id, format) ? state.packs : [], 4, async (record) => {
    const { idx, types } = await readIndexFiles(store, record);
    return new PackIndex(idx, types, format).positionOf(id) >= 0 ? packKey(record.name, "pack") : [];
  });
  return [...packs.flat(), ...(isLfsInUse(archive, id) ? [lfsKey(id)] : [])];
}

/** Returns the keys of the other files that hold it. A pack that is too damaged to tell is among them. */
async function otherFilesWith(archive: OpenArchive, id: Oid): Promise<string[]> {
  const { store, scratch } = archive;
  // A pack's name is as long as the ids in it.
  const packs = (await listUnlisted(archive)).packs.filter(
    (pack) => pack.name.length === `pack-${id}`.length && mayHoldObjects(archive, pack),
  );
  const positions = await mapParallel(packs, 8, async (pack) =>
    (await readStoredIndex(archive, pack))?.positionOf(id),
  );
  const keys: string[] = [];
  for (const [nth, pack] of packs.entries()) {
    let position = positions[nth];
    if (position === undefined) {
      const copied = await scratch.withDir((dir) => copyAndIndex(archive, pack, dir));
      position = copied === "damaged" ? 0 : (copied?.index.positionOf(id) ?? -1);
    }
    if (position >= 0) keys.push(`${pack.stem}.pack`);
  }
  const hasLfsFile = isOid(id, "sha256") && !isLfsInUse(archive, id) && (await store.stat(lfsKey(id)));
  return [...keys, ...(hasLfsFile ? [lfsKey(id)] : [])];
}

function isLfsInUse({ state }: OpenArchive, oid: string): boolean {
  const record = state.lfs.get(oid);
  return record !== undefined && !("at" in record);
}
