/** The objects of any number of packs and the links between them, all in memory, and the walk over them. */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import { typeCodes } from "../../git/object.ts";
import type { ObjectLocation } from "../read/local-objects.ts";
import { LinkWalk, type WalkedObjects } from "../read/link-walk.ts";
import { type PackLinks, typeBits, unreadable } from "./pack-links.ts";

const headerWords = 3;
const typeMask = 2 ** typeBits - 1;

/** If two packs hold an object, the earlier pack's copy is used. Packs may be added between walks. */
export class LinkGraph implements WalkedObjects {
  constructor(
    readonly format: ObjectFormat,
    readonly packs: PackLinks[] = [],
    /** Objects that count as absent. */
    private readonly hidden: readonly Buffer[] = [],
  ) {}

  /** Returns the same graph without some objects. Whatever reaches one of them is then not whole. */
  without(ids: readonly Oid[]): LinkGraph {
    return new LinkGraph(
      this.format,
      this.packs,
      ids.map((id) => Buffer.from(id, "hex")),
    );
  }

  has(id: Oid): boolean {
    return this.locate(id) !== undefined;
  }

  /** Finds the first undamaged copy of an object. */
  locate(id: Oid | Uint8Array): ObjectLocation | undefined {
    const bytes = typeof id === "string" ? Buffer.from(id, "hex") : id;
    if (this.hidden.some((other) => other.equals(bytes))) return undefined;
    for (let pack = 0; pack < this.packs.length; pack++) {
      const { index, starts } = this.packs[pack]!;
      const position = index.positionOf(bytes);
      if (position >= 0 && starts[position] !== unreadable) return { pack, position };
    }
    return undefined;
  }

  typeAt({ pack, position }: ObjectLocation): number {
    return this.packs[pack]!.index.types[position]!;
  }

  /** Returns a commit's parents, or the object that a tag points at. Any other object, or an absent one, gives none. */
  parentsOf(id: Oid): Oid[] {
    const location = this.locate(id);
    const type = location && this.typeAt(location);
    if (type !== typeCodes.commit && type !== typeCodes.tag) return [];
    const pack = this.packs[location!.pack]!;
    const width = idBytes(this.format);
    const links = recordOf(pack, location!.position).added.subarray(type === typeCodes.commit ? 1 : 0);
    return Array.from(links, (link) => {
      const [bytes, at] = idOf(pack, link, width);
      return bytes.toString("hex", at, at + width);
    });
  }

  /** Follows a tag, and any tag that it points at, to the object at the end. */
  peel(id: Oid): Oid {
    const location = this.locate(id);
    return location && this.typeAt(location) === typeCodes.tag ? this.peel(this.parentsOf(id)[0]!) : id;
  }
}

/** The objects of a graph that some tips reach. */
export class GraphWalk extends LinkWalk {
  private readonly idWidth: number;

  constructor(private readonly graph: LinkGraph) {
    super(graph);
    this.idWidth = idBytes(graph.format);
  }

  /** Returns the distinct LFS pointers among the blobs reached. */
  lfsPointers(): LfsPointer[] {
    const found = new Map<string, LfsPointer>();
    for (const { index, pointers } of this.graph.packs) {
      for (const { position, oid, size } of pointers)
        if (this.includes(index.ids, position * this.idWidth)) found.set(`${oid} ${size}`, { oid, size });
    }
    return [...found.values()];
  }

  protected pushLinks(index: number, { pack, position }: ObjectLocation, type: number): void {
    const links = this.graph.packs[pack]!;
    if (type === typeCodes.tree) return this.pushEntries(links, position);
    const { added } = recordOf(links, position);
    const count = type === typeCodes.commit && this.stopsAt(index) ? 1 : added.length;
    for (let nth = count - 1; nth >= 0; nth--) this.pushLink(links, added[nth]!);
  }

  /** Follows a tree's bases until one is complete, and pushes each link that was added on the way and is still there. */
  private pushEntries(links: PackLinks, tree: number): void {
    // Removals are counted, since a tree can hold one object under several names.
    const removals = new Map<number, number>();
    for (let position = tree; ;) {
      const { base, removed, added } = recordOf(links, position);
      for (const link of added) {
        const count = removals.get(link);
        if (count) removals.set(link, count - 1);
        else this.pushLink(links, link);
      }
      if (base < 0) return;
      const seenBase = this.seen.indexOf(links.index.ids, base * this.idWidth);
      if (seenBase >= 0 && this.isComplete(seenBase)) return;
      for (const link of removed) removals.set(link, (removals.get(link) ?? 0) + 1);
      position = base;
    }
  }

  private pushLink(links: PackLinks, link: number): void {
    const [bytes, at] = idOf(links, link, this.idWidth);
    this.push(bytes, at, link & typeMask);
  }
}

function recordOf(
  { starts, records }: PackLinks,
  position: number,
): { base: number; removed: Uint32Array; added: Uint32Array } {
  const start = starts[position]!;
  const middle = start + headerWords + records[start + 1]!;
  return {
    base: records[start]! - 1,
    removed: records.subarray(start + headerWords, middle),
    added: records.subarray(middle, middle + records[start + 2]!),
  };
}

/** Returns where the raw id of a link's object lies. */
function idOf({ index, outside }: PackLinks, link: number, idWidth: number): [bytes: Buffer, at: number] {
  const number = link >>> typeBits;
  return number < index.count ? [index.ids, number * idWidth] : [outside, (number - index.count) * idWidth];
}
