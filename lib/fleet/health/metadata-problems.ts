/** Lists the problems of metadata archives that notices report. Damage has notices of its own. */
import { printable } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import type { InventoryItem } from "../discovery/inventory.ts";
import { metadataStatusOf } from "../messages/metadata.ts";
import { gapPhrases } from "../messages/metadata-health.ts";
import { type FleetProblem, isRecent, retryPeriodMs } from "./fleet-problems.ts";
import { metadataHealthOf, notStarted } from "./metadata-health.ts";
import { isOverdue } from "./repository-health.ts";
import { ownerOf } from "./shared-causes.ts";

export function metadataProblemsOf(items: InventoryItem[], settings: Settings): FleetProblem[] {
  return items.flatMap((item) => (item.job ? (problemOf(item, item.job.repository, settings) ?? []) : []));
}

function problemOf(item: InventoryItem, repository: string, settings: Settings): FleetProblem | undefined {
  const { staleAfterMs } = settings;
  // The wait for a first run is timed by the record of this problem.
  const { state, reason, cause } = metadataHealthOf(item, settings, Infinity) ?? {};
  if (!cause || state === "off") return undefined;
  const status = item.metadata?.status;
  const problem = (kind: FleetProblem["kind"], words: string, waitMs?: number): FleetProblem => ({
    ...{ subject: item.key, kind, repository, waitMs },
    text: printable(`${repository} ${words}`),
    shared: { owner: ownerOf(repository), cause },
  });
  if (state === "incomplete") {
    const gaps = gapPhrases(metadataStatusOf(status)!.gaps).slice(0, 2).join(" And ");
    return problem(
      "metadata-incomplete",
      `has gaps in its metadata, and its git data is not affected. It lacks ${gaps}`,
    );
  }
  // What keeps the git data from being archived mostly does the same to the metadata, and has a notice already.
  if (!item.status?.summary?.snapshot || item.status.lastError || isOverdue(item, staleAfterMs))
    return undefined;
  const isSafe = "has current git data, but its metadata";
  if (cause === notStarted) return problem("metadata-stale", `${isSafe} ${notStarted}`, staleAfterMs);
  const { lastError } = status!;
  // If metadata was turned off for a time, the job that catches up is in the queue by now.
  if (!lastError) return problem("metadata-stale", `${isSafe} is stale: ${reason}`, retryPeriodMs);
  const isTemporary = state === "missing" && lastError.retryable && isRecent(lastError.at);
  return problem(
    "metadata-failing",
    `${isSafe} is failing: ${lastError.message}`,
    isTemporary ? retryPeriodMs : 0,
  );
}
