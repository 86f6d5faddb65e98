/** The stages of a restore to a new directory or bundle, shared by `restore` and `restoreAll`. */
import type { OpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { RestoreResult } from "../open/results.ts";
import { writeBundle } from "./bundle.ts";
import { metadataGaps } from "./metadata-gaps.ts";
import { writeRepository } from "./repository.ts";
import { restoreResult, warnIfEmpty, withSnapshot } from "./snapshot.ts";
import { assertVacant, writeAtomically } from "./staging.ts";

/** Writes the snapshot that `options.at` names at `destination`, an absolute path that must hold nothing yet. */
export async function restoreToDisk(
  archive: OpenArchive,
  destination: string,
  options: RestoreOptions,
): Promise<RestoreResult> {
  const kind = options.bundle ? "file" : "directory";
  await assertVacant(destination, kind);
  return withSnapshot(archive, options.at, async (snapshot) => {
    if (!options.bundle) await warnIfEmpty(archive, snapshot);
    const gaps = await metadataGaps(archive, snapshot);
    const written = await writeAtomically(destination, kind, (path, workDir) =>
      options.bundle
        ? writeBundle(archive, snapshot, path, workDir)
        : writeRepository(archive, snapshot, path, workDir, options.lfs ?? true),
    );
    return restoreResult(archive, snapshot, destination, written, gaps);
  });
}
