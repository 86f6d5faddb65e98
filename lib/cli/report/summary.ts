/** Ranks and summarises repositories for `packvault status`, in the same way on the terminal and the HTML page. */
import { printable } from "../../base/text.ts";
import { isMetadataProblem } from "../../fleet/messages/metadata-health.ts";
import {
  type CopyStatus,
  type FleetStatus,
  type MetadataStatus,
  repositoryStates,
  type RepositoryStatus,
} from "../../fleet/messages/results.ts";
import type { Incident } from "../../fleet/messages/timeline.ts";
import { formatNumber } from "../format.ts";

/** A "problem" makes the command fail. A "note" is worth reading, but does not, unless it is about the replica. */
export type Severity = "problem" | "note" | "fine";

export function severityOf(repository: RepositoryStatus): Severity {
  const both = [gitSeverityOf(repository), repository.metadata && metadataSeverityOf(repository.metadata)];
  return both.includes("problem") ? "problem" : both.includes("note") ? "note" : "fine";
}

/** Returns the severity that a repository would have without its metadata. */
export function gitSeverityOf(repository: RepositoryStatus): Severity {
  const { state, gitState = state, replica } = repository;
  if (gitState === "current") return isBadCopy(replica) || notesOf(repository).length > 0 ? "note" : "fine";
  return gitState === "gone" || gitState === "unlisted" ? "note" : "problem";
}

/** A first pass and acknowledged gaps are fine, since a whole fleet may have them. */
export function metadataSeverityOf(metadata: MetadataStatus): Severity {
  const { expected, cause, lastError, summary, replica } = metadata;
  if (isMetadataProblem(metadata)) return "problem";
  return cause || (expected && (lastError || summary?.missingLfsObjects)) || isBadCopy(replica)
    ? "note"
    : "fine";
}

function isBadCopy(copy: CopyStatus | undefined): boolean {
  return copy?.state === "stale" || copy?.state === "failed";
}

/** Returns a phrase for each thing that the archive lacks. Pass them through `printable` before showing them. */
export function notesOf({ gaps, unarchivedSubmodules }: RepositoryStatus): string[] {
  return [...gaps, ...unarchivedSubmodules.map((url) => `submodule ${url} has no archive`)];
}

/** Sorts by state, worst first. Problems of git data come before those of metadata, and notes before none. */
export function problemsFirst(repositories: readonly RepositoryStatus[]): RepositoryStatus[] {
  const rank = (each: RepositoryStatus): number =>
    repositoryStates.indexOf(each.state) +
    Number(severityOf(each) === "fine") +
    (each.gitState && each.gitState !== each.state ? 0.5 : 0);
  return repositories.toSorted((a, b) => rank(a) - rank(b));
}

/** Returns the counts as a sentence: "2,000 expected, 1,996 current, 4 stale." */
export function coverage({ counts }: FleetStatus): string {
  const others = repositoryStates.filter((state) => state !== "current" && counts[state] > 0);
  const kinds = ["expected", "current", ...others] as const;
  return `${kinds.map((kind) => `${formatNumber(counts[kind])} ${kind}`).join(", ")}.`;
}

export const noUndo = "No snapshot from before it is kept.";

/** Returns the serious incidents and vanished repositories, and the newest `routine` others. Their order stays. */
export function mostSerious(incidents: readonly Incident[], routine: number): Incident[] {
  return incidents.filter(({ isSerious, refs }) => isSerious || refs.length === 0 || routine-- > 0);
}

/** Returns an incident's refs and pushers, to follow its repository's name. */
export function detailOf({ refs, pushers }: Incident): string {
  const few = (items: string[]): string =>
    printable(items.slice(0, 3).join(", ")) +
    (items.length > 3 ? ` and ${formatNumber(items.length - 3)} more` : "");
  return (refs.length > 0 ? `: ${few(refs)}` : "") + (pushers.length > 0 ? `, by ${few(pushers)}` : "");
}
