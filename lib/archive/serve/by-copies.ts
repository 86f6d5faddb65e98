/** Serves a large fetch: copies whole packs to the local disk, and writes one pack of what the receiver lacks. */
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { MiB } from "../../base/limits.ts";
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { LocalObjects } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { writePack } from "../../pack/read/write-pack.ts";
import type { PackRecord } from "../log/format.ts";
import { snapshotPacks, tipsOf } from "../log/state.ts";
import { finishPack } from "../packs/finish-pack.ts";
import { type CopiedPacks, copyPacks, withObjects } from "../packs/local-packs.ts";
import { mayHoldPointers } from "../restore/lfs.ts";
import { type Boundary, findBoundary, shallowChange } from "./boundary.ts";
import { followedTags, type Outgoing, type ServeContext } from "./request.ts";
import { handOver, mayHandOver, outgoingCopy } from "./whole-packs.ts";

/** The outcome of a walk of some packs. */
interface Walked {
  boundary: Boundary;
  reachable: Reachable;
  /** The objects that are needed, and that neither those packs nor the receiver can supply. */
  missing: Oid[];
}

export async function serveByCopies(context: ServeContext): Promise<Outgoing> {
  const { archive, dir } = context;
  const copied: CopiedPacks = { packs: [], damage: [] };
  let missing: Oid[] = [];
  for (const batch of batchesOf(context)) {
    const { packs, damage } = await copyPacks(archive, batch, dir);
    copied.packs.push(...packs);
    copied.damage.push(...damage);
    const outgoing = await withObjects(archive, copied.packs, async (objects) => {
      if (copied.damage.length === 0 && mayHandOver(context, objects)) return handOver(context, objects);
      const walked = await walk(context, objects);
      missing = walked.missing;
      return missing.length === 0 ? repack(context, objects, walked) : undefined;
    });
    if (!outgoing) continue;
    for (const { message } of copied.damage) archive.warn(`All that was fetched is whole, but ${message}`);
    return outgoing;
  }
  throw missingError(context, missing, copied.damage);
}

/**
 * Returns the packs in the order in which to copy them. A receiver that has older history needs only the recent
 * packs, which are the small ones. So each batch about doubles what has been copied, until nothing is missing.
 */
function batchesOf({ archive, receiver, request }: ServeContext): PackRecord[][] {
  const packs = snapshotPacks(archive.state);
  if (receiver.isEmpty || request.depth !== undefined) return [packs];
  const batches: PackRecord[][] = [[]];
  let [bytes, limitBytes] = [0, MiB];
  for (const record of packs.sort((a, b) => a.pack.bytes - b.pack.bytes)) {
    if ((bytes += record.pack.bytes) > limitBytes) {
      if (batches.at(-1)!.length > 0) batches.push([]);
      limitBytes = 2 * bytes;
    }
    batches.at(-1)!.push(record);
  }
  return batches;
}

async function walk(context: ServeContext, objects: LocalObjects): Promise<Walked> {
  const { receiver } = context;
  const boundary = await findBoundary(context, (id) => objects.read(id));
  const stops = [...boundary.stops];
  const reachable = new Reachable(objects);
  const absent = reachable.walk(boundary.roots, stops);
  // A tag that these packs lack is no fault: git asks for it afterwards, if it wants it.
  const tags = followedTags(context, (id) => reachable.includes(id)).filter((id) => objects.has(id));
  const outside = tags.length > 0 ? [...new Set([...absent, ...reachable.walk(tags, stops)])] : absent;
  const lacking = await receiver.lacking(outside);
  const missing = lacking.length > 0 || (await receiver.isConnected(outside)) ? lacking : outside;
  return { boundary, reachable, missing };
}

/** Writes one pack with exactly the objects that were reached and that the receiver lacks. */
async function repack(context: ServeContext, objects: LocalObjects, walked: Walked): Promise<Outgoing> {
  const { archive, receiver, dir } = context;
  const { boundary, reachable } = walked;
  const lacking = receiver.isEmpty ? undefined : new Set(await receiver.lacking([...reachable.ids()]));
  const includes = (id: Oid): boolean => (lacking ? lacking.has(id) : reachable.includes(id));
  const objectCount = lacking?.size ?? reachable.count;
  archive.report({ kind: "detail", message: `Packing ${count(objectCount, "object")}` });
  const rest = {
    pointers: (await mayHoldPointers(archive)) ? reachable.lfsPointers() : [],
    shallow: await shallowChange(context, boundary, includes, (id) => objects.read(id)),
  };
  if (objectCount === 0) return { packs: [], ...rest };
  const [only, second] = objects.packs;
  if (!second && !only!.suspect && only!.index.count === objectCount)
    return { packs: [outgoingCopy(only!)], ...rest };
  const written = await writePack(objects, join(dir, "new"), {
    keep: { includes },
    signal: archive.budget.signal,
  });
  return { packs: [await finishPack(written, archive.format)], ...rest };
}

function missingError(
  { snapshot, request }: ServeContext,
  missing: Oid[],
  damage: PackvaultError[],
): PackvaultError {
  const problem = `snapshot ${snapshot.number} lacks at least ${count(missing.length, "object")}, such as ${missing[0]}`;
  if (damage[0]) return new PackvaultError("damaged", `${problem}, because ${damage[0].message}`);
  const [tips, absent] = [new Set(tipsOf(snapshot.view)), new Set(missing)];
  const unknown = request.wants.find((id) => absent.has(id) && !tips.has(id));
  if (!unknown) return new PackvaultError("damaged", problem, { remedy: "Run packvault repair." });
  return new PackvaultError("not-found", `the archive has no object ${unknown}`, {
    remedy: "packvault log lists the ids that each ref has had.",
  });
}
