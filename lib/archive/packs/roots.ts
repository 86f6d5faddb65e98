/** The tips and shallow commits of the snapshots to keep: where a walk of their objects starts and stops. */
import type { Oid } from "../../git/object-id.ts";
import type { ViewChange } from "../log/format.ts";
import { amended, tipsOf, type View } from "../log/state.ts";

/** The tips of neighbouring snapshots that have the same shallow commits. */
export interface RootGroup {
  tips: Set<Oid>;
  shallow: Oid[];
}

export class Roots {
  /** The commits that are shallow in at least one of the snapshots. */
  readonly shallowInAny = new Set<Oid>();
  /** Oldest first. */
  private readonly groups: RootGroup[] = [];
  private readonly newest: View;

  constructor(current: View) {
    this.newest = { ...current, refs: new Map(current.refs) };
    this.groups.push(this.groupOf(tipsOf(current), current.shallow));
  }

  /** Adds the snapshot before the oldest so far. `newTips` are those that the one after it may lack. */
  addOlder(view: View, newTips: readonly Oid[]): void {
    const oldest = this.groups[0]!;
    // Neighbouring snapshots share one array until their shallow commits differ.
    if (view.shallow === oldest.shallow) for (const id of newTips) oldest.tips.add(id);
    else this.groups.unshift(this.groupOf(tipsOf(view), view.shallow));
  }

  /** Adds what the next log entry after the newest so far has changed. */
  addNewer({ refs = {}, head, shallow }: ViewChange): void {
    const { newest } = this;
    const moved = new Map<string, { id: Oid }>();
    for (const [name, { new: id }] of Object.entries(refs)) {
      if (id) for (const map of [moved, newest.refs]) map.set(name, { id });
      else newest.refs.delete(name);
    }
    if (head) newest.head = head.new;
    if (shallow) newest.shallow = amended(newest.shallow, shallow.added, shallow.removed);
    const tips = tipsOf(shallow ? newest : { refs: moved, head: newest.head });
    this.groups.push(this.groupOf(tips, newest.shallow));
  }

  /** Returns the groups that have not been taken yet. Shallow commits mostly grow, so walks in this order repeat least. */
  take(): RootGroup[] {
    return this.groups.splice(0);
  }

  private groupOf(tips: readonly Oid[], shallow: Oid[]): RootGroup {
    for (const id of shallow) this.shallowInAny.add(id);
    return { tips: new Set(tips), shallow };
  }
}
