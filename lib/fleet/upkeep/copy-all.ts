/** The `copy` command's work: brings the copies of many archives up to date. */
import { copyArchive, type CopyOptions, type CopyResult } from "../../archive/copy.ts";
import { assertApart } from "../../archive/copy/lineage.ts";
import { assertReachable } from "../credentials/replica.ts";
import { eachArchive, type EachArchiveOptions, type EachArchiveResult } from "./each-archive.ts";

export interface CopyAllResult extends Pick<EachArchiveResult<CopyResult>, "failed" | "skipped"> {
  /** `failed` if any archive failed, else `partial` if the deadline left work undone. */
  status: "ok" | "partial" | "failed";
  store: string;
  destination: string;
  sent: CopyResult["sent"];
  archives: CopyResult[];
}

/** Copies every archive under `under`, which is an owner's URL or a prefix. A failure stops no other archive. */
export async function copyAll(
  under: string | undefined,
  { to, onCopyLost, ...options }: EachArchiveOptions & CopyOptions & { onResult?(result: CopyResult): void },
): Promise<CopyAllResult> {
  await assertApart(options.store, to);
  await assertReachable(to);
  const { results, failed, skipped } = await eachArchive(
    under,
    // Those that are known to be behind go first, so that a time limit does not go on the others each time.
    {
      ...options,
      rank: ({ status }) =>
        Number(status?.replica?.location === to.location && status.replica.entry === status.summary?.entry),
    },
    async ({ key }, common) => {
      const result = await copyArchive(key, { ...common, to, onCopyLost });
      options.onResult?.(result);
      return result;
    },
  );
  // A folder with only a name file, or the record of a failure, is no archive.
  const archives = results.filter(({ repository }) => repository !== "");
  const isPartial = skipped.length > 0 || archives.some(({ status }) => status === "partial");
  const total = (unit: "files" | "bytes"): number => archives.reduce((sum, { sent }) => sum + sent[unit], 0);
  return {
    status: failed.length > 0 ? "failed" : isPartial ? "partial" : "ok",
    store: options.store.location,
    destination: to.location,
    sent: { files: total("files"), bytes: total("bytes") },
    archives,
    failed,
    skipped,
  };
}
