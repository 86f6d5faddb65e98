/** Decides which snapshots a prune keeps, and which expire. */
import { damaged } from "../log/document.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { PruneOptions } from "../open/options.ts";
import { Roots } from "../packs/kept-objects.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { correctedTimes } from "../snapshots/times.ts";

export interface PrunePlan {
  /** The state that the plan was made on. */
  base: State;
  /** The numbers of the snapshots that stay, newest first. */
  kept: number[];
  expired: number[];
  /** Where to walk from to find the objects that the kept snapshots need. */
  roots: Roots;
}

/** Keeps each snapshot that either option asks for, and all of them if neither is given. The latest always stays. */
export async function planPrune(
  archive: OpenArchive,
  { keepLast, keepWithinMs }: PruneOptions,
): Promise<PrunePlan> {
  const base = archive.state;
  const plan: PrunePlan = { base, kept: [], expired: [], roots: new Roots(base) };
  const minKept = keepLast ?? (keepWithinMs === undefined ? Infinity : 1);
  const cutoffMs = keepWithinMs === undefined ? Infinity : archive.now().getTime() - keepWithinMs;
  const times = keepWithinMs === undefined ? undefined : await correctedTimes(archive);
  const latest = base.snapshot?.number ?? 0;
  /** How many kept snapshots count towards `keepLast`. Lost ones do not. */
  let counted = 0;
  /**
   * How many of the next snapshots do not count either. One that a repair recovered was never a state of the source,
   * and the one before it has the same refs as the one after.
   */
  let uncounted = 0;
  /** When the next snapshot replaced this one. Age counts from then, since the source had these refs until then. */
  let replacedMs = Infinity;
  for await (const { number, time, view, newTips, isRecovered, error } of keptSnapshots(archive, { times })) {
    if (counted >= minKept && replacedMs <= cutoffMs && number < latest) {
      plan.expired.push(number);
      continue;
    }
    plan.kept.push(number);
    replacedMs = Date.parse(time);
    if (base.lost.snapshots.includes(number)) continue;
    if (error || !view) throw error ?? damaged(`the log no longer gives snapshot ${number}`);
    plan.roots.add(newTips, view.shallow);
    if (isRecovered && counted > 0) uncounted = 2;
    if (uncounted > 0) uncounted--;
    else counted++;
  }
  return plan;
}
