/** Completes a newly written pack, so that it can be moved into a repository. */
import { rename, writeFile } from "node:fs/promises";
import { idBytes, type ObjectFormat } from "../../git/object-id.ts";
import type { WrittenPack } from "../../pack/format/pack-writer.ts";

/** Gives a pack its extension and its idx, and flushes both to the disk. Git names a pack by its `hash`. */
export async function finishPack(
  { path, idx }: Pick<WrittenPack, "path" | "idx">,
  format: ObjectFormat,
): Promise<{ path: string; hash: string }> {
  await Promise.all([
    writeFile(path, "", { flag: "a", flush: true }),
    writeFile(`${path}.idx`, idx, { flush: true }),
  ]);
  await rename(path, `${path}.pack`);
  return { path, hash: idx.subarray(-2 * idBytes(format), -idBytes(format)).toString("hex") };
}
