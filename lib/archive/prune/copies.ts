/** Finds the stored files that hold an object, for a purge to say where it remains. */
import { mapParallel } from "../../base/parallel.ts";
import { isOid, type Oid } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { lfsKey, packKey } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { readIndexFiles } from "../packs/stored-file.ts";
import { copyAndIndex, listUnlisted, mayHoldObjects, readStoredIndex } from "../sweep/unlisted-packs.ts";

/** Returns the keys of the live packs that hold an object, and of the LFS object with that id if it is in use. */
export async function liveFilesWith(archive: OpenArchive, id: Oid): Promise<string[]> {
  const { store, state, format } = archive;
  const packs = await mapParallel(isOid(id, format) ? state.packs : [], 4, async (record) => {
    const { idx, types } = await readIndexFiles(store, record);
    return new PackIndex(idx, types, format).positionOf(id) >= 0 ? packKey(record.name, "pack") : [];
  });
  return [...packs.flat(), ...(isLfsInUse(archive, id) ? [lfsKey(id)] : [])];
}

/** Returns the keys of the other files that hold it. A pack that is too damaged to tell is among them. */
export async function otherFilesWith(archive: OpenArchive, id: Oid): Promise<string[]> {
  const { store, format, scratch } = archive;
  const packs = isOid(id, format)
    ? (await listUnlisted(archive)).packs.filter((pack) => mayHoldObjects(archive, pack))
    : [];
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
