/** Speeds up a walk of history by reading only the tree entries that changed since a directory's last version. */
import { KiB } from "../../base/limits.ts";
import { idBytes, type ObjectFormat } from "../../git/object-id.ts";
import { compareBytes, floorIndex, sharedBytes } from "../format/bytes.ts";
import { TreeCursor, TreeLayout } from "../fsck/tree-reader.ts";

/**
 * The sizes of tree to compare. A smaller tree is quicker to read in full, and a larger one is not worth keeping.
 */
const [minBytes, maxBytes] = [KiB, 256 * KiB];
/** How many directories' last versions are kept. */
const slotCount = 251;
const space = 0x20;

/** The last tree that was read for a directory. */
interface Version {
  tree: number;
  data: Buffer;
  layout: TreeLayout;
}

/**
 * Reports the links of trees to `onLink`. A tree is usually much like the last version of its directory. If
 * `isComplete` says that everything under that version is present, the entries that both share are skipped.
 */
export class TreeDiffReader {
  private readonly versions = new Array<Version | undefined>(slotCount);
  private readonly cursor: TreeCursor;
  private readonly idWidth: number;
  private spareLayout = new TreeLayout();

  constructor(
    format: ObjectFormat,
    private readonly isComplete: (tree: number) => boolean,
    private readonly onLink: (data: Buffer, link: TreeCursor) => void,
  ) {
    this.idWidth = idBytes(format);
    this.cursor = new TreeCursor(this.idWidth);
  }

  /** Reads one tree, which the caller knows by the number `tree`. Returns false if it does not parse. */
  read(tree: number, data: Buffer): boolean {
    const { cursor } = this;
    const slot = data.length >= minBytes && data.length <= maxBytes ? this.slotOf(data) : -1;
    const known = slot < 0 ? undefined : this.versions[slot];
    const last = known && this.isComplete(known.tree) ? known : undefined;
    const layout = this.spareLayout;
    const starts = layout.reserve(data.length, this.idWidth);
    let count = 0;
    for (let at = 0, entry = 0; at < data.length;) {
      if (last) {
        // Skip the run of entries that are the same in the last version.
        const { starts: lastStarts, count: lastCount } = last.layout;
        const from = lastStarts[entry]!;
        const end = floorIndex(lastStarts, lastCount + 1, from + sharedBytes(data, at, last.data, from));
        const shift = at - from;
        while (entry < end) starts[count++] = lastStarts[entry++]! + shift;
        if ((at = lastStarts[end]! + shift) === data.length) break;
      }
      starts[count++] = at;
      if ((at = cursor.read(data, at, data.length)) < 0) return false;
      if (cursor.type !== 0) this.onLink(data, cursor);
      if (last) entry = this.entryAfter(data, last, entry);
    }
    starts[(layout.count = count)] = data.length;
    if (slot < 0) return true;
    this.spareLayout = known?.layout ?? new TreeLayout();
    this.versions[slot] = { tree, data, layout };
    return true;
  }

  /** Returns the first entry of `last`, from `entry` on, whose name sorts after the name that was just read. */
  private entryAfter(data: Buffer, last: Version, entry: number): number {
    const { nameStart, idStart } = this.cursor;
    for (; entry < last.layout.count; entry++) {
      let name = last.layout.starts[entry]!;
      while (last.data[name++] !== space);
      if (compareBytes(last.data, name, data, nameStart, idStart - nameStart) > 0) break;
    }
    return entry;
  }

  /** Guesses which directory a tree is, by hashing its first six names. A wrong guess costs only time. */
  private slotOf(data: Buffer): number {
    const { cursor } = this;
    let slot = 0;
    for (let entry = 0, at = 0; entry < 6 && (at = cursor.read(data, at, data.length)) >= 0; entry++) {
      for (let n = cursor.nameStart; n < cursor.idStart; n++) slot = (slot * 31 + data[n]!) % slotCount;
    }
    return slot;
  }
}
