import { createHash, randomUUID } from "node:crypto";
import { mkdir, open, rm } from "node:fs/promises";
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { formatBytes } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { LfsDownloadOptions, LfsOutcome, LfsUpload } from "../lfs.ts";
import type { RemoteOptions } from "../remote.ts";
import { eitherSignal, retrying, throwIfAborted } from "../retry.ts";

/** Starts one object's transfer. It is called again for a retry. */
export type Opener = () => Promise<AsyncIterable<Buffer>>;

/** Where LFS objects are kept. Its failures are `PackvaultError`s. */
export interface LfsServer {
  /** An opener for each pointer, in order. */
  locate(pointers: readonly LfsPointer[], signal?: AbortSignal): Promise<Opener[]>;
  upload(objects: readonly LfsUpload[]): Promise<void>;
  close(): void;
}

interface Job extends LfsDownloadOptions {
  dir: string;
  each(pointer: LfsPointer, outcome: LfsOutcome): Promise<void>;
}

/** Both are git-lfs's own defaults. */
export const batchSize = 100;
export const parallelTransfers = 8;
/** After this many objects in a row have used up their retries, the server is taken to be down. */
const maxFailuresInRow = 2 * parallelTransfers;

/** Downloads from one server, and stops asking it once it is down or has asked for a wait. */
export class Downloader {
  /** The failure that every further object gets. */
  private outage: PackvaultError | undefined;
  private failuresInRow = 0;

  constructor(
    private readonly server: LfsServer,
    private readonly options: RemoteOptions,
  ) {}

  async download(pointers: readonly LfsPointer[], job: Job): Promise<void> {
    const { dir, each, maxBytesOnDisk = Infinity } = job;
    const signal = eitherSignal(this.options.signal, job.signal);
    const disk = new DiskBudget(maxBytesOnDisk);
    // Any other outage may be the fault of one pointer, which must not cost every later call.
    if (this.outage?.code !== "rate-limited") [this.outage, this.failuresInRow] = [undefined, 0];
    await mkdir(dir, { recursive: true });
    const distinct = [
      ...new Map(pointers.map((pointer) => [`${pointer.oid} ${pointer.size}`, pointer])).values(),
    ];
    for (let at = 0; at < distinct.length; at += batchSize) {
      const batch = distinct.slice(at, at + batchSize);
      const openers = await this.locate(batch, signal);
      await mapParallel(batch, parallelTransfers, async (pointer, nth) => {
        if (!Array.isArray(openers)) return each(pointer, { error: openers });
        if (pointer.size > maxBytesOnDisk) {
          const sizes = `${formatBytes(pointer.size)}, and the scratch disk has ${formatBytes(maxBytesOnDisk)}`;
          return each(pointer, { error: new PackvaultError("too-large", `it needs ${sizes}`) });
        }
        const path = join(dir, `lfs-${randomUUID()}`);
        await disk.take(pointer.size);
        try {
          await each(pointer, await this.obtain(pointer, openers[nth]!, path, signal));
        } finally {
          await rm(path, { force: true }).finally(() => disk.give(pointer.size));
        }
      });
    }
  }

  private async locate(batch: LfsPointer[], signal?: AbortSignal): Promise<Opener[] | PackvaultError> {
    try {
      return this.outage ?? (await this.server.locate(batch, signal));
    } catch (thrown) {
      const error = sourceFailure(thrown, signal);
      // These blame a pointer in the batch, which must not cost the other batches.
      if (error.httpStatus !== 400 && error.httpStatus !== 422) this.outage = error;
      return error;
    }
  }

  private async obtain(
    pointer: LfsPointer,
    opener: Opener,
    path: string,
    signal?: AbortSignal,
  ): Promise<LfsOutcome> {
    if (this.outage) return { error: this.outage };
    try {
      await retrying(() => saveChecked(opener, pointer, path, signal), { ...this.options, signal });
      this.failuresInRow = 0;
      return { path };
    } catch (thrown) {
      const error = sourceFailure(thrown, signal);
      const isDown = error.retryable && ++this.failuresInRow >= maxFailuresInRow;
      if (isDown || (error.code === "rate-limited" && error.retryAfterMs)) this.outage = error;
      return { error };
    }
  }
}

/** Throws unless the error is the source's. */
function sourceFailure(error: unknown, signal?: AbortSignal): PackvaultError {
  throwIfAborted(signal);
  if (!(error instanceof PackvaultError)) throw error;
  return error;
}

async function saveChecked(
  opener: Opener,
  { oid, size }: LfsPointer,
  path: string,
  signal?: AbortSignal,
): Promise<void> {
  const hash = createHash("sha256");
  let bytes = 0;
  const file = await open(path, "w");
  try {
    // Git LFS never uploads an empty file, though a pointer may name one.
    for await (const chunk of size === 0 ? [] : await opener()) {
      throwIfAborted(signal);
      if ((bytes += chunk.length) > size) break;
      hash.update(chunk);
      await file.writeFile(chunk);
    }
  } finally {
    await file.close();
  }
  if (bytes !== size) {
    const problem = `its size is wrong: the source sent ${bytes > size ? "more" : bytes}, not ${size} bytes`;
    throw new PackvaultError("server", problem);
  }
  if (hash.digest("hex") !== oid) throw new PackvaultError("server", "its content does not match its hash");
}

/** Makes transfers wait until their files fit. */
class DiskBudget {
  private readonly waiting: (() => void)[] = [];

  constructor(private freeBytes: number) {}

  async take(bytes: number): Promise<void> {
    while (bytes > this.freeBytes) await new Promise<void>((wake) => this.waiting.push(wake));
    this.freeBytes -= bytes;
  }

  give(bytes: number): void {
    this.freeBytes += bytes;
    for (const wake of this.waiting.splice(0)) wake();
  }
}
