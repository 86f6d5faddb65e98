/** Serves a small fetch: reads the objects that the receiver lacks one by one, and leaves the packs in the store. */
import { join } from "node:path";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import { count, formatBytes } from "../../base/text.ts";
import { type LfsPointer, parseLfsPointer } from "../../git/lfs-pointer.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { type GitObject, type ObjectLink, parseCommit, parseTag, parseTree } from "../../git/object.ts";
import { encodeFullEntry, writeFullEntries } from "../../pack/format/pack-writer.ts";
import { finishPack } from "../packs/finish-pack.ts";
import { findBoundary, shallowChange } from "./boundary.ts";
import { RangedObjects } from "./ranged-objects.ts";
import { followedTags, type Outgoing, type ServeContext } from "./request.ts";

/** A fetch of up to this many objects is never given up for its cost. */
const smallFetchObjects = 200;
/** The cost of one request, in bytes. Up to `parallelReads` of them wait together. */
const requestCostBytes = 8 * KiB;
const parallelReads = 16;
// The objects are held in memory, and are sent without deltas. These limits bound both costs.
const maxObjects = 20_000;
const maxContentBytes = 256 * MiB;

/**
 * Returns undefined if whole packs would serve the fetch better. That includes any sign of damage: only a whole pack
 * has a checksum that shows which file is at fault, and another pack may hold a good copy.
 */
export async function serveByRanges(context: ServeContext): Promise<Outgoing | undefined> {
  try {
    return await new RangedFetch(context).run();
  } catch (error) {
    if (!hasCode(error, "too-large", "limit", "damaged", "missing-object", "malformed-object")) throw error;
    context.archive.report({ kind: "detail", message: `Reading whole packs, since ${error.problem}` });
    return undefined;
  }
}

class RangedFetch {
  private readonly objects: RangedObjects;
  /** The pack entry of each object to send. */
  private readonly entries = new Map<Oid, Buffer>();
  private readonly pointers: LfsPointer[] = [];
  private readonly seen = new Set<Oid>();
  /** The objects at which the walk stopped because the receiver has them, apart from blobs. */
  private readonly held: Oid[] = [];
  private objectsRead = 0;
  private contentBytes = 0;

  constructor(private readonly context: ServeContext) {
    const { limits } = context.archive;
    const maxObjectBytes = Math.min(limits.maxObjectBytes, maxContentBytes);
    this.objects = new RangedObjects(context.archive, { ...limits, maxObjectBytes });
  }

  async run(): Promise<Outgoing> {
    const { context, entries, objects } = this;
    const { archive, receiver, dir } = context;
    const isSent = (id: Oid): boolean => entries.has(id);
    const boundary = await findBoundary(context, (id) => this.read(id));
    await this.walk(boundary.roots, boundary.stops);
    await this.walk(followedTags(context, isSent), boundary.stops);
    if (!(await receiver.isConnected(this.held)))
      throw new PackvaultError("missing-object", "this repository holds only a part of some commits");
    const shallow = await shallowChange(context, boundary, isSent, (id) => objects.read(id));

    this.reportProgress(entries.size);
    const cost = `${formatBytes(objects.bytes)} in ${count(objects.requests, "request")}`;
    archive.report({ kind: "detail", message: `Read ${count(entries.size, "object")} by ranges: ${cost}` });
    const written = entries.size > 0 && writeFullEntries(entries, join(dir, "new"), archive.format);
    return {
      packs: written ? [await finishPack(written, archive.format)] : [],
      pointers: this.pointers,
      shallow,
    };
  }

  /** Adds all that `roots` reach and the receiver lacks. It goes breadth first, so that reads can overlap. */
  private async walk(roots: readonly Oid[], stops: ReadonlySet<Oid>): Promise<void> {
    let level: { id: Oid; type?: ObjectLink["type"] }[] = roots.map((id) => ({ id }));
    while ((level = level.filter(({ id }) => !this.seen.has(id) && this.seen.add(id))).length > 0) {
      const lacking = new Set(await this.context.receiver.lacking(level.map(({ id }) => id)));
      for (const { id, type } of level) if (type !== "blob" && !lacking.has(id)) this.held.push(id);
      if (this.entries.size + lacking.size > maxObjects) throw tooLarge();
      level = (await mapParallel([...lacking], parallelReads, (id) => this.add(id, stops.has(id)))).flat();
    }
  }

  /** Adds one object to the pack, and returns its links to objects that the walk has not met. */
  private async add(id: Oid, isShallow: boolean): Promise<ObjectLink[]> {
    const object = await this.read(id);
    if (!object) throw new PackvaultError("missing-object", `no idx lists ${id}`);
    this.entries.set(id, encodeFullEntry(object));
    const pointer = object.type === "blob" && parseLfsPointer(object.data);
    if (pointer) this.pointers.push(pointer);
    this.reportProgress();
    return linksOf(object, this.context.archive.format, isShallow).filter((link) => !this.seen.has(link.id));
  }

  /** Reads an object. Throws `too-large` once the reads have cost as much as their packs would have. */
  private async read(id: Oid): Promise<GitObject | undefined> {
    const { bytes, requests, usedPackBytes } = this.objects;
    const isCostly =
      this.objectsRead > smallFetchObjects && bytes + requests * requestCostBytes > usedPackBytes;
    if (isCostly || this.objectsRead > maxObjects || this.contentBytes > maxContentBytes) throw tooLarge();
    const object = await this.objects.read(id);
    this.objectsRead++;
    this.contentBytes += object?.data.length ?? 0;
    return object;
  }

  private reportProgress(total?: number): void {
    const [done, bytes] = [this.entries.size, this.objects.bytes];
    this.context.archive.report({
      kind: "progress",
      phase: "receiving",
      unit: "objects",
      done,
      total,
      bytes,
    });
  }
}

function tooLarge(): PackvaultError {
  return new PackvaultError("too-large", "the fetch is large");
}

function linksOf({ type, data }: GitObject, format: ObjectFormat, isShallow: boolean): ObjectLink[] {
  if (type === "blob") return [];
  if (type === "tag") return [parseTag(data, format)];
  if (type === "tree")
    return [...parseTree(data, format)].flatMap(({ id, type }) => (type ? [{ id, type }] : []));
  const { tree, parents } = parseCommit(data, format);
  return [{ id: tree, type: "tree" }, ...(isShallow ? [] : parents).map((id) => ({ id, type }))];
}
