/** Copies a snapshot's LFS objects into a restored repository, and reports those that the archive lacks. */
import { mkdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { mapParallel } from "../../base/parallel.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { FileRecord, LfsRecord } from "../log/format.ts";
import { entryKey, lfsKey } from "../log/keys.ts";
import { StatusFile } from "../log/status-file.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { Gap } from "../open/results.ts";
import { gapOfMissing } from "../open/status.ts";
import { downloadFile, measureLocalFile } from "../packs/local-packs.ts";

/** The file in a restored repository that lists, for the user, the LFS objects that it lacks. */
const missingLfsFile = "lfs/missing";

export interface RestoredLfs {
  /** The objects that the repository now holds. */
  objects: LfsPointer[];
  /** How many of them came from the store. The rest were there already. */
  copied: number;
  gaps: Gap[];
}

/**
 * Whether the packs may hold an LFS pointer. A lack of LFS records proves nothing until the packs have been scanned,
 * since an earlier release overlooked some forms of pointer.
 */
export async function mayHoldPointers({ state, store }: OpenArchive): Promise<boolean> {
  if (state.lfs.size > 0) return true;
  const status = await new StatusFile(store).read().catch(() => undefined);
  // A scan may have ended since the state was loaded, and recorded what it found in a later entry.
  return status?.pointersScanned !== true || (await store.stat(entryKey(state.entry + 1))) !== undefined;
}

/**
 * Copies LFS objects to where git-lfs looks for them, unless they are there already. An object that is missing or
 * fails its hash is left out, as a gap. `workDir` must be on the same disk.
 */
export async function restoreLfs(
  archive: OpenArchive,
  pointers: readonly LfsPointer[],
  gitDir: string,
  workDir: string,
): Promise<RestoredLfs> {
  const result: RestoredLfs = { objects: [], copied: 0, gaps: [] };
  const onBytes = lfsProgress(archive, pointers);
  let skipped = 0;

  await mapParallel(pointers, 8, async ({ oid, size }) => {
    const path = join(gitDir, lfsKey(oid));
    const held = await measureLocalFile(path, archive.budget.signal);
    if (held?.sha256 === oid) return void result.objects.push({ oid, size: held.bytes });
    const record = archive.state.lfs.get(oid);
    if (record?.state === "skipped") return void skipped++;
    // Look even for an object recorded as missing: a run may have stored it, and been killed before its commit.
    const found = await downloadLfsObject(archive, oid, path, workDir, onBytes);
    if (found?.sha256 !== oid) return void result.gaps.push(gapOf({ oid, size }, record));
    result.objects.push({ oid, size: found.bytes });
    result.copied++;
  });

  await writeMissingList(result.gaps, join(gitDir, missingLfsFile));
  if (skipped > 0) result.gaps.push({ kind: "lfs-skipped", objects: skipped });
  return result;
}

/**
 * Downloads an object to `workDir`, and renames it to `path` only if it matches its hash, so that no partial or damaged
 * file appears. Returns the size and hash of what the store had, or undefined if it had nothing.
 */
export async function downloadLfsObject(
  archive: OpenArchive,
  oid: string,
  path: string,
  workDir: string,
  onBytes: (bytes: number) => void,
): Promise<FileRecord | undefined> {
  const copy = join(workDir, oid);
  const found = await downloadFile(archive, lfsKey(oid), copy, onBytes);
  if (found?.sha256 === oid) {
    await mkdir(dirname(path), { recursive: true });
    await rename(copy, path);
  } else await rm(copy, { force: true });
  return found;
}

/** Returns a function that counts downloaded bytes, and reports them against the size of all `pointers`. */
export function lfsProgress(archive: OpenArchive, pointers: readonly LfsPointer[]): (bytes: number) => void {
  const total = pointers.reduce((sum, { size }) => sum + size, 0);
  let done = 0;
  return (bytes) =>
    archive.report({ kind: "progress", phase: "lfs", unit: "bytes", done: (done += bytes), total });
}

/** Returns the gap for an object that the store did not supply. */
export function gapOf({ oid, size }: LfsPointer, record: LfsRecord | undefined): Gap {
  if (record?.state === "missing") return gapOfMissing(oid, { ...record, size });
  const reason = record
    ? "its stored copy is lost or damaged"
    : "the archive has not fetched it; packvault archive does, while the source has it";
  return { kind: "lfs", oid, size, reason };
}

async function writeMissingList(gaps: readonly Gap[], path: string): Promise<void> {
  if (gaps.length === 0) return rm(path, { force: true });
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, gaps.map((gap) => ("oid" in gap ? `${gap.oid}\n` : "")).join(""));
}

/** Returns the outcome of a restore that leaves out the LFS objects of `pointers`. */
export function withoutLfs(pointers: readonly LfsPointer[]): RestoredLfs {
  return {
    objects: [],
    copied: 0,
    gaps: pointers.length > 0 ? [{ kind: "lfs-skipped", objects: pointers.length }] : [],
  };
}

/** Returns one pointer for each object. Empty files are left out, since they have no content to store. */
export function distinctPointers(pointers: Iterable<LfsPointer>): LfsPointer[] {
  return [
    ...new Map(
      [...pointers].filter(({ size }) => size > 0).map((pointer) => [pointer.oid, pointer]),
    ).values(),
  ];
}
