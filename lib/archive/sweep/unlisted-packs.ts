/**
 * Lists and reads the unlisted packs: those that are stored but not live. They are retired packs, orphans of runs
 * that never committed, and the packs that a repair put in the quarantine.
 */
import { hash } from "node:crypto";
import { join } from "node:path";
import { hasCode } from "../../base/errors.ts";
import { idBytes } from "../../git/object-id.ts";
import { parseFanout } from "../../pack/format/idx.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import type { StoredObject } from "../../store/store.ts";
import type { LogEntry } from "../log/format.ts";
import { hiddenIdxSuffix, packNameOf, packPrefix, quarantinePrefix } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";

export interface StoredPack {
  /** The key of its files, without their suffixes. */
  stem: string;
  name: string;
}

export interface UnlistedPack extends StoredPack {
  isQuarantined: boolean;
  files: StoredObject[];
}

/** The size of a pack's header. An empty pack has only that and a hash. */
const headerBytes = 12;

/** Lists the unlisted packs. `otherFiles` are the files in the quarantine that belong to no pack. */
export async function listUnlisted({
  store,
  state,
}: OpenArchive): Promise<{ packs: UnlistedPack[]; otherFiles: StoredObject[] }> {
  const live = new Set(state.packs.map(({ name }) => name));
  const packs = new Map<string, UnlistedPack>();
  const otherFiles: StoredObject[] = [];
  for await (const file of store.list(packPrefix)) {
    const isQuarantined = file.key.startsWith(quarantinePrefix);
    const name = packNameOf(file.key.replace(quarantinePrefix, packPrefix));
    if (!name && isQuarantined) otherFiles.push(file);
    if (!name || (live.has(name) && !isQuarantined)) continue;
    const stem = (isQuarantined ? quarantinePrefix : packPrefix) + name;
    if (!packs.has(stem)) packs.set(stem, { stem, name, isQuarantined, files: [] });
    packs.get(stem)!.files.push(file);
  }
  return { packs: [...packs.values()], otherFiles };
}

/** Whether a log entry makes one of these packs live. */
export function addsAny({ packs }: LogEntry, unlisted: readonly StoredPack[]): boolean {
  return (packs?.added ?? []).some((added) => unlisted.some(({ name }) => name === added.name));
}

/** Whether the `.pack` file is there and not empty. Indexes alone can go, since they can be rebuilt if it returns. */
export function mayHoldObjects({ format }: OpenArchive, { files }: UnlistedPack): boolean {
  return files.some(({ key, bytes }) => key.endsWith(".pack") && bytes > headerBytes + idBytes(format));
}

/** Reads the pack's idx, if it is stored and passes its own checksum. It gives ids and offsets, and every type as 0. */
export async function readStoredIndex(
  { store, format }: OpenArchive,
  { stem }: StoredPack,
): Promise<PackIndex | undefined> {
  const idx = (await store.read(`${stem}.idx`)) ?? (await store.read(stem + hiddenIdxSuffix));
  const width = idBytes(format);
  if (!idx || !hash(format, idx.subarray(0, -width), "buffer").equals(idx.subarray(-width))) return undefined;
  return new PackIndex(idx, new Uint8Array(parseFanout(idx)[256]!), format);
}

/** Copies the pack into `dir` and indexes it. Returns undefined if it is missing from the store. */
export async function copyAndIndex(
  archive: OpenArchive,
  { stem, name }: StoredPack,
  dir: string,
): Promise<{ index: PackIndex; idx: Buffer } | "damaged" | undefined> {
  // Load the indexer only here, since most sweeps never need it.
  const [{ downloadFile }, { indexPackFile }] = await Promise.all([
    import("../packs/local-packs.ts"),
    import("../../pack/index/index-pack.ts"),
  ]);
  const path = join(dir, `${name}.pack`);
  try {
    if (!(await downloadFile(archive, `${stem}.pack`, path))) return undefined;
    const { idx, types } = await indexPackFile(path, archive.indexOptions(dir));
    return { idx, index: new PackIndex(idx, types, archive.format) };
  } catch (error) {
    if (!hasCode(error, "corrupt-pack", "missing-object", "malformed-object", "limit")) throw error;
    return "damaged";
  }
}
