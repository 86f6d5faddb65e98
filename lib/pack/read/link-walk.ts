/** The walk from some tips to every object that they reach. A subclass says where an object's links are read from. */
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import { typeCodes } from "../../git/object.ts";
import { IdSet } from "../format/id-set.ts";
import type { PackIndex } from "../format/pack-index.ts";
import type { ObjectLocation } from "./local-objects.ts";

// An id's mark in `seen` holds its type code, once the object has been found, and the flags below.
const typeMask = 7;
/** The object and everything that it reaches are present, so no later walk needs to enter it. */
const complete = 8;
/** The current walk has entered the object, and has not found it complete. Between walks, `isWhole` leaves it set. */
const entered = 16;

/** The expected type of a tip, which may be any. */
const anyType = 0;

/** The objects that a walk can find. */
export interface WalkedObjects {
  readonly format: ObjectFormat;
  readonly packs: readonly { index: PackIndex }[];
  locate(id: Oid | Uint8Array): ObjectLocation | undefined;
  typeAt(location: ObjectLocation): number;
}

/** The objects that some tips reach. Each walk adds to the set, and skips what earlier walks found complete. */
export abstract class LinkWalk {
  /** How many objects have been reached and are present. */
  count = 0;
  /** The ids that any walk has needed, and found absent or of the wrong type. */
  readonly missing = new Set<Oid>();
  protected readonly seen: IdSet;
  /**
   * The work left, as pairs of numbers. `index, type` means: visit that id, which must have that type. `~index,
   * faults` means: leave that id, which is complete if the count of faults is still the same.
   */
  private stack: number[] = [];
  private shallow: readonly Oid[] = [];
  private shallowCommits = new Set<Oid>();
  /** The shallow commits at which a walk has stopped. */
  private readonly stoppedAt = new Set<Oid>();
  /** The objects that are known to reach a missing one. */
  private incomplete: number[] = [];

  constructor(private readonly source: WalkedObjects) {
    const capacity = source.packs.reduce((total, { index }) => total + index.count, 1);
    this.seen = IdSet.create(idBytes(source.format), capacity);
  }

  /**
   * Adds all that `tips` reach, without following the parents of `shallow` commits. Returns the ids that are needed
   * but absent, or present with the wrong type. The walk ends early once `count` exceeds `maxCount`, and this set is
   * then of no further use.
   */
  walk(tips: readonly Oid[], shallow: readonly Oid[], maxCount = Infinity): Oid[] {
    this.stopAt(shallow);
    return [...this.run(tips, maxCount).missing];
  }

  /**
   * Walks from one tip, and says whether all that it reaches is present. It remembers what is not while `shallow` is the
   * same array, so many questions cost no more than one walk. No pack may be added meanwhile.
   */
  isWhole(tip: Oid, shallow: readonly Oid[]): boolean {
    if (shallow !== this.shallow) this.stopAt(shallow);
    return this.run([tip], Infinity).faults === 0;
  }

  /** Whether a walk has reached this object and found it present. A raw id may lie at `at` in a larger buffer. */
  includes(id: Oid | Uint8Array, at = 0): boolean {
    const index = this.seen.indexOf(typeof id === "string" ? Buffer.from(id, "hex") : id, at);
    return index >= 0 && this.seen.marks[index] !== 0;
  }

  /** Yields the id of every object that has been reached and is present, apart from the first `skipped` that were seen. */
  *ids(skipped = 0): Generator<Oid> {
    for (let index = skipped; index < this.seen.count; index++) {
      if (this.seen.marks[index] !== 0) yield this.seen.idAt(index).toString("hex");
    }
  }

  /** Calls `push` for each link of a commit, tree or tag. `index` is its place in `seen`. */
  protected abstract pushLinks(index: number, location: ObjectLocation, type: number): void;

  /** Queues a visit to the raw id at `bytes[at]`, which must have this type. */
  protected push(bytes: Buffer, at: number, type: number): void {
    const link = this.seen.add(bytes, at);
    if (this.seen.marks[link] !== (type | complete)) this.stack.push(link, type);
  }

  /** Whether the walk leaves out this commit's parents. */
  protected stopsAt(index: number): boolean {
    const id = this.shallowCommits.size > 0 ? this.seen.idAt(index).toString("hex") : "";
    if (!this.shallowCommits.has(id)) return false;
    this.stoppedAt.add(id);
    return true;
  }

  protected isComplete(index: number): boolean {
    return (this.seen.marks[index]! & complete) !== 0;
  }

  protected typeOf(index: number): number {
    return this.seen.marks[index]! & typeMask;
  }

  private run(tips: readonly Oid[], maxCount: number): { missing: Set<Oid>; faults: number } {
    const { seen, source } = this;
    const missing = new Set<Oid>();
    let faults = 0;
    const stack = (this.stack = tips
      .toReversed()
      .flatMap((id) => [seen.add(Buffer.from(id, "hex")), anyType]));
    while (stack.length > 0 && this.count <= maxCount) {
      const value = stack.pop()!;
      const index = stack.pop()!;
      if (index < 0) {
        if (faults === value) seen.marks[~index]! ^= entered | complete;
        else this.incomplete.push(~index);
        continue;
      }
      const mark = seen.marks[index]!;
      const location = mark & (complete | entered) ? undefined : source.locate(seen.idAt(index));
      const type = location ? source.typeAt(location) : mark & typeMask;
      if (type === 0 || (value !== anyType && value !== type)) {
        missing.add(seen.idAt(index).toString("hex"));
        faults++;
      } else if (location) {
        if (mark === 0) this.count++;
        seen.marks[index] = type | (type === typeCodes.blob ? complete : entered);
        if (type === typeCodes.blob) continue;
        stack.push(~index, faults);
        this.pushLinks(index, location, type);
      } else if (mark & entered) faults++;
    }
    for (const id of missing) this.missing.add(id);
    return { missing, faults };
  }

  /** Sets the shallow commits, and forgets what may be different with them. */
  private stopAt(shallow: readonly Oid[]): void {
    const { marks, count } = this.seen;
    [this.shallow, this.shallowCommits] = [shallow, new Set(shallow)];
    for (const index of this.incomplete.splice(0)) marks[index]! &= ~entered;
    if ([...this.stoppedAt].every((id) => this.shallowCommits.has(id))) return;
    // A commit is no longer shallow, so whatever was complete above it may now reach more.
    for (let index = 0; index < count; index++) {
      const type = marks[index]! & typeMask;
      if (type === typeCodes.commit || type === typeCodes.tag) marks[index] = type;
    }
    this.stoppedAt.clear();
  }
}
