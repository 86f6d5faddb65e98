/** Checks and completes a destination that an earlier `restoreAll` left. It reads the files, and trusts no marker. */
import { createHash } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { readdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { idBytes } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { indexPackFile } from "../../pack/index/index-pack.ts";
import type { LocalPack } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { repositoryFiles } from "../log/derived-files.ts";
import { ignoreDamage } from "../log/document.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey, packNameOf, packPrefix } from "../log/keys.ts";
import { snapshotPacks, tipsOf } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { RestoreResult } from "../open/results.ts";
import { measureLocalFile, withObjects } from "../packs/local-packs.ts";
import { faultOf, readIndexFiles } from "../packs/stored-file.ts";
import type { OpenSnapshot } from "../snapshots/open-snapshot.ts";
import { bundleHeader } from "./bundle.ts";
import { distinctPointers, mayHoldPointers, restoreLfs } from "./lfs.ts";
import { metadataGaps } from "./metadata-gaps.ts";
import { restoreResult, warnIfEmpty, type WrittenSnapshot, withSnapshot } from "./snapshot.ts";
import { withWorkDirIn } from "./staging.ts";

const nothingWritten: WrittenSnapshot = { bytes: 0, shallow: [], lfs: { objects: [], copied: 0, gaps: [] } };

/** Whether `path` looks like an earlier restore. Any other path is left to a new restore, to fill or refuse. */
export function holdsRestore(path: string, isBundle = false): boolean {
  return existsSync(isBundle ? path : join(path, "packed-refs"));
}

/** Checks and completes the restore at `path`. Returns undefined if there was nothing left to do, and no gap to report. */
export function resumeRestore(
  archive: OpenArchive,
  path: string,
  options: RestoreOptions,
): Promise<RestoreResult | undefined> {
  return withSnapshot(archive, options.at, async (snapshot) => {
    const written = options.bundle
      ? void (await checkBundle(archive, snapshot, path))
      : await resumeRepository(archive, snapshot, path, options.lfs ?? true);
    if (!options.bundle) await warnIfEmpty(archive, snapshot);
    const gaps = await metadataGaps(archive, snapshot);
    if (!written && gaps.length === 0) return undefined;
    return restoreResult(archive, snapshot, path, written ?? nothingWritten, gaps);
  });
}

/**
 * Checks that the repository at `gitDir` is the whole snapshot, and adds the LFS objects that it lacks. Returns
 * undefined if it lacked none, apart from objects that are skipped or acknowledged as missing.
 */
async function resumeRepository(
  archive: OpenArchive,
  { number, entry, view }: OpenSnapshot,
  gitDir: string,
  withLfs: boolean,
): Promise<WrittenSnapshot | undefined> {
  const refs = repositoryFiles(view, archive.format, [], number).get("packed-refs")!;
  if (!refs.equals(await readFile(join(gitDir, "packed-refs")))) throw wrongSnapshot(gitDir);
  if (!existsSync(join(gitDir, "HEAD"))) throw notWhole(gitDir, "it has no HEAD");

  // Exact copies of all the archive's packs hold every object, so they need a walk only to find LFS pointers.
  const copies = await copiedPacks(archive, gitDir);
  const isClosed =
    copies.length === snapshotPacks(archive.state).length && entry === archive.state.snapshot?.number;
  if (isClosed && !(withLfs && (await mayHoldPointers(archive)))) return undefined;

  const packs = await indexPacks(archive, gitDir, copies);
  const { shallow, pointers } = await withObjects(archive, packs, async (objects) => {
    const reached = new Reachable(objects);
    const [missing] = reached.walk(tipsOf(view), view.shallow);
    if (missing) throw notWhole(gitDir, `it lacks object ${missing}`);
    return {
      shallow: view.shallow.filter((id) => reached.includes(id)),
      pointers: withLfs ? distinctPointers(reached.lfsPointers()) : [],
    };
  });
  if (pointers.length === 0) return undefined;

  const lfs = await withWorkDirIn(gitDir, (workDir) => restoreLfs(archive, pointers, gitDir, workDir));
  if (lfs.copied === 0 && !lfs.gaps.some(({ kind }) => kind === "lfs")) return undefined;
  return { bytes: packs.reduce((sum, { bytes }) => sum + bytes, 0), shallow, lfs };
}

/** Returns the live packs that the repository holds byte for byte, each with its idx. */
async function copiedPacks(archive: OpenArchive, gitDir: string): Promise<PackRecord[]> {
  const copies: PackRecord[] = [];
  for (const record of snapshotPacks(archive.state)) {
    const isCopy = async (part: "pack" | "idx"): Promise<boolean> =>
      !faultOf(
        await measureLocalFile(join(gitDir, packKey(record.name, part)), archive.budget.signal),
        record[part],
      );
    if ((await isCopy("idx")) && (await isCopy("pack"))) copies.push(record);
  }
  return copies;
}

/** Opens a repository's packs. Those that are not among `copies` are indexed afresh, which rehashes every object. */
async function indexPacks(
  archive: OpenArchive,
  gitDir: string,
  copies: readonly PackRecord[],
): Promise<(LocalPack & { bytes: number })[]> {
  const packs: (LocalPack & { bytes: number })[] = [];
  for (const file of await readdir(join(gitDir, packPrefix)).catch(() => [])) {
    const name = packNameOf(packPrefix + file);
    if (!name || !file.endsWith(".pack")) continue;
    const path = join(gitDir, packPrefix, file);
    const record = copies.find((copy) => copy.name === name);
    const stored = record && (await readIndexFiles(archive.store, record).catch(ignoreDamage));
    const { idx, types } =
      stored ??
      (await archive.scratch
        .withDir((dir) => indexPackFile(path, archive.indexOptions(dir)))
        .catch((error: unknown) => {
          const isDamage = hasCode(error, "corrupt-pack", "malformed-object", "missing-object");
          throw isDamage ? notWhole(gitDir, `${file} is damaged`) : error;
        }));
    const found = await readFile(join(gitDir, packKey(name, "idx"))).catch(() => undefined);
    if (!found?.equals(idx)) throw notWhole(gitDir, `the idx of ${file} is missing or damaged`);
    packs.push({ path, index: new PackIndex(idx, types, archive.format), bytes: (await stat(path)).size });
  }
  return packs;
}

/** Checks that the bundle at `path` names the snapshot's refs, and that its pack matches its checksum. */
async function checkBundle(archive: OpenArchive, { view }: OpenSnapshot, path: string): Promise<void> {
  const read = (start: number, end: number): AsyncIterable<Buffer> =>
    createReadStream(path, { start, end: end - 1, signal: archive.budget.signal });
  const header = bundleHeader(view, archive.format);
  const found = await stat(path);
  if (!found.isFile() || !header.equals(await buffer(read(0, header.length)))) throw wrongSnapshot(path);

  const trailerAt = found.size - idBytes(archive.format);
  if (trailerAt <= header.length) throw notWhole(path, "it has no pack");
  const hash = createHash(archive.format);
  for await (const chunk of read(header.length, trailerAt)) hash.update(chunk);
  if (!hash.digest().equals(await buffer(read(trailerAt, found.size))))
    throw notWhole(path, "its pack fails its checksum");
}

function wrongSnapshot(path: string): PackvaultError {
  return unusable(path, "is not the snapshot that was asked for");
}

function notWhole(path: string, why: string): PackvaultError {
  return unusable(path, `is not whole: ${why}`);
}

function unusable(path: string, problem: string): PackvaultError {
  return new PackvaultError("usage", `${printable(path)} ${problem}`, {
    remedy: "Remove it to restore it again.",
  });
}
