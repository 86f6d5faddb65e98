/** Brings back the LFS objects that a repair has found missing. */
import { mapParallel } from "../../base/parallel.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { Repository } from "../../remote/repository.ts";
import { fetchLfs } from "../lfs/download.ts";
import { unrecordedLfsFiles } from "../lfs/records.ts";
import type { Change, LfsRecord } from "../log/format.ts";
import { lfsKey } from "../log/keys.ts";
import { isInDoubt, type State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { SourceOptions } from "../open/options.ts";
import type { Problem, RepairResult } from "../open/results.ts";
import { faultOf, measureStoredFile } from "../packs/stored-file.ts";

const lostFile = "its stored copy is lost. packvault sync stores it again, if the forge still has the file";

/**
 * Brings back each object of `records` that the state has as missing: from the store if its file is still there, or
 * else from the source. Returns a problem for each that stays missing.
 */
export async function repairLfs(
  archive: OpenArchive,
  source: Repository | undefined,
  options: SourceOptions,
  records: Change["lfs"],
): Promise<Pick<RepairResult, "actions" | "problems">> {
  const base = archive.state;
  const missingIn = (state: State): (LfsPointer & { reason?: string; notBefore?: string })[] =>
    Object.keys(records ?? {}).flatMap((oid) => {
      const record = state.lfs.get(oid);
      return record?.state === "missing" ? { oid, ...record } : [];
    });
  // When a log entry is lost, so are its LFS records, but the files stay. Record those of a lost snapshot too, so
  // that a prune can drop them once it has expired.
  const unrecorded = isInDoubt(base) ? await unrecordedLfsFiles(archive) : [];
  const found = await mapParallel(
    [...missingIn(base), ...unrecorded.map((pointer) => ({ ...pointer, notBefore: undefined }))],
    8,
    async ({ oid, size, notBefore }): Promise<[string, LfsRecord][]> => {
      // With `notBefore`, a sweep may yet delete the file, so it does not count as stored.
      const file = notBefore
        ? undefined
        : await measureStoredFile(archive.store, lfsKey(oid), archive.budget.signal);
      return faultOf(file, { bytes: size, sha256: oid }) ? [] : [[oid, { state: "stored", size }]];
    },
  );
  if (found.flat().length > 0)
    await archive.commit(base, { kind: "lfs", lfs: Object.fromEntries(found.flat()) });

  const actions: string[] = [];
  const pointers = missingIn(archive.state).map(({ oid, size }) => ({ oid, size }));
  if (source && pointers.length > 0)
    await fetchLfs(archive, source, options, pointers, ({ oid }) => actions.push(`Fetched ${lfsKey(oid)}.`));
  // With a reason, the object counts as asked for, so that its absence can be acknowledged.
  const unexplained = archive.isMetadata ? missingIn(archive.state).filter(({ reason }) => !reason) : [];
  if (unexplained.length > 0) {
    const lfs = unexplained.map(({ oid, ...record }) => [
      oid,
      { ...record, state: "missing", reason: lostFile },
    ]);
    await archive.commit(archive.state, { kind: "lfs", lfs: Object.fromEntries(lfs) as Change["lfs"] });
  }
  const problems = missingIn(archive.state).map(
    ({ oid, reason = "the source's URL is lost; run archive" }): Problem => ({
      kind: "lfs",
      key: lfsKey(oid),
      message: `${lfsKey(oid)} could not be fetched: ${reason}`,
    }),
  );
  return { actions, problems };
}
