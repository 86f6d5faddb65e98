/** The keep rules: checks them, and applies them to a list of snapshots. No I/O. */
import type { Retention } from "../open/options.ts";

const countRules = ["keepLast", "keepDaily", "keepWeekly", "keepMonthly", "keepYearly"] as const;

export function hasRules(rules: Retention): boolean {
  return rules.keepWithinMs !== undefined || countRules.some((name) => rules[name] !== undefined);
}
