/** Decides whether a repository's metadata archive is current and, if not, why. It makes no request. */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { dayMs, formatDuration } from "../../base/quantities.ts";
import { count } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import type { InventoryItem } from "../discovery/inventory.ts";
import { type GapSummary, metadataStatusOf } from "../messages/metadata.ts";
import { isMetadataProblem, type MetadataHealth, openLists } from "../messages/metadata-health.ts";
import { expectsMetadata } from "./metadata-support.ts";
import { damageOf, type Health, isExpected } from "./repository-health.ts";

export const notStarted = "has not been started";

/** A full pass is due each week, and that of a large repository may take days. */
const maxPassAgeMs = 28 * dayMs;

type Verdict = Omit<MetadataHealth, "expected">;

/**
 * Returns undefined if the repository has no metadata archive, and should have none. `waitedMs` is for how long the
 * archive is known to have been wanted, if it has no snapshot.
 */
export function metadataHealthOf(
  item: InventoryItem,
  settings: Settings,
  waitedMs = 0,
): MetadataHealth | undefined {
  const expected = expectsMetadata(item, settings);
  const status = item.metadata?.status;
  const damage = damageOf(status);
  if (damage) return { expected, state: "damaged", reason: damage };
  if (expected && isPlainGit(item))
    return {
      expected: false,
      state: "off",
      reason: status!.lastError!.message,
      cause: "has no API to come from",
    };
  if (expected) return { expected, ...judge(status, settings.staleAfterMs, waitedMs) };
  if (!status?.summary || status.summary.forgotten) return undefined;
  const isArchived = isExpected(item) && !item.isLost;
  const reason = isArchived ? "metadata is not turned on for it" : "its repository is no longer archived";
  return { expected, state: "off", reason };
}

/** Returns a repository's health. A problem of its metadata shows only if the git data has none. */
export function withMetadataHealth(git: Health, metadata: MetadataHealth | undefined): Health {
  if (git.state !== "current" || !metadata || !isMetadataProblem(metadata)) return git;
  return { state: "incomplete", reason: `its metadata is ${metadata.state}, though its git data is current` };
}

/** Whether an archive that has once been written to has been behind its forge for longer than `staleAfterMs`. */
export function isMetadataOverdue(status: ArchiveStatus | undefined, staleAfterMs: number): boolean {
  return Date.now() - lastProgressMs(status) > staleAfterMs || isPassOverdue(status, staleAfterMs);
}

/** Whether runs read the recent changes, and never get to the end of the pass that would find the rest. */
function isPassOverdue(status: ArchiveStatus | undefined, staleAfterMs: number): boolean {
  const { fullPassAt = "", isUnfinished = false } = metadataStatusOf(status) ?? {};
  return isUnfinished && Date.now() - Date.parse(fullPassAt) > maxPassAgeMs + staleAfterMs;
}

function judge(status: ArchiveStatus | undefined, staleAfterMs: number, waitedMs: number): Verdict {
  const { lastError, summary } = status ?? {};
  const field = metadataStatusOf(status);
  const hasSnapshot = typeof summary?.snapshot === "number";
  const isOverdue = isMetadataOverdue(status, staleAfterMs);
  // The next run mostly gets past a temporary failure.
  if (lastError && (!lastError.retryable || isOverdue || !hasSnapshot)) {
    const cause = lastError.retryable ? "cannot be read" : `cannot be archived (${lastError.code})`;
    return {
      state: hasSnapshot ? "stale" : "missing",
      reason: `the last run failed: ${lastError.message}`,
      cause,
    };
  }
  if (isPassOverdue(status, staleAfterMs)) {
    const reason = `its last finished full pass began ${formatDuration(Date.now() - Date.parse(field!.fullPassAt!))} ago`;
    return { state: "stale", reason, cause: "is stale" };
  }
  if (isOverdue) {
    const age = formatDuration(Date.now() - lastProgressMs(status));
    const reason = field?.fullPassAt
      ? `it last matched its forge ${age} ago`
      : `its first pass has stored nothing for ${age}`;
    return { state: "stale", reason, cause: "is stale" };
  }
  if (field?.openGaps) {
    const reason = `it has ${count(field.openGaps, "open gap")}`;
    return { state: "incomplete", reason, cause: `lacks ${lackOf(field)}` };
  }
  if (hasSnapshot && field?.fullPassAt && status?.lastMatchAt) return { state: "current" };
  if (hasSnapshot) return { state: "pending", reason: "its first pass is not finished" };
  if (waitedMs <= staleAfterMs) return { state: "pending", reason: "no run has stored anything yet" };
  return {
    state: "missing",
    reason: `no run has stored anything in ${formatDuration(waitedMs)}`,
    cause: notStarted,
  };
}

/** Returns the time of the last match or, during a first pass, of its latest snapshot. NaN if there is neither. */
function lastProgressMs(status: ArchiveStatus | undefined): number {
  const isFirstPass = metadataStatusOf(status)?.fullPassAt === undefined;
  const times = [status?.lastMatchAt, isFirstPass ? status?.summary?.snapshotAt : undefined];
  return Math.max(...times.map((time) => Date.parse(time ?? "") || 0)) || NaN;
}

/** Names the lists that are open gaps. Single items and files are named only if there is no such list. */
export function lackOf(gaps: GapSummary): string {
  return openLists(gaps).join(", ") || "some items or files";
}

/** Whether the server has never answered as a forge. That is worth saying, and is no failure. */
function isPlainGit({ metadata, status }: InventoryItem): boolean {
  const { lastError, summary } = metadata?.status ?? {};
  return lastError?.code === "unsupported" && !summary && status?.summary?.profile?.forge === undefined;
}
