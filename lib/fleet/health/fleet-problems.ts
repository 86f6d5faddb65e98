/** Lists the problems that notices report: failed source specs, and stale, failing or vanished repositories. */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { hourMs } from "../../base/quantities.ts";
import { count, printable } from "../../base/text.ts";
import { type Inventory, type InventoryItem, vanishedWarning } from "../discovery/inventory.ts";
import type { SeenProblem } from "../messages/stored.ts";
import { healthOf, isExpected, isOverdue } from "./repository-health.ts";
import { groupShared, minShared } from "./shared-causes.ts";

export interface FleetProblem {
  /** An archive's key, or a source spec's URL. With `kind`, it identifies the problem from run to run. */
  subject: string;
  kind: "stale" | "failing" | "vanished" | `metadata-${"stale" | "failing" | "incomplete"}`;
  /** The URL of the repository, if the subject is an archive. */
  repository?: string;
  /** One line. */
  text: string;
  /** For a problem that may clear by itself: how long it must last before it is reported. */
  waitMs?: number;
  /** For a problem of metadata: what many repositories may have in common. `cause` is part of its identity. */
  shared?: { owner: string; cause: string };
}

/** A problem, or several that are reported as one, with the records to mark once that is done. */
export interface DueProblem {
  problem: FleetProblem;
  records: SeenProblem[];
}

export interface FleetProblems {
  problems: FleetProblem[];
  /** The keys of the archives whose state is unknown, because their source spec could not be listed. */
  unknown: ReadonlySet<string>;
}

/**
 * How long a temporary failure gets to clear: longer than an invocation, and than a job's eight undelayed tries.
 */
export const retryPeriodMs = hourMs;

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

export function problemId({ kind, subject, cause = "" }: Omit<SeenProblem, "sinceMs">): string {
  return `${kind} ${subject} ${cause}`;
}

/** Returns each problem's record, which is new unless `earlier` has one, and the problems to report now. */
export function withRecords(
  problems: FleetProblem[],
  earlier: SeenProblem[],
): { records: SeenProblem[]; due: DueProblem[] } {
  const byId = new Map(earlier.map((seen) => [problemId(seen), seen]));
  const nowMs = Date.now();
  const current = problems.map((problem) => {
    const { subject, kind, waitMs = 0, shared } = problem;
    const identity = { subject, kind, cause: shared?.cause };
    const { sinceMs = nowMs, isSent = false } = byId.get(problemId(identity)) ?? {};
    // A time in the future, from a clock that was ahead, must not delay a notice.
    const seen = { ...identity, sinceMs: Math.min(sinceMs, nowMs), isSent };
    return { problem, seen, isDue: !isSent && nowMs - seen.sinceMs >= waitMs };
  });
  const sentOrDue = current.filter(({ seen, isDue }) => seen.isSent || isDue);
  const due = groupShared(
    sentOrDue,
    ({ problem: { kind, shared } }) => shared && `${kind} ${shared.owner} ${shared.cause}`,
  ).flatMap((group): DueProblem[] => {
    const fresh = group.filter(({ isDue }) => isDue);
    const records = fresh.map(({ seen }) => seen);
    if (fresh.length === 0) return [];
    if (group.length === 1) return [{ problem: fresh[0]!.problem, records }];
    if (group.length - fresh.length < minShared)
      return [{ problem: ofMany(fresh[0]!.problem, group.length), records }];
    // The runs of a large fleet meet one cause over many passes, and it is no news once many have been reported.
    for (const seen of records) seen.isSent = true;
    return [];
  });
  return { records: current.map(({ seen }) => seen), due };
}

/** Returns one problem that stands for a number of them like `example`. */
function ofMany(example: FleetProblem, amount: number): FleetProblem {
  const { owner, cause } = example.shared!;
  const many = `${owner} has ${count(amount, "repository", "repositories")} whose metadata ${cause}.`;
  return {
    ...example,
    subject: owner,
    repository: undefined,
    text: printable(`${many} For example, ${example.text}`),
  };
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

export function isRecent(time: string): boolean {
  return Date.now() - Date.parse(time) < retryPeriodMs;
}
