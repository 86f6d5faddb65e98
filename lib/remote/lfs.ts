/** Opens a repository's Git LFS objects for download and upload: through the batch API, or on the local disk. */
import type { LfsPointer } from "../git/lfs-pointer.ts";
import type { LfsDownloadOptions, LfsOutcome } from "./lfs/download.ts";
import type { LfsOptions } from "./lfs/endpoint.ts";
import type { LfsFailures, LfsUpload } from "./lfs/server.ts";
import { assertMaySpawn, type Repository } from "./repository.ts";

export type { LfsFailures, LfsOptions, LfsOutcome };

/** The LFS objects of one repository. */
export interface Lfs {
  /**
   * Downloads each distinct pointer into `dir`, several at a time, calls `each` with the outcome, and then removes
   * the file. A failure of the source is passed to `each`. Only a local failure, an abort or a failure of `each` is
   * thrown.
   */
  download(
    pointers: readonly LfsPointer[],
    dir: string,
    each: (pointer: LfsPointer, outcome: LfsOutcome) => Promise<void>,
    options?: LfsDownloadOptions,
  ): Promise<void>;
  /** Returns the objects that the server cannot be seen to hold. It needs only read access. */
  lacking(pointers: readonly LfsPointer[]): Promise<LfsFailures>;
  /**
   * Uploads the objects that the server lacks, and returns those that it does not then offer for download. One
   * object's failure does not stop the others.
   */
  upload(objects: readonly LfsUpload[]): Promise<LfsFailures>;
  close(): Promise<void>;
}

/** Returns the repository's `Lfs`, which the caller must close. */
export async function openLfs(repository: Repository, options: LfsOptions = {}): Promise<Lfs> {
  if (repository.transport !== "http") assertMaySpawn(repository, options);
  const { Downloader } = await import("./lfs/download.ts");
  const server =
    repository.transport === "local"
      ? new (await import("./lfs/local.ts")).LocalLfs(repository.url)
      : new (await import("./lfs/batch.ts")).BatchLfs(repository, options);
  const downloader = new Downloader(server, options);
  return {
    download: (pointers, dir, each, limits) => downloader.download(pointers, { dir, each, ...limits }),
    lacking: (pointers) => server.lacking(pointers),
    upload: (objects) => server.upload(objects),
    close: async () => server.close(),
  };
}
