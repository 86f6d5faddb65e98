/** Lists the problems that notices report: failed source specs, and stale, failing or vanished repositories. */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { hourMs } from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import { type Inventory, type InventoryItem, vanishedWarning } from "../discovery/inventory.ts";
import type { SeenProblem } from "../messages/stored.ts";
import { healthOf, isExpected, isOverdue } from "./repository-health.ts";

export interface FleetProblem {
  /** An archive's key, or a source spec's URL. With `kind`, it identifies the problem from run to run. */
  subject: string;
  kind: "stale" | "failing" | "vanished";
  /** The URL of the repository, if the subject is an archive. */
  repository?: string;
  /** One line. */
  text: string;
  /** For a problem that may clear by itself: how long it must last before it is reported. */
  waitMs?: number;
}

export interface FleetProblems {
  problems: FleetProblem[];
  /** The keys of the archives whose state is unknown, because their source spec could not be listed. */
  unknown: ReadonlySet<string>;
}

/**
 * How long a temporary failure gets to clear: longer than an invocation, and than a job's eight undelayed tries.
 */
const retryPeriodMs = hourMs;

export function problemsOf({ items, reports }: Inventory, staleAfterMs: number): FleetProblems {
  const ofSpecs = reports.flatMap(({ source, error }): FleetProblem[] =>
    error
      ? [{ subject: source, kind: "failing", text: printable(`${source} failed: ${error.message}`) }]
      : [],
  );
  return {
    problems: [...ofSpecs, ...items.flatMap((item) => problemOf(item, staleAfterMs) ?? [])],
    unknown: new Set(items.filter(({ listing }) => listing === "unknown").map(({ key }) => key)),
  };
}

export function problemId({ kind, subject }: Pick<SeenProblem, "subject" | "kind">): string {
  return `${kind} ${subject}`;
}

/** Pairs each problem with its record, which is new unless `earlier` has one, and says whether to report it now. */
export function withRecords(
  problems: FleetProblem[],
  earlier: SeenProblem[],
): { problem: FleetProblem; seen: SeenProblem; isDue: boolean }[] {
  const records = new Map(earlier.map((seen) => [problemId(seen), seen]));
  const nowMs = Date.now();
  return problems.map((problem) => {
    const { subject, kind, waitMs = 0 } = problem;
    const { sinceMs = nowMs, isSent = false } = records.get(problemId(problem)) ?? {};
    // A time in the future, from a clock that was ahead, must not delay a notice.
    const seen = { subject, kind, sinceMs: Math.min(sinceMs, nowMs), isSent };
    return { problem, seen, isDue: !isSent && nowMs - seen.sinceMs >= waitMs };
  });
}

function problemOf(item: InventoryItem, staleAfterMs: number): FleetProblem | undefined {
  const { key, job, status, listing, isStored } = item;
  const problem = (kind: FleetProblem["kind"], words: string, waitMs?: number): FleetProblem => {
    const repository = job?.repository ?? (status?.repository || key);
    return { subject: key, kind, repository, text: printable(`${repository} ${words}`), waitMs };
  };
  if (listing === "gone" && status?.summary?.forgotten) return undefined;
  if (listing === "gone" && !key.endsWith(".wiki.git") && !status?.summary?.profile?.movedTo)
    return problem("vanished", `has vanished: ${vanishedWarning}`);
  if (listing !== "listed" || !isExpected(item) || (job?.optional && !isStored)) return undefined;

  const { reason } = healthOf(item, staleAfterMs);
  if (!status) return problem("stale", `is stale: ${reason}`, staleAfterMs);
  if (isOverdue(item, staleAfterMs)) return problem("stale", `is stale: ${reason}`);
  const { lastError } = status;
  if (lastError) {
    const isTemporary = lastError.retryable && isRecent(lastError.at);
    return problem("failing", `is failing: ${lastError.message}`, isTemporary ? retryPeriodMs : 0);
  }
  return isKilled(status) ? problem("failing", "is failing: its runs are killed, or get nowhere") : undefined;
}

/** Whether runs seem to be killed. A killed run records no error, and leaves `fetching` set in `status.json`. */
function isKilled({ fetching }: ArchiveStatus): boolean {
  return Boolean(fetching && (fetching.stalls > 1 || !isRecent(fetching.since)));
}

function isRecent(time: string): boolean {
  return Date.now() - Date.parse(time) < retryPeriodMs;
}
