/** The work of the `prune` command: chooses between the rules that it is given and the configured ones. */
import type { ArchiveName } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import type { PruneOptions } from "../../archive/open/options.ts";
import type { PruneResult } from "../../archive/open/results.ts";
import { prune } from "../../archive/prune.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import type { Settings } from "../config/settings.ts";
import { configuredRetention } from "./configured-retention.ts";
import { eachArchive, type EachArchiveOptions, type EachArchiveResult } from "./each-archive.ts";
import { applyRetention } from "./retention.ts";

export interface PruneAllResult extends Omit<EachArchiveResult<PruneResult>, "results"> {
  status: "ok" | "partial" | "failed";
  archives: PruneResult[];
}

/** Prunes by the rules in `options`, exactly. If there are none, it applies the configured rules as upkeep does. */
export async function pruneByRules(
  name: ArchiveName,
  settings: Settings,
  options: PruneOptions,
): Promise<PruneResult> {
  if (hasRules(options)) return prune(name, options);
  const key = await findArchive(options.store, name);
  const { rules, copiedUpTo } = await configuredRetention(key, settings, options);
  return hasRules(rules) ? applyRetention(key, rules, { ...options, copiedUpTo }) : prune(name, options);
}

/** Prunes every archive under an owner's URL or a prefix. */
export async function pruneAll(
  under: string | undefined,
  settings: Settings,
  options: PruneOptions & EachArchiveOptions,
): Promise<PruneAllResult> {
  // With a time limit, a different archive goes first each time, so that repeated runs reach them all.
  const ranks = new Map<string, number>();
  const rank = ({ key }: { key: string }): number =>
    ranks.get(key) ?? ranks.set(key, Math.random()).get(key)!;
  const { results: archives, ...rest } = await eachArchive(
    under,
    { ...options, ...(options.deadlineMs && { rank }) },
    ({ key }, own) => pruneByRules({ key }, settings, { ...options, ...own }),
  );
  const isPartial = rest.skipped.length > 0 || archives.some(({ partial }) => partial);
  return { status: rest.failed.length > 0 ? "failed" : isPartial ? "partial" : "ok", archives, ...rest };
}
