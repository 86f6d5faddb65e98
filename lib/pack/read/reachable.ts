/**
 * Walks commits, trees and tags in local packs, to find every object that some tips reach and any that are missing.
 */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { Oid } from "../../git/object-id.ts";
import { malformedObject, parseCommit, parseTag, typeCodes } from "../../git/object.ts";
import type { LocalObjects, ObjectLocation } from "./local-objects.ts";
import { LinkWalk } from "./link-walk.ts";
import { TreeDiffReader } from "./tree-diff-reader.ts";

export class Reachable extends LinkWalk {
  private readonly trees: TreeDiffReader;

  constructor(private readonly objects: LocalObjects) {
    super(objects);
    this.trees = new TreeDiffReader(
      objects.format,
      (tree) => this.isComplete(tree),
      (data, link) => this.push(data, link.idStart, link.type),
    );
  }

  /** Returns the distinct LFS pointers among the blobs reached. */
  lfsPointers(): LfsPointer[] {
    const pointers = new Map<string, LfsPointer>();
    for (let index = 0; index < this.seen.count; index++) {
      if (this.typeOf(index) !== typeCodes.blob) continue;
      const pointer = this.objects.pointerAt(this.objects.locate(this.seen.idAt(index))!);
      if (pointer) pointers.set(`${pointer.oid} ${pointer.size}`, pointer);
    }
    return [...pointers.values()];
  }

  protected pushLinks(index: number, location: ObjectLocation, type: number): void {
    const { data } = this.objects.readAt(location);
    const push = (id: Oid, type: number): void => this.push(Buffer.from(id, "hex"), 0, type);
    if (type === typeCodes.tree) {
      if (!this.trees.read(index, data))
        throw malformedObject(
          `tree ${this.seen.idAt(index).toString("hex")} has an entry that cannot be read`,
        );
    } else if (type === typeCodes.commit) {
      const { tree, parents } = parseCommit(data, this.objects.format);
      if (!this.stopsAt(index)) for (const parent of parents.reverse()) push(parent, typeCodes.commit);
      push(tree, typeCodes.tree);
    } else {
      const target = parseTag(data, this.objects.format);
      push(target.id, typeCodes[target.type]);
    }
  }
}
