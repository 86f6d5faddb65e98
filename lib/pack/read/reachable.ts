/**
 * Walks commits, trees and tags in local packs, to find every object that some tips reach and any that are missing.
 */
import { type LfsPointer, maxPointerBytes, parseLfsPointer } from "../../git/lfs-pointer.ts";
import { idBytes, type Oid } from "../../git/object-id.ts";
import { malformedObject, parseCommit, parseTag, typeCodes } from "../../git/object.ts";
import { IdSet } from "../format/id-set.ts";
import type { LocalObjects } from "./local-objects.ts";
import { TreeDiffReader } from "./tree-diff-reader.ts";

// An id's mark in `seen` holds its type code, once the object has been found, and the two flags below.
const typeMask = 7;
/** The object and everything that it reaches are present, so no later walk needs to enter it. */
const complete = 8;
/** The current walk has entered the object, and has not found it complete. */
const entered = 16;

/** The expected type of a tip, which may be any. */
const anyType = 0;

/** The objects that some tips reach. Each walk adds to the set, and skips what earlier walks found complete. */
export class Reachable {
  /** How many objects have been reached and are present. */
  count = 0;
  private readonly seen: IdSet;
  private readonly trees: TreeDiffReader;
  /**
   * The work left, as pairs of numbers. `index, type` means: visit that id, which must have that type. `~index,
   * faults` means: leave that id, which is complete if the count of faults is still the same.
   */
  private stack: number[] = [];
  /** The shallow commits at which a walk has stopped. */
  private readonly stoppedAt = new Set<Oid>();

  constructor(private readonly objects: LocalObjects) {
    const idWidth = idBytes(objects.format);
    this.seen = IdSet.create(
      idWidth,
      objects.packs.reduce((total, { index }) => total + index.count, 1),
    );
    const isComplete = (tree: number): boolean => (this.seen.marks[tree]! & complete) !== 0;
    this.trees = new TreeDiffReader(objects.format, isComplete, (data, link) =>
      this.push(data, link.idStart, link.type),
    );
  }

  /**
   * Adds all that `tips` reach, without following the parents of `shallow` commits. Returns the ids that are needed
   * but absent, or present with the wrong type. The walk ends early once `count` exceeds `maxCount`, and this set is
   * then of no further use.
   */
  walk(tips: readonly Oid[], shallow: readonly Oid[], maxCount = Infinity): Oid[] {
    const { seen } = this;
    const shallowCommits = new Set(shallow);
    if ([...this.stoppedAt].some((id) => !shallowCommits.has(id))) this.resetCommitsAndTags();
    const missing = new Set<Oid>();
    const incomplete: number[] = [];
    let faults = 0;
    const stack = (this.stack = tips
      .toReversed()
      .flatMap((id) => [seen.add(Buffer.from(id, "hex")), anyType]));
    while (stack.length > 0 && this.count <= maxCount) {
      const value = stack.pop()!;
      const index = stack.pop()!;
      if (index < 0) {
        if (faults === value) seen.marks[~index]! ^= entered | complete;
        else incomplete.push(~index);
        continue;
      }
      const mark = seen.marks[index]!;
      const location = mark & (complete | entered) ? undefined : this.objects.locate(seen.idAt(index));
      const type = location ? this.objects.typeAt(location) : mark & typeMask;
      if (type === 0 || (value !== anyType && value !== type)) {
        missing.add(seen.idAt(index).toString("hex"));
        faults++;
      } else if (location) {
        if (mark === 0) this.count++;
        seen.marks[index] = type | (type === typeCodes.blob ? complete : entered);
        if (type === typeCodes.blob) continue;
        stack.push(~index, faults);
        this.pushLinks(index, type, this.objects.readAt(location).data, shallowCommits);
      } else if (mark & entered) faults++;
    }
    for (const index of incomplete) seen.marks[index]! &= ~entered;
    return [...missing];
  }

  /** Whether a walk has reached this object and found it present. */
  includes(id: Oid): boolean {
    const index = this.seen.indexOf(Buffer.from(id, "hex"));
    return index >= 0 && this.seen.marks[index] !== 0;
  }

  /** Yields the id of every object that has been reached and is present. */
  *ids(): Generator<Oid> {
    for (let index = 0; index < this.seen.count; index++) {
      if (this.seen.marks[index] !== 0) yield this.seen.idAt(index).toString("hex");
    }
  }

  /** Returns the distinct LFS pointers among the blobs reached. */
  lfsPointers(): LfsPointer[] {
    const pointers = new Map<string, LfsPointer>();
    for (let index = 0; index < this.seen.count; index++) {
      if ((this.seen.marks[index]! & typeMask) !== typeCodes.blob) continue;
      const location = this.objects.locate(this.seen.idAt(index))!;
      const pointer =
        this.objects.sizeAt(location) <= maxPointerBytes &&
        parseLfsPointer(this.objects.readAt(location).data);
      if (pointer) pointers.set(`${pointer.oid} ${pointer.size}`, pointer);
    }
    return [...pointers.values()];
  }

  private push(bytes: Buffer, at: number, type: number): void {
    const link = this.seen.add(bytes, at);
    if (this.seen.marks[link] !== (type | complete)) this.stack.push(link, type);
  }

  private pushLinks(index: number, type: number, data: Buffer, shallowCommits: Set<Oid>): void {
    const { seen } = this;
    const push = (id: Oid, type: number): void => this.push(Buffer.from(id, "hex"), 0, type);
    if (type === typeCodes.tree) {
      if (!this.trees.read(index, data))
        throw malformedObject(`tree ${seen.idAt(index).toString("hex")} has an entry that cannot be read`);
    } else if (type === typeCodes.commit) {
      const { tree, parents } = parseCommit(data, this.objects.format);
      const id = shallowCommits.size > 0 ? seen.idAt(index).toString("hex") : "";
      if (shallowCommits.has(id)) this.stoppedAt.add(id);
      else for (const parent of parents.reverse()) push(parent, typeCodes.commit);
      push(tree, typeCodes.tree);
    } else {
      const target = parseTag(data, this.objects.format);
      push(target.id, typeCodes[target.type]);
    }
  }

  /**
   * Clears the flags of commits and tags. Needed when a commit is no longer shallow: whatever was complete above it
   * may now reach more.
   */
  private resetCommitsAndTags(): void {
    const { marks, count } = this.seen;
    for (let index = 0; index < count; index++) {
      const type = marks[index]! & typeMask;
      if (type === typeCodes.commit || type === typeCodes.tag) marks[index] = type;
    }
    this.stoppedAt.clear();
  }
}
