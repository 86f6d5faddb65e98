/** Decides which snapshots a prune keeps, and which expire. */
import { isBranchOrTag } from "../../git/ref-name.ts";
import { type Expiry, expiryKeeping } from "../log/expiry.ts";
import { type State, tipsOf, type View } from "../log/state.ts";
import type { NextSnapshot } from "../metadata/commits.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { Retention } from "../open/options.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { correctedTimes } from "../snapshots/times.ts";
import { type DatedSnapshot, hasTimedRules, keptByRules } from "./rules.ts";

export interface PrunePlan {
  /** The numbers of the snapshots that stay, newest first. */
  kept: number[];
  expired: number[];
  /** The state's fields once those have expired. */
  expiry: Expiry;
  /** In a metadata archive: a snapshot to commit first, as the next log entry. It is the first of `kept`. */
  next?: NextSnapshot;
}

/** Returns a test for the snapshots that must stay whatever the rules say. It is called only if one would expire. */
export type Holds = (archive: OpenArchive) => Promise<(number: number) => boolean>;

/** No rule empties an archive: the newest snapshot that passes each of these tests stays. */
const contentTests = [
  (view: View): boolean => tipsOf(view).length > 0,
  (view: View): boolean => [...view.refs.keys()].some(isBranchOrTag),
];

/**
 * Keeps each snapshot that some rule asks for, and all of them if there is no rule. The latest always stays. With `next`,
 * it plans as if that had just been committed.
 */
export async function planPrune(
  archive: OpenArchive,
  rules: Retention,
  holds?: Holds,
  next?: NextSnapshot,
): Promise<PrunePlan> {
  const { state } = archive;
  const latest = next ? state.entry + 1 : (state.snapshot?.number ?? 0);
  const times = hasTimedRules(rules) ? await correctedTimes(archive) : undefined;
  const planned = {
    number: latest,
    time: archive.now().toISOString(),
    isRecovered: false,
    isOutOfOrder: false,
    isLost: false,
  };
  const snapshots: DatedSnapshot[] = next ? [planned] : [];
  const held = new Set<number>(next && [latest]);
  // By hand, `keepLast: 1` may still empty the archive of a source that exists and was emptied on purpose.
  let tests = !next && (holds || state.profile?.gone) ? contentTests : [];
  for await (const snapshot of keptSnapshots(archive, { times })) {
    const { number, time, view, isRecovered, isOutOfOrder, replacesEarlier, error } = snapshot;
    const isLost = state.lost.snapshots.includes(number);
    // Without its time, an entry could be the last of any period.
    if (error && !isLost && hasTimedRules({ ...rules, keepWithinMs: undefined })) throw error;
    snapshots.push({ number, time, isRecovered, isOutOfOrder, replacesEarlier, isLost });
    const failed = view && !isLost && !isOutOfOrder ? tests.filter((test) => !test(view)) : tests;
    if (failed.length < tests.length || number >= latest) held.add(number);
    tests = failed;
  }

  const numbers = snapshots.map(({ number }) => number);
  for (const number of keptByRules(snapshots, rules, archive.now())) held.add(number);
  const isHeld = held.size < numbers.length ? await holds?.(archive) : undefined;
  return { ...planKeeping(state, numbers, (number) => held.has(number) || Boolean(isHeld?.(number))), next };
}

/** Returns the plan that keeps some of `numbers`, which are all the unexpired snapshots, newest first. */
export function planKeeping(
  state: State,
  numbers: readonly number[],
  isKept: (number: number) => boolean,
): PrunePlan {
  const kept = numbers.filter(isKept);
  const expired = numbers.filter((number) => !isKept(number));
  const { keptFrom, expired: ranges } = state;
  const expiry = expired.length > 0 ? expiryKeeping(state, kept, expired) : { keptFrom, expired: ranges };
  return { kept, expired, expiry };
}
