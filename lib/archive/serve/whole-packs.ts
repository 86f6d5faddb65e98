/**
 * Hands copies of the live packs to a clone as they are, as a restore of the latest snapshot does. They match the
 * log, and were checked for missing objects when they were stored, so only LFS pointers need a walk.
 */
import { join } from "node:path";
import { MiB } from "../../base/limits.ts";
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { encodeFullEntry, writeFullEntries } from "../../pack/format/pack-writer.ts";
import type { LocalObjects, LocalPack } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { writePack } from "../../pack/read/write-pack.ts";
import { snapshotPacks, type State } from "../log/state.ts";
import { mayHoldPointers } from "../restore/lfs.ts";
import { finishPack } from "./outgoing-pack.ts";
import type { Outgoing, OutgoingPack, ServeContext } from "./request.ts";

// A walk is quick if it meets this many objects, which takes less time than starting the process, or this share of them.
const quickWalkObjects = 2000;
const quickWalkShare = 0.05;
/** The size up to which writing a new pack is quick too. */
const smallArchiveBytes = 8 * MiB;
/** Compressing an object anew takes about as long as `writePack` takes to pass over this many. */
const recompressionCost = 50;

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
  if (snapshot.number !== archive.state.snapshot?.number || !wants.every((id) => objects.has(id)))
    return false;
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
  const first = objects.packs.find(({ index }) => request.wants.every((id) => index.positionOf(id) >= 0));
  const others = objects.packs.filter((pack) => pack !== first).map(outgoingCopy);
  return {
    packs: [first ? outgoingCopy(first) : await writeWants(context, objects), ...others],
    pointers: reachable?.lfsPointers() ?? [],
    shallow: { added: snapshot.view.shallow.filter((id) => objects.has(id)), removed: [] },
  };
}

/** Describes a pack that `copyPacks` has copied. */
export function outgoingCopy({ path, index }: LocalPack): OutgoingPack {
  return { path: path.slice(0, -".pack".length), hash: index.packHash.toString("hex") };
}

/**
 * Writes a pack of only the wanted objects. Git accepts a helper's word that a clone is connected only for the tips
 * in one pack (see its connected.c), and would walk the whole history from any other.
 */
async function writeWants(
  { archive, request, dir }: ServeContext,
  objects: LocalObjects,
): Promise<OutgoingPack> {
  const [path, wants] = [join(dir, "wants"), new Set(request.wants)];
  const entryOf = (id: Oid): [Oid, Buffer] => [id, encodeFullEntry(objects.read(id)!)];
  const written =
    wants.size * recompressionCost < countOf(objects)
      ? writeFullEntries(new Map(Array.from(wants, entryOf)), path, archive.format)
      : await writePack(objects, path, {
          keep: { includes: (id) => wants.has(id) },
          signal: archive.budget.signal,
        });
  return finishPack(written, archive.format);
}

function countOf({ packs }: LocalObjects): number {
  return packs.reduce((sum, { index }) => sum + index.count, 0);
}
