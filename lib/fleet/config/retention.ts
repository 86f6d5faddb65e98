/** Works out which keep rules apply to a repository. */
import type { Retention } from "../../archive/open/options.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import type { SpecValues } from "./fields.ts";
import { specFor } from "./match.ts";
import type { Settings } from "./settings.ts";
import { originOf, type SourceSpec } from "./source-spec.ts";

/**
 * Returns the most generous of the rules for a repository's URLs, so that a rename shortens no history. Each URL has
 * the rules of its source spec, or else the defaults. The environment's fill in for those unset.
 */
export function retentionOf({ sources, defaults, keepRules }: Settings, urls: readonly string[]): Retention {
  const all = urls.flatMap((url): SpecValues[] => {
    const specs = specsInAnyScheme(sources, parseRepository(url));
    return specs.length > 0 ? specs : [defaults];
  });
  return mostGenerous(all.map((values) => rulesIn({ ...keepRules, ...values })));
}

/** Returns the narrowest specs for a repository, whether they reach its host by SSH, HTTPS or another scheme. */
function specsInAnyScheme(sources: readonly SourceSpec[], repository: Repository): SourceSpec[] {
  const { host, segments } = repository;
  const schemeOf = (address: Repository): string => originOf(address).split(":")[0]!;
  const others = sources
    .map(({ address }) => address)
    .filter((address) => address.host === host && schemeOf(address) !== schemeOf(repository));
  const byOrigin = new Map(others.map((address) => [originOf(address), { ...address, segments }]));
  const specs = [repository, ...byOrigin.values()].flatMap((each) => specFor(sources, each) ?? []);
  const depth = Math.max(...specs.map(({ address }) => address.segments.length));
  return specs.filter(({ address }) => address.segments.length === depth);
}

function rulesIn({
  keepWithin,
  keepLast,
  keepDaily,
  keepWeekly,
  keepMonthly,
  keepYearly,
}: SpecValues): Retention {
  return { keepWithinMs: keepWithin, keepLast, keepDaily, keepWeekly, keepMonthly, keepYearly };
}

/** Returns the largest value of each rule. If any of `all` has no rule, and so keeps everything, it returns none. */
function mostGenerous(all: readonly Retention[]): Retention {
  if (!all.every(hasRules)) return {};
  const largest = (rule: keyof Retention): number | undefined => {
    const values = all.flatMap((rules) => rules[rule] ?? []);
    return values.length > 0 ? Math.max(...values) : undefined;
  };
  return Object.fromEntries(
    (Object.keys(all[0] ?? {}) as (keyof Retention)[]).map((rule) => [rule, largest(rule)]),
  );
}
