/** Words for metadata in `packvault status`, on the terminal and the HTML page. Pass them through `printable`. */
import { count, formatBytes } from "../../base/text.ts";
import type { GapSummary } from "../../fleet/messages/metadata.ts";
import { type FleetMetadata, gapPhrases } from "../../fleet/messages/metadata-health.ts";
import type { FleetStatus, MetadataStatus } from "../../fleet/messages/results.ts";
import { formatAge, formatNumber, formatTime } from "../format.ts";
import { describeCopy } from "./replica.ts";

const maxShownGaps = 10;

/** Returns the facts of one metadata archive, as a phrase. */
export function describeMetadata(
  { summary, lastMatchAt, lastVerification, location }: MetadataStatus,
  nowMs: number,
): string {
  if (!summary?.snapshot) return `nothing is stored in ${location}`;
  const verified = lastVerification?.ok ? `, verified ${formatAge(lastVerification.at, nowMs)}` : "";
  return `snapshot ${summary.snapshot}, last match ${formatAge(lastMatchAt, nowMs)}${verified}, ${formatBytes(summary.bytes)} in ${location}`;
}

/** Returns a line for each thing that it lacks or waits for. */
export function metadataDetails(metadata: MetadataStatus, nowMs: number): string[] {
  const { expected, state, reason, lastError, isUnfinished, fullPassAt, resumeAt, summary } = metadata;
  const isUnderWay = expected && isUnfinished;
  const lost = summary?.missingLfsObjects;
  return [
    // The gaps are the reason.
    reason && state !== "incomplete" && `because ${reason}`,
    expected &&
      lastError &&
      !reason?.includes(lastError.message) &&
      `the last run failed: ${lastError.message}`,
    isUnderWay &&
      state !== "pending" &&
      (fullPassAt ? "the last run left work for the next" : "its first pass is not finished"),
    isUnderWay &&
      resumeAt &&
      Date.parse(resumeAt) > nowMs &&
      `it waits for the forge's rate limit until ${formatTime(resumeAt)}`,
    lost && `${count(lost, "file was", "files were")} lost to damage, and not fetched again`,
    ...describeMetadataGaps(metadata),
    describeCopy(metadata.replica, nowMs),
  ].filter((line) => typeof line === "string");
}

/** Returns a line for each of the first few open gaps, and one for those that are acknowledged. */
export function describeMetadataGaps({ gaps, openGaps, acknowledgedGaps }: GapSummary): string[] {
  const open = gaps.filter(({ acknowledged }) => !acknowledged).slice(0, maxShownGaps);
  const accepted = gaps.flatMap(({ acknowledged, what }) => (acknowledged ? what : [])).slice(0, 3);
  const others = acknowledgedGaps - accepted.length;
  const names = [...accepted, ...(others > 0 ? [count(others, accepted.length > 0 ? "other" : "gap")] : [])];
  return [
    ...gapPhrases(open).map((phrase) => `gap: ${phrase}`),
    ...(openGaps > open.length ? [`and ${count(openGaps - open.length, "more gap")}`] : []),
    ...(names.length > 0 ? [`absent, as acknowledged: ${names.join(", ")}`] : []),
  ];
}

/** Returns the counts as a phrase, such as "1,996 current, 4 pending". */
export function metadataCoverage({ counts }: FleetMetadata): string {
  const { current, ...others } = counts;
  const tally = [["current", current] as const, ...Object.entries(others).filter(([, amount]) => amount > 0)];
  return tally.map(([state, amount]) => `${formatNumber(amount)} ${state}`).join(", ");
}

/** A problem that many repositories have, in the words of the first. */
export interface SharedProblem {
  title: string;
  example: MetadataStatus;
  details: string[];
  advice?: string;
}

export function sharedProblems({ metadata, repositories }: FleetStatus): SharedProblem[] {
  const byLocation = new Map(repositories.map((each) => [each.metadata?.location, each]));
  return (metadata?.shared ?? []).map(({ owner, cause, locations, advice }) => {
    const group = locations.map((location) => byLocation.get(location)!);
    const current = group.filter(({ gitState }) => gitState === "current").length;
    const git =
      current === group.length
        ? "Their git data is current."
        : `The git data of ${formatNumber(current)} of them is current.`;
    const example = group[0]!.metadata!;
    const why = example.state === "incomplete" ? gapPhrases(example.gaps).slice(0, 3) : [example.reason];
    return {
      title: `The metadata of ${count(group.length, "repository", "repositories")} of ${owner} ${cause}. ${git}`,
      example,
      details: why.map((phrase) => `as in ${group[0]!.repository}: ${phrase}`),
      advice,
    };
  });
}
