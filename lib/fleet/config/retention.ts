/** Works out which keep rules apply to a repository. */
import type { Retention } from "../../archive/open/options.ts";
import { parseRepository } from "../../remote/repository.ts";
import { specFor } from "./match.ts";
import type { Settings } from "./settings.ts";

/** Returns the rules of the repository's source spec, or else the defaults. The environment's fill in for those unset. */
export function retentionOf({ sources, defaults, keepRules }: Settings, url: string): Retention {
  const values = { ...keepRules, ...(specFor(sources, parseRepository(url)) ?? defaults) };
  const { keepWithin, keepLast, keepDaily, keepWeekly, keepMonthly, keepYearly } = values;
  return { keepWithinMs: keepWithin, keepLast, keepDaily, keepWeekly, keepMonthly, keepYearly };
}
