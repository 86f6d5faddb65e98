/** The keep rules: checks them, and applies them to a list of snapshots. They follow restic's. No I/O. */
import { PackvaultError } from "../../base/errors.ts";
import { dayMs } from "../../base/quantities.ts";
import type { Retention } from "../open/options.ts";
import type { KeptSnapshot } from "../snapshots/kept-snapshots.ts";

/** What the rules need to know of a snapshot. */
export interface DatedSnapshot extends Pick<
  KeptSnapshot,
  "number" | "time" | "isRecovered" | "isOutOfOrder" | "replacesEarlier"
> {
  isLost: boolean;
}

/** For each rule with periods, the number of the period that a time falls in. 1 January 1970 was a Thursday. */
const periodsOf = {
  keepDaily: (time: Date): number => Math.floor(time.getTime() / dayMs),
  keepWeekly: (time: Date): number => Math.floor((time.getTime() / dayMs + 3) / 7),
  keepMonthly: (time: Date): number => time.getUTCFullYear() * 12 + time.getUTCMonth(),
  keepYearly: (time: Date): number => time.getUTCFullYear(),
};
const periodRules = Object.keys(periodsOf) as (keyof typeof periodsOf)[];

export function hasRules(rules: Retention): boolean {
  return rules.keepLast !== undefined || hasTimedRules(rules);
}

/** Whether any rule depends on the snapshots' times. */
export function hasTimedRules(rules: Retention): boolean {
  return rules.keepWithinMs !== undefined || periodRules.some((name) => rules[name] !== undefined);
}

/** Throws a `usage` error for a rule that is no count or duration. Callers in plain JavaScript have no type checker. */
export function assertRules({ keepWithinMs = 0, ...rules }: Retention): void {
  const isCount = (value: number | undefined): boolean =>
    value === undefined || value === Infinity || (Number.isSafeInteger(value) && value >= 1);
  const areCounts = isCount(rules.keepLast) && periodRules.every((name) => isCount(rules[name]));
  if (areCounts && typeof keepWithinMs === "number" && keepWithinMs >= 0) return;
  throw new PackvaultError("usage", "a prune must keep at least the latest snapshot", {
    remedy: "Give a count of 1 or more, or a duration such as 90d.",
  });
}

/** Returns the numbers of the snapshots that some rule keeps. `snapshots` are newest first. */
export function keptByRules(snapshots: readonly DatedSnapshot[], rules: Retention, now: Date): Set<number> {
  const { keepLast = hasRules(rules) ? 1 : Infinity, keepWithinMs } = rules;
  const cutoffMs = keepWithinMs === undefined ? Infinity : now.getTime() - keepWithinMs;
  const lowestOfLast = countedOf(snapshots)[keepLast - 1]?.number ?? 0;
  // Age counts from when the next snapshot replaced this one, since the source had these refs until then.
  const isYoung = (nth: number): boolean => nth === 0 || Date.parse(snapshots[nth - 1]!.time) > cutoffMs;
  // Only a state that the source had at its time can stand for a period.
  const dated = snapshots.filter(
    ({ isLost, isRecovered, isOutOfOrder }) => !isLost && !isRecovered && !isOutOfOrder,
  );
  const kept = [
    ...snapshots.filter(({ number }, nth) => number >= lowestOfLast || isYoung(nth)),
    ...periodRules.flatMap((name) => lastOfPeriods(dated, periodsOf[name], rules[name] ?? 0)),
  ];
  return new Set(kept.map(({ number }) => number));
}

/**
 * Leaves out the snapshots that do not count for `keepLast`. A lost one does not restore. One that a repair recovered was
 * never a state of the source, and the one before it has the same refs as the one after.
 */
function countedOf(snapshots: readonly DatedSnapshot[]): DatedSnapshot[] {
  const whole = snapshots.filter(({ isLost }) => !isLost);
  const isRecovered = (nth: number): boolean => nth > 0 && whole[nth]!.isRecovered;
  return whole.filter((_, nth) => !isRecovered(nth) && !isRecovered(nth - 1));
}

/**
 * Returns the last snapshot of each of the latest `count` periods that have one. With fewer periods, the oldest too. Any
 * in those periods that replaces earlier snapshots is among them, since the rule may have kept some of those.
 */
function lastOfPeriods(
  snapshots: readonly DatedSnapshot[],
  periodOf: (time: Date) => number,
  count: number,
): DatedSnapshot[] {
  const periods = count > 0 ? snapshots.map(({ time }) => periodOf(new Date(time))) : [];
  const isLast = (nth: number): boolean => periods[nth] !== periods[nth - 1] || nth === periods.length - 1;
  const last = snapshots.filter((_, nth) => isLast(nth)).slice(0, count);
  const keptPeriods = new Set(last.map(({ time }) => periodOf(new Date(time))));
  return [
    ...last,
    ...snapshots.filter((each, nth) => each.replacesEarlier && keptPeriods.has(periods[nth]!)),
  ];
}
