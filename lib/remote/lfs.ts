import type { PackvaultError } from "../base/errors.ts";
import type { LfsPointer } from "../git/lfs-pointer.ts";
import type { RemoteOptions } from "./remote.ts";
import { assertMaySpawn, type Repository } from "./repository.ts";

/** A file whose size and hash were checked, or why the object cannot be had. */
export type LfsOutcome = { path: string } | { error: PackvaultError };
export type LfsUpload = LfsPointer & { path: string };

export interface LfsOptions extends RemoteOptions {
  /** The ref that batch requests name. Default: `HEAD`. */
  ref?: string;
  /** The URL of the batch API's root, in place of the repository's own. Credentials go to its origin alone. */
  endpoint?: string;
}

export interface LfsDownloadOptions {
  /** Bounds the files that are on disk at once. An object larger than this is an error outcome. */
  maxBytesOnDisk?: number;
  signal?: AbortSignal;
}

/** The large files of one repository. */
export interface Lfs {
  /**
   * Calls `each` once for every distinct pointer, several at a time, and then removes the file. A failure
   * of the source is an outcome. Only a local failure, an abort or a failure of `each` is thrown.
   */
  download(
    pointers: readonly LfsPointer[],
    dir: string,
    each: (pointer: LfsPointer, outcome: LfsOutcome) => Promise<void>,
    options?: LfsDownloadOptions,
  ): Promise<void>;
  /** Sends the objects that the server lacks, and throws unless it then offers them all. */
  upload(objects: readonly LfsUpload[]): Promise<void>;
  close(): Promise<void>;
}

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
    upload: (objects) => server.upload(objects),
    close: async () => server.close(),
  };
}
