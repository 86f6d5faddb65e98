/** Applies configured keep rules to one archive. Unlike a prune with rules of its own, it holds the state before an alert. */
import type { Retention, SweepOptions } from "../../archive/open/options.ts";
import type { PruneResult } from "../../archive/open/results.ts";
import { runPrune } from "../../archive/prune.ts";
import { heldSnapshots } from "./holds.ts";

export interface RetentionOptions extends SweepOptions {
  /** The last log entry that the replica has. Later snapshots stay. */
  copiedUpTo?: number;
}

/** Expires what neither a rule keeps nor an alert holds, and sweeps. With no rule it only sweeps. */
export function applyRetention(
  key: string,
  rules: Retention,
  options: RetentionOptions,
): Promise<PruneResult> {
  const { copiedUpTo = Infinity } = options;
  return runPrune({ key }, { ...options, ...rules }, async (archive) => {
    const held = await heldSnapshots(archive, options.dryRun);
    return (number) => number > copiedUpTo || held.has(number);
  });
}
