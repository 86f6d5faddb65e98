/** Opens a metadata archive for a run that writes to it, and does what every run ends with. */
import { hasCode } from "../base/errors.ts";
import { allFinished } from "../base/parallel.ts";
import { usableMemoryBytes } from "../pack/index/cpu-and-memory.ts";
import { compactAfterFetch } from "./compact.ts";
import { entryInStatus } from "./log/log-end.ts";
import { failure, StatusFile } from "./log/status-file.ts";
import { MetadataWriter } from "./metadata/writer.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { CommonOptions, RunOptions } from "./open/options.ts";
import { damageSeen, saveStatus } from "./open/status.ts";
import { ArchivedObjects } from "./packs/archived-objects.ts";
import { assertPacksPresent } from "./packs/live-packs.ts";

/** Limits a compaction. These packs hold very many small objects, so it needs more memory than for code. */
const memoryPerMergedByte = 6;

/** What the work of a run is given. */
export interface OpenMetadata {
  archive: OpenArchive;
  writer: MetadataWriter;
  status: StatusFile;
}

/**
 * Runs `work` on the archive at `key`, which belongs to the repository at `url`, and again if another run changes its
 * files first. Then it compacts and publishes. A failure is recorded in `status.json`, and a success is left to `record`.
 */
export function writeMetadata<T, R>(
  { key, url }: { key: string; url: string },
  options: CommonOptions & Pick<RunOptions, "mayDelete">,
  work: (open: OpenMetadata) => Promise<T>,
  record: (archive: OpenArchive, status: StatusFile, outcome: T) => Promise<R>,
): Promise<R> {
  const maxPackBytes = (options.maxMemoryBytes ?? usableMemoryBytes()) / memoryPerMergedByte;
  return withOpenArchive({ key }, { ...options, maxPackBytes }, async (archive) => {
    const status = new StatusFile(archive.store);
    const archived = new ArchivedObjects(archive);
    const publish = async (): Promise<void> => {
      if (archive.state === archive.published || archive.state.entry === 0) return;
      await archive.retrying(() => assertPacksPresent(archive));
      await archive.publish();
    };
    try {
      const [loaded, stored] = await allFinished([archive.load(), status.read()]);
      await archive.assertReaches(entryInStatus(stored));
      const outcome = await archive.retrying(async () => {
        archive.identifyAs({ repository: url, objectFormat: archive.format });
        return work({ archive, status, writer: await MetadataWriter.open(archive, archived, status) });
      });
      if (archive.state !== loaded) {
        await compactAfterFetch(archive, archived, options);
        await archive.retrying(() => archived.saveIndexCache());
      }
      await publish();
      return await record(archive, status, outcome);
    } catch (error) {
      const isDamaged = hasCode(error, "damaged");
      // If recording fails too, the first error is still the one to report.
      await saveStatus(archive, status, (before) => ({
        repository: url,
        ...(!options.signal?.aborted && failure(error, archive.now())),
        ...(isDamaged && damageSeen(archive, before)),
      })).catch(() => undefined);
      if (!isDamaged) await publish().catch(() => undefined);
      throw error;
    }
  });
}
