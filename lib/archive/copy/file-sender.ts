/** Sends packs and LFS objects to the copy. Each is checked against the original's log before it is stored there. */
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { MiB } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { damaged } from "../log/document.ts";
import type { FileRecord } from "../log/format.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { assertRoomFor, downloadFile } from "../packs/local-packs.ts";
import { faultOf, measureStoredFile } from "../packs/stored-file.ts";

/** A file as the copy is to have it. */
export interface CopiedFile extends FileRecord {
  key: string;
}

/** A file of the original, where its key is `from`. */
export interface OriginalFile extends CopiedFile {
  from: string;
}

const parallelFiles = 8;
/** Larger files go one at a time, so that over a slow link some are finished before the deadline. */
const maxParallelBytes = 32 * MiB;
/** For more files than this, a listing of their folder takes fewer requests than a look at each. */
const maxLookups = 32;

export class FileSender {
  /** What has been stored in the copy. */
  readonly sent = { files: 0, bytes: 0 };

  constructor(
    private readonly original: OpenArchive,
    private readonly copy: OpenArchive,
  ) {}

  /**
   * Returns those of `files` that an unfinished copy has not left in place. With a deadline, the size of a file is by default
   * enough: it was checked when it was sent, and reading all again could take every run's time.
   */
  async unsent<T extends CopiedFile>(
    files: readonly T[],
    { readsBack = this.copy.options.deadlineMs === undefined } = {},
  ): Promise<T[]> {
    const { store, budget } = this.copy;
    const sizes = await this.sizesInCopy(files);
    const areSent = await mapParallel(files, parallelFiles, async (file) => {
      if (sizes.get(file.key) !== file.bytes) return false;
      return !readsBack || !faultOf(await measureStoredFile(store, file.key, budget.signal), file);
    });
    return files.filter((_, nth) => !areSent[nth]);
  }

  /** Sends files through the scratch disk, side by side where they fit. Throws `damaged` if one differs from the log. */
  async send(files: readonly OriginalFile[]): Promise<void> {
    if (files.length === 0) return;
    const { original } = this;
    const shareBytes = Math.min(
      (await original.budget.scratchRoom()).bytes / parallelFiles,
      maxParallelBytes,
    );
    const total = files.reduce((sum, { bytes }) => sum + bytes, 0);
    let done = 0;
    const sendOne = async (file: OriginalFile): Promise<void> => {
      original.budget.require();
      if (file.bytes > shareBytes) await assertRoomFor(original, file.bytes, `copying ${file.from}`);
      await original.scratch.withDir(async (dir) => {
        const path = join(dir, "file");
        const fault = faultOf(await downloadFile(original, file.from, path), file);
        if (fault) throw damaged(`${file.from} ${fault}`);
        await this.store(file, path);
      });
      original.report({
        kind: "progress",
        phase: "uploading",
        unit: "bytes",
        done: (done += file.bytes),
        total,
      });
    };
    await mapParallel(
      files.filter(({ bytes }) => bytes <= shareBytes),
      parallelFiles,
      sendOne,
    );
    await mapParallel(
      files.filter(({ bytes }) => bytes > shareBytes),
      1,
      sendOne,
    );
  }

  /** Stores content that has been checked: a local file at a path, or bytes. */
  async store({ key, bytes }: CopiedFile, content: string | Buffer): Promise<void> {
    const { store, budget } = this.copy;
    if (typeof content !== "string") await store.write(key, content);
    else await store.upload(key, content, { bulk: !/\.(idx|types)$/.test(key), signal: budget.signal });
    this.sent.files++;
    this.sent.bytes += bytes;
  }

  /** Throws unless the copy's store shows each of these files at its full size. */
  async assertArrived(files: readonly CopiedFile[]): Promise<void> {
    const sizes = await this.sizesInCopy(files);
    const absent = files.find(({ key, bytes }) => sizes.get(key) !== bytes);
    if (!absent) return;
    const problem = `${printable(this.copy.store.location)}/${absent.key} was sent, but did not arrive whole`;
    throw new PackvaultError("store", problem, { remedy: "Run it again.", retryable: true });
  }

  /** Returns the sizes of those that exist. All the files must be packs, or all LFS objects. */
  private async sizesInCopy(files: readonly CopiedFile[]): Promise<Map<string, number | undefined>> {
    const { store } = this.copy;
    if (files.length <= maxLookups)
      return new Map(
        await mapParallel(files, 16, async ({ key }) => [key, (await store.stat(key))?.bytes] as const),
      );
    const sizes = new Map<string, number>();
    const folder = `${files[0]!.key.split("/", 2).join("/")}/`;
    for await (const { key, bytes } of store.list(folder)) sizes.set(key, bytes);
    return sizes;
  }
}
