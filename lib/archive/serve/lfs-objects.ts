/** Copies LFS objects from an archive to where git-lfs looks before it asks a server. */
import { stat } from "node:fs/promises";
import { join, relative } from "node:path";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { LfsRecord } from "../log/format.ts";
import { lfsKey } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { Scratch } from "../open/scratch.ts";
import { distinctPointers, downloadLfsObject, lfsProgress } from "../restore/lfs.ts";

export interface AbsentLfsObject extends LfsPointer {
  /** Why it is absent, in words that are safe to print. */
  reason: string;
  /** Set if the log says that the object is stored. */
  isDamaged: boolean;
}

/**
 * Copies the objects that `storageDir`, which is git-lfs's `lfs.storage`, does not hold yet. Each appears only once it
 * has matched its hash. Returns those that could not be copied.
 */
export async function copyLfsObjects(
  archive: OpenArchive,
  pointers: readonly LfsPointer[],
  storageDir: string,
): Promise<AbsentLfsObject[]> {
  const pathOf = (oid: string): string => join(storageDir, relative("lfs", lfsKey(oid)));
  const lacking = await mapParallel(distinctPointers(pointers), 16, async (pointer) =>
    (await stat(pathOf(pointer.oid)).catch(() => undefined))?.size === pointer.size ? [] : [pointer],
  );
  const needed = lacking.flat();
  if (needed.length === 0) return [];
  const onBytes = lfsProgress(archive, needed);

  const scratch = new Scratch(join(storageDir, "tmp"));
  try {
    await scratch.removeAbandoned();
    const dir = await scratch.dir();
    const absent = await mapParallel(needed, 8, async ({ oid, size }): Promise<AbsentLfsObject[]> => {
      // Look even for an object recorded as missing: a run may have stored it since the log was read.
      const found = await downloadLfsObject(archive, oid, pathOf(oid), dir, onBytes);
      if (found?.sha256 === oid) return [];
      const record = archive.state.lfs.get(oid);
      const fault = `${lfsKey(oid)} ${found ? "fails its checksum" : "is missing"}`;
      const isDamaged = record?.state === "stored";
      return [{ oid, size, isDamaged, reason: isDamaged ? fault : whyNotStored(record) }];
    });
    return absent.flat();
  } finally {
    await scratch.remove();
  }
}

function whyNotStored(record: LfsRecord | undefined): string {
  if (record?.state === "skipped") return "it was archived with LFS turned off";
  if (record?.state === "missing" && record.reason) return printable(record.reason);
  return record && record.state !== "missing" ? "a prune has dropped it" : "no run has stored it yet";
}
