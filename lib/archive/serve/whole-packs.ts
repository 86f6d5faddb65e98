/**
 * Hands copies of the live packs to a clone as they are, as a restore of the latest snapshot does. They match the
 * log, and were checked for missing objects when they were stored, so only LFS pointers need a walk.
 */
import { rename, stat } from "node:fs/promises";
import { join } from "node:path";
import { KiB, MiB } from "../../base/limits.ts";
import { count } from "../../base/text.ts";
import { idBytes, type Oid } from "../../git/object-id.ts";
import { appendFullEntries } from "../../pack/format/append-entries.ts";
import { encodeFullEntry, writeFullEntries } from "../../pack/format/pack-writer.ts";
import type { LocalObjects, LocalPack } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { snapshotPacks, type State } from "../log/state.ts";
import { finishPack } from "../packs/finish-pack.ts";
import { mayHoldPointers } from "../restore/lfs.ts";
import type { Outgoing, OutgoingPack, ServeContext } from "./request.ts";

// A walk is quick if it meets this many objects, which takes less time than starting the process, or this share of them.
const quickWalkObjects = 2000;
const quickWalkShare = 0.02;
/** The size up to which writing a new pack is quick too. */
const smallArchiveBytes = 8 * MiB;
// The time to compress one object, and to put one in an idx, as the bytes that can be hashed meanwhile.
const compressionCostBytes = 64 * KiB;
const idxEntryCostBytes = KiB / 2;

/**
 * Whether the fetch is a clone of the latest snapshot that reaches too much for a quick walk. A long walk takes
 * several times as long as the copy.
 */
export function mayHandOver(
  { archive, snapshot, request, receiver }: ServeContext,
  objects: LocalObjects,
): boolean {
  const { wants, cloning, exact, depth, followTags } = request;
  if (!cloning || exact || depth !== undefined || !receiver.isEmpty) return false;
  if (snapshot.entry !== archive.state.snapshot?.number || !holdsAll(objects, wants)) return false;
  if (countOf(objects) <= quickWalkObjects && snapshotPackBytes(archive.state) <= smallArchiveBytes)
    return false;
  // Git follows tags in a clone only with --single-branch. Any other clone reaches most of the archive.
  if (!followTags) return true;
  const maxCount = Math.max(quickWalkObjects, countOf(objects) * quickWalkShare);
  const reachable = new Reachable(objects);
  reachable.walk(wants, snapshot.view.shallow, maxCount);
  return reachable.count > maxCount;
}

/** Returns the total size of the packs that snapshots can need. */
export function snapshotPackBytes(state: State): number {
  return snapshotPacks(state).reduce((sum, { pack }) => sum + pack.bytes, 0);
}

export async function handOver(context: ServeContext, objects: LocalObjects): Promise<Outgoing> {
  const { archive, snapshot, request } = context;
  archive.report({ kind: "detail", message: `Using ${count(objects.packs.length, "pack")} unchanged` });
  const reachable = (await mayHoldPointers(archive)) ? new Reachable(objects) : undefined;
  reachable?.walk(request.wants, snapshot.view.shallow);
  const pointers = reachable?.lfsPointers() ?? [];
  return {
    packs: await withWantsFirst(context, objects),
    pointers,
    shallow: { added: snapshot.view.shallow.filter((id) => objects.has(id)), removed: [] },
  };
}

/** Describes a pack that `copyPacks` has copied. */
export function outgoingCopy({ path, index }: LocalPack): OutgoingPack {
  return { path: path.slice(0, -".pack".length), hash: index.packHash.toString("hex") };
}

/**
 * Returns the packs, with one at the front that holds every want. Git accepts a helper's word that a clone is connected
 * only for the tips in one pack (see its connected.c), and would walk the whole history from any other.
 */
async function withWantsFirst(
  { archive, request, dir }: ServeContext,
  objects: LocalObjects,
): Promise<OutgoingPack[]> {
  const { format } = archive;
  const [largest, ...others] = objects.packs.toSorted((a, b) => b.index.count - a.index.count) as [
    LocalPack,
    ...LocalPack[],
  ];
  const raw = Buffer.from(request.wants.join(""), "hex");
  const elsewhere = request.wants.filter(
    (_, nth) => largest.index.positionOf(raw, nth * idBytes(format)) < 0,
  );
  const rest = others.map(outgoingCopy);
  if (elsewhere.length === 0) return [outgoingCopy(largest), ...rest];

  // Either write a pack of all the wants, or add those that it lacks to the largest pack, whichever is quicker.
  const entriesOf = (ids: readonly Oid[]): Map<Oid, Buffer> =>
    new Map(ids.map((id) => [id, encodeFullEntry(objects.read(id)!)]));
  const appendCostBytes = (await stat(largest.path)).size + largest.index.count * idxEntryCostBytes;
  if ((request.wants.length - elsewhere.length) * compressionCostBytes < appendCostBytes) {
    const written = writeFullEntries(entriesOf(request.wants), join(dir, "wants"), format);
    return [await finishPack(written, format), outgoingCopy(largest), ...rest];
  }
  const idx = await appendFullEntries(largest, entriesOf(elsewhere), format);
  const path = join(dir, "appended");
  await rename(largest.path, path);
  return [await finishPack({ path, idx }, format), ...rest];
}

function holdsAll(objects: LocalObjects, ids: readonly Oid[]): boolean {
  const raw = Buffer.from(ids.join(""), "hex");
  return ids.every((_, nth) => objects.locate(raw, nth * idBytes(objects.format)));
}

function countOf({ packs }: LocalObjects): number {
  return packs.reduce((sum, { index }) => sum + index.count, 0);
}
