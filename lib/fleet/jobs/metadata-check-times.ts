/**
 * Decides which repositories' metadata a pass of the schedule checks, and when. No I/O. A forge's listing shows no
 * change to issues, so the repositories take turns, at a pace that fits in a rate limit.
 */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { secondMs } from "../../base/quantities.ts";
import { metadataStatusOf } from "../messages/metadata.ts";
import { dueTimerMs, marginMs, type Pass } from "./check-times.ts";

/** At most 1,200 checks an hour. Quiet ones then take 3,600 of the 4,000 requests that a GitHub token may spend. */
const minGapMs = 3 * secondMs;
/** At least 200 an hour, so that a small fleet is checked in every period. */
const maxGapMs = 18 * secondMs;

export interface MetadataCandidate {
  repository: string;
  /** Of its metadata archive. */
  status?: ArchiveStatus;
}

/** Returns the checks of one pass, in the order of their times. */
export function metadataCheckTimes(
  candidates: readonly MetadataCandidate[],
  pass: Pass,
): { repository: string; dueMs: number }[] {
  const { startedMs, periodMs, spreads } = pass;
  const chosen = choose(candidates, pass);
  const urgent = chosen.filter(isUrgent);
  const routine = chosen.filter((each) => !isUrgent(each));
  const urgentMs = urgent.length * minGapMs;
  // The last check has run before the next pass begins, which would otherwise choose it again.
  const scale = spreads ? Math.max(0, periodMs - 2 * dueTimerMs) / periodMs : 0;
  const at = (
    { repository }: MetadataCandidate,
    offsetMs: number,
  ): { repository: string; dueMs: number } => ({
    repository,
    dueMs: startedMs + Math.floor((offsetMs * scale) / dueTimerMs) * dueTimerMs,
  });
  return [
    ...urgent.map((each, nth) => at(each, nth * minGapMs)),
    ...routine.map((each, nth) => at(each, urgentMs + (nth * (periodMs - urgentMs)) / routine.length)),
  ];
}

/** Takes those that cannot wait for the next pass, and this pass's share of the fleet, longest waiting first. */
function choose(candidates: readonly MetadataCandidate[], pass: Pass): MetadataCandidate[] {
  const { startedMs, periodMs, staleAfterMs } = pass;
  // A check may come at the end of its period.
  const roundMs = Math.max(periodMs, staleAfterMs - marginMs - periodMs);
  const share = Math.max(periodMs / maxGapMs, (candidates.length * periodMs) / roundMs);
  return candidates
    .map((candidate) => ({ candidate, waitedMs: startedMs - lastAttemptMs(candidate.status, startedMs) }))
    .sort((a, b) => b.waitedMs - a.waitedMs)
    .filter(
      ({ candidate, waitedMs }, nth) => nth < share || isUrgent(candidate) || waitedMs + periodMs > roundMs,
    )
    .slice(0, Math.ceil(periodMs / minGapMs))
    .map(({ candidate }) => candidate);
}

/** Whether it is new, failing or unfinished. */
function isUrgent({ status }: MetadataCandidate): boolean {
  return !status?.lastMatchAt || Boolean(status.lastError ?? metadataStatusOf(status)?.isUnfinished);
}

/** Returns when the last run ended, or 0. A time that is far ahead comes from a wrong clock, and counts as none. */
export function lastAttemptMs(status: ArchiveStatus | undefined, nowMs: number): number {
  const attemptMs = Date.parse(status?.lastAttemptAt ?? "");
  return attemptMs <= nowMs + marginMs ? attemptMs : 0;
}
