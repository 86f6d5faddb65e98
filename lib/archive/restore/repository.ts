/** Writes a snapshot as a bare repository. */
import { mkdir, rename, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { LocalObjects } from "../../pack/read/local-objects.ts";
import { writePack } from "../../pack/read/write-pack.ts";
import { repositoryFiles } from "../log/derived-files.ts";
import { snapshotPacks, tipsOf } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { finishPack } from "../packs/finish-pack.ts";
import { type CopiedPacks, copyPacks, withObjects } from "../packs/local-packs.ts";
import type { OpenSnapshot } from "../snapshots/open-snapshot.ts";
import { distinctPointers, mayHoldPointers, restoreLfs, withoutLfs } from "./lfs.ts";
import { walkSnapshot, type WrittenSnapshot } from "./snapshot.ts";

/** The packs of a restored repository, by name, and the LFS pointers that its snapshot reaches. */
interface RestoredPacks extends Omit<WrittenSnapshot, "lfs"> {
  packs: string[];
  pointers: LfsPointer[];
}

/**
 * Writes a snapshot as a bare repository at `gitDir`, which must not exist. The latest snapshot gets copies of
 * the live packs. An earlier one, or any in a damaged archive, gets one new pack.
 */
export async function writeRepository(
  archive: OpenArchive,
  snapshot: OpenSnapshot,
  gitDir: string,
  workDir: string,
  withLfs: boolean,
): Promise<WrittenSnapshot> {
  const [copies, packDir] = [join(workDir, "packs"), join(gitDir, "objects/pack")];
  for (const dir of [copies, dirname(packDir), join(gitDir, "refs/heads"), join(gitDir, "refs/tags")]) {
    await mkdir(dir, { recursive: true });
  }
  const copied = await copyPacks(archive, snapshotPacks(archive.state), copies);
  const { packs, pointers, bytes, shallow } = await withObjects(archive, copied.packs, async (objects) => {
    const isLatest = snapshot.entry === archive.state.snapshot?.number;
    if (isLatest && copied.damage.length === 0 && tipsOf(snapshot.view).every((id) => objects.has(id))) {
      const restored = await describeCopies(archive, snapshot, copied, objects);
      await rename(copies, packDir);
      return restored;
    }
    await mkdir(packDir);
    return repack(archive, snapshot, copied, objects, packDir);
  });

  for (const [key, data] of repositoryFiles(
    { ...snapshot.view, shallow },
    archive.format,
    packs,
    snapshot.number,
  )) {
    if (data.length === 0) continue;
    await mkdir(dirname(join(gitDir, key)), { recursive: true });
    await writeFile(join(gitDir, key), data, { flush: true });
  }
  return {
    bytes,
    shallow,
    lfs: withLfs ? await restoreLfs(archive, pointers, gitDir, workDir) : withoutLfs(pointers),
  };
}

/**
 * Describes copies of the live packs that serve as they are. They match the log, and were checked for missing
 * objects when they were stored, so that check is not repeated.
 */
async function describeCopies(
  archive: OpenArchive,
  snapshot: OpenSnapshot,
  { packs }: CopiedPacks,
  objects: LocalObjects,
): Promise<RestoredPacks> {
  // Walk the snapshot to find its LFS objects: the packs may also hold history that the source has since dropped.
  const pointers = (await mayHoldPointers(archive))
    ? distinctPointers(walkSnapshot(archive, snapshot, objects, []).lfsPointers())
    : [];
  return {
    packs: packs.map(({ record }) => record.name),
    bytes: packs.reduce((sum, { record }) => sum + record.pack.bytes, 0),
    shallow: snapshot.view.shallow.filter((id) => objects.has(id)),
    pointers,
  };
}

/** Writes one new pack into `packDir`, with exactly the objects that the snapshot reaches. */
export async function repack(
  archive: OpenArchive,
  snapshot: OpenSnapshot,
  { damage }: CopiedPacks,
  objects: LocalObjects,
  packDir: string,
): Promise<RestoredPacks> {
  const keep = walkSnapshot(archive, snapshot, objects, damage);
  const shallow = snapshot.view.shallow.filter((id) => keep.includes(id));
  if (keep.count === 0) return { packs: [], bytes: 0, shallow, pointers: [] };
  const written = await writePack(objects, join(packDir, "new"), { keep, signal: archive.budget.signal });
  const { path, hash } = await finishPack(written, archive.format);
  const name = `pack-${hash}`;
  for (const extension of [".pack", ".idx"]) await rename(path + extension, join(packDir, name + extension));
  return { packs: [name], bytes: written.bytes, shallow, pointers: distinctPointers(keep.lfsPointers()) };
}
