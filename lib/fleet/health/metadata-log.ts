/** What `packvault log` says of metadata: where a repository's is, and what each of its snapshots changed. */
import { parentOfMetadata } from "../../archive/log/location.ts";
import { metadataBranch, readCommit } from "../../archive/metadata/commits.ts";
import { findMetadata } from "../../archive/metadata/find.ts";
import { withOpenArchive } from "../../archive/open/open-archive.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import type { LogResult, Snapshot } from "../../archive/open/results.ts";
import { ArchivedObjects } from "../../archive/packs/archived-objects.ts";
import { mapParallel } from "../../base/parallel.ts";

export interface MetadataSnapshot extends Snapshot {
  /** Its commit's subject, which counts the files that changed. Absent if the commit can no longer be read. */
  subject?: string;
}

export interface LogWithMetadata extends LogResult {
  snapshots: MetadataSnapshot[];
  /** The location of the repository's metadata archive, if it has one. */
  metadataArchive?: string;
  /** Set if this is the log of a metadata archive. */
  isMetadata?: true;
}

/** Adds to the log of an archive in `options.store`. */
export async function withMetadata(log: LogResult, options: CommonOptions): Promise<LogWithMetadata> {
  const { store } = options;
  const key = log.location.slice(store.location.length).replace(/^\//, "");
  if (parentOfMetadata(key))
    return { ...log, isMetadata: true, snapshots: await withSubjects(key, log.snapshots, options) };
  // A policy may allow only the repository's own prefix.
  const found = await findMetadata(store, key).catch(() => undefined);
  return found ? { ...log, metadataArchive: store.at(found).location } : log;
}

function withSubjects(
  key: string,
  snapshots: Snapshot[],
  options: CommonOptions,
): Promise<MetadataSnapshot[]> {
  return withOpenArchive({ key }, { ...options, report: undefined }, async (archive) => {
    await archive.loadExisting();
    const archived = new ArchivedObjects(archive);
    return mapParallel(snapshots, 16, async (snapshot) => {
      const id = snapshot.changes.find(({ ref }) => ref === metadataBranch)?.new;
      if (!id || snapshot.expired || snapshot.lost) return snapshot;
      return {
        ...snapshot,
        subject: (await readCommit(archive, archived, id).catch(() => undefined))?.subject,
      };
    });
  }).catch(() => {
    // The log of a damaged archive is still worth reading.
    options.signal?.throwIfAborted();
    return snapshots;
  });
}
