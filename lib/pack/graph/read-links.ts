/** Reads the links of every object in one local pack, so that walks no longer need the pack. */
import { idBytes, type Oid } from "../../git/object-id.ts";
import { malformedObject, parseCommit, parseTag, typeCodes } from "../../git/object.ts";
import { compareBytes, sharedBytes } from "../format/bytes.ts";
import { IdSet } from "../format/id-set.ts";
import type { PackIndex } from "../format/pack-index.ts";
import { TreeCursor } from "../fsck/tree-reader.ts";
import type { LocalObjects } from "../read/local-objects.ts";
import { Pacer } from "../read/pacer.ts";
import { none, PackEntries } from "../read/pack-entries.ts";
import { noRecord, type PackLinks, typeBits, unreadable } from "./pack-links.ts";

const noTree = Buffer.alloc(0);

/** `objects` must hold a single pack. */
export async function readLinks(objects: LocalObjects, signal?: AbortSignal): Promise<PackLinks> {
  const pacer = new Pacer(signal);
  const entries = new PackEntries(objects);
  const { index, suspect } = objects.packs[0]!;
  const reader = new LinkReader(objects, index);
  const starts = new Uint32Array(index.count).fill(noRecord);
  const pointers: PackLinks["pointers"] = [];
  // In the order of the pack, a delta's base is usually still cached.
  for (const position of entries.order) {
    if (pacer.isDue()) await pacer.pause();
    if (suspect && entries.copyInUse(position) !== position) starts[position] = unreadable;
    else if (index.types[position] === typeCodes.blob) {
      const pointer = objects.pointerAt({ pack: 0, position });
      if (pointer) pointers.push({ ...pointer, position });
    } else {
      const isTree = index.types[position] === typeCodes.tree;
      starts[position] = reader.record(position, isTree ? entries.baseOf(position) : none);
    }
  }
  return { index, starts, pointers, ...reader.finish() };
}

class LinkReader {
  /** The first word is unused, so that no record starts at `noRecord`. */
  private records = new Uint32Array(1024);
  private length = 1;
  private readonly outside: IdSet;
  private readonly idWidth: number;
  private readonly removed: number[] = [];
  private readonly added: number[] = [];

  constructor(
    private readonly objects: LocalObjects,
    private readonly index: PackIndex,
  ) {
    this.idWidth = idBytes(objects.format);
    this.outside = IdSet.create(this.idWidth);
  }

  /** Appends the record of a commit, tree or tag, and returns where it starts. `base` is a tree's base, or `none`. */
  record(position: number, base: number): number {
    const { objects, added, removed } = this;
    const { type, data } = objects.readAt({ pack: 0, position });
    const add = (id: Oid, code: number): number => added.push(this.linkTo(Buffer.from(id, "hex"), 0, code));
    added.length = removed.length = 0;
    if (type === "commit") {
      const { tree, parents } = parseCommit(data, objects.format);
      add(tree, typeCodes.tree);
      for (const parent of parents) add(parent, typeCodes.commit);
    } else if (type === "tag") {
      const target = parseTag(data, objects.format);
      add(target.id, typeCodes[target.type]);
    } else if (
      !this.compareTrees(base === none ? noTree : objects.readAt({ pack: 0, position: base }).data, data)
    ) {
      throw malformedObject(`tree ${this.index.idAt(position)} has an entry that cannot be read`);
    }
    return this.append([base + 1, removed.length, added.length], removed, added);
  }

  finish(): Pick<PackLinks, "records" | "outside"> {
    return { records: this.records.slice(0, this.length), outside: Buffer.from(this.outside.ids) };
  }

  /**
   * Fills `removed` and `added` with the entries that only one of two trees has. Returns false if either does not parse.
   * Only equal entries are passed over, so entries that are out of order cost nothing but space.
   */
  private compareTrees(base: Buffer, tree: Buffer): boolean {
    const [old, now] = [new TreeCursor(this.idWidth), new TreeCursor(this.idWidth)];
    for (let from = 0, at = 0; from < base.length || at < tree.length;) {
      const sharedEnd = from + sharedBytes(base, from, tree, at);
      let fromEnd: number;
      while ((fromEnd = old.read(base, from, base.length)) >= 0 && fromEnd <= sharedEnd) {
        at += fromEnd - from;
        from = fromEnd;
      }
      const end = now.read(tree, at, tree.length);
      if ((fromEnd < 0 && from < base.length) || (end < 0 && at < tree.length)) return false;
      if (end < 0 && fromEnd < 0) break;
      const order =
        end < 0
          ? -1
          : fromEnd < 0
            ? 1
            : compareBytes(base, old.nameStart, tree, now.nameStart, now.idStart - now.nameStart);
      const isSame =
        order === 0 &&
        old.type === now.type &&
        compareBytes(base, old.idStart, tree, now.idStart, this.idWidth) === 0;
      if (order <= 0) {
        if (!isSame && old.type !== 0) this.removed.push(this.linkTo(base, old.idStart, old.type));
        from = fromEnd;
      }
      if (order >= 0) {
        if (!isSame && now.type !== 0) this.added.push(this.linkTo(tree, now.idStart, now.type));
        at = end;
      }
    }
    return true;
  }

  private linkTo(bytes: Buffer, at: number, type: number): number {
    const position = this.index.positionOf(bytes, at);
    return (position >= 0 ? position : this.index.count + this.outside.add(bytes, at)) * 2 ** typeBits + type;
  }

  private append(...parts: number[][]): number {
    const start = this.length;
    for (const part of parts) {
      if (this.length + part.length > this.records.length) {
        const larger = new Uint32Array(2 * (this.length + part.length));
        larger.set(this.records);
        this.records = larger;
      }
      this.records.set(part, this.length);
      this.length += part.length;
    }
    return start;
  }
}
