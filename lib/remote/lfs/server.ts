/** The `LfsServer` interface, which batch.ts implements for the batch API and local.ts for a repository on disk. */
import type { PackvaultError } from "../../base/errors.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";

/** Objects in one batch request, and transfers at once. Both are git-lfs's defaults. */
export const batchSize = 100;
export const parallelTransfers = 8;

/** An object to upload, with the file that holds its content. */
export type LfsUpload = LfsPointer & { path: string };

/** Why each object that did not arrive failed, by its id. */
export type LfsFailures = Map<string, PackvaultError>;

/** Starts one object's download, and returns its content. It is called again for each retry. */
export type StartDownload = () => Promise<AsyncIterable<Buffer>>;

/** A place that stores LFS objects. Its failures are `PackvaultError`s. */
export interface LfsServer {
  /** Returns a function that starts the download of each pointer, in order. */
  locate(pointers: readonly LfsPointer[], signal?: AbortSignal): Promise<StartDownload[]>;
  lacking(pointers: readonly LfsPointer[]): Promise<LfsFailures>;
  upload(objects: readonly LfsUpload[]): Promise<LfsFailures>;
  close(): void;
}
