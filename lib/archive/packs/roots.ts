/** The tips and shallow commits of the snapshots to keep: where a walk of their objects starts and stops. */
import type { Oid } from "../../git/object-id.ts";
import type { LinkGraph } from "../../pack/graph/link-graph.ts";
import type { ViewChange } from "../log/format.ts";
import { amended, tipsOf, type View } from "../log/state.ts";

export class Roots {
  /** Distinct, in the order in which they were added. */
  readonly tips: Oid[] = [];
  /** The commits that are shallow in at least one of the snapshots. */
  readonly shallowInAny: Set<Oid>;
  private readonly known = new Set<Oid>();
  /** The commits that are shallow in every one of them. */
  private shallowInAll: Oid[];
  /** The list that was added last. Neighbouring snapshots usually share one array, which is then read only once. */
  private lastShallow: Oid[];
  private newestShallow: Oid[];

  constructor(current: View) {
    this.shallowInAny = new Set(current.shallow);
    this.shallowInAll = this.lastShallow = this.newestShallow = current.shallow;
    this.add(tipsOf(current));
  }

  /** Adds one more snapshot or, without `shallow`, some more objects. */
  add(tips: readonly Oid[], shallow = this.lastShallow): void {
    for (const id of tips) if (!this.known.has(id) && this.known.add(id)) this.tips.push(id);
    if (shallow === this.lastShallow) return;
    this.lastShallow = shallow;
    const added = new Set(shallow);
    this.shallowInAll = this.shallowInAll.filter((id) => added.has(id));
    for (const id of shallow) this.shallowInAny.add(id);
  }

  /** Adds what the next log entry after the newest so far has changed. */
  addNewer({ refs = {}, head, shallow }: ViewChange): void {
    if (shallow) this.newestShallow = amended(this.newestShallow, shallow.added, shallow.removed);
    const tips = Object.values(refs).flatMap((update) => update.new ?? []);
    this.add([...tips, ...tipsOf({ refs: new Map(), head: head?.new ?? null })], this.newestShallow);
  }

  /**
   * Returns the commits at which one walk of all the snapshots stops: those that are shallow in every snapshot, and
   * those that are shallow in some and have a parent that fails `isWhole`.
   */
  shallowCommits(objects: LinkGraph, isWhole: (id: Oid) => boolean): Oid[] {
    const inAll = new Set(this.shallowInAll);
    return [...this.shallowInAny].filter(
      (id) => inAll.has(id) || !objects.has(id) || !objects.parentsOf(id).every((parent) => isWhole(parent)),
    );
  }
}
