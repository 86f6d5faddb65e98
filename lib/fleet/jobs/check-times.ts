/** Decides whether a pass of the schedule checks a repository, and when. No I/O. */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { hourMs, minuteMs } from "../../base/quantities.ts";
import { sha256 } from "../../git/object-id.ts";
import { checkFieldsOf } from "../messages/stored.ts";

/** How often the second timer in template.yaml queues the checks that have come due. */
export const dueTimerMs = 10 * minuteMs;
/** How long before an archive would be stale its check is queued, to allow for a wait in the queue and for retries. */
export const marginMs = hourMs;

/** One pass over the fleet. */
export interface Pass {
  startedMs: number;
  /** The time until the next pass. */
  periodMs: number;
  /** Whether routine checks are spread over the period. If not, they are due at once. */
  spreads: boolean;
  staleAfterMs: number;
}

/** What a pass knows of one repository or wiki. */
export interface Candidate {
  key: string;
  /** The activity mark in the forge's listing, if it shows one. */
  mark?: string;
  status?: ArchiveStatus;
  /** For a wiki: the status of its repository. */
  parentStatus?: ArchiveStatus;
  /** Whether the listing shows an id, a name or a setting that the archive has not recorded. */
  isNewProfile?: boolean;
}

/** What is known of a source: that it needs a run, that it may have changed, or that it shows no change. */
type Evidence = { state: "urgent" } | { state: "unknown" | "quiet"; comparedMs?: number };

/** Returns when to queue a repository's job, or undefined if this pass skips it. The time may be in the past. */
export function checkTimeOf(candidate: Candidate, pass: Pass): number | undefined {
  const { startedMs, periodMs, spreads, staleAfterMs } = pass;
  const evidence = evidenceOf(candidate);
  if (evidence.state === "urgent") return startedMs;
  // The last check of a pass is queued before the next pass begins.
  const slotMs =
    startedMs + (spreads ? Math.floor(shareOf(candidate.key) * Math.max(0, periodMs - dueTimerMs)) : 0);
  // A time that is far ahead comes from a wrong clock, and must not put checks off until then.
  const { comparedMs } = evidence;
  if (comparedMs === undefined || comparedMs > startedMs + marginMs) return slotMs;

  const lastChanceMs = comparedMs + staleAfterMs - marginMs - dueTimerMs;
  if (evidence.state === "quiet" && slotMs + periodMs <= lastChanceMs) return undefined;
  return Math.min(slotMs, lastChanceMs);
}

function evidenceOf({ mark, status, parentStatus, isNewProfile }: Candidate): Evidence {
  if (parentStatus && (!status || status.lastError?.code === "not-found"))
    return { state: "quiet", comparedMs: timeOf(checkFieldsOf(parentStatus).wikiAbsentAt) };
  if (!status?.summary || isNewProfile) return { state: "urgent" };

  const { summary, lastError, fetching, lastMatchAt } = status;
  const comparedMs = timeOf(lastMatchAt);
  const isUnfinished = lastError || fetching || summary.progress || summary.missingLfsObjects > 0;
  if (isUnfinished || comparedMs === undefined) return { state: "urgent" };
  const { activityMark } = checkFieldsOf(status);
  if (mark === undefined || activityMark === undefined) return { state: "unknown", comparedMs };
  return mark === activityMark ? { state: "quiet", comparedMs } : { state: "urgent" };
}

/** Returns a number from 0 up to 1 that depends only on the key, so that a repository's checks are evenly spaced. */
function shareOf(key: string): number {
  return parseInt(sha256(key).slice(0, 8), 16) / 2 ** 32;
}

function timeOf(text: string | undefined): number | undefined {
  return Date.parse(text ?? "") || undefined;
}
