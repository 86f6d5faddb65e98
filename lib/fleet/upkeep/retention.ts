/** Applies configured keep rules to one archive. */
import type { Retention, SweepOptions } from "../../archive/open/options.ts";
import type { PruneResult } from "../../archive/open/results.ts";
import { prune } from "../../archive/prune.ts";

/** Expires what the rules do not keep, and sweeps. With no rule it only sweeps. */
export function applyRetention(key: string, rules: Retention, options: SweepOptions): Promise<PruneResult> {
  return prune({ key }, { ...options, ...rules });
}
