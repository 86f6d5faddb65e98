/** Describes what `restore --push` did or would do with a repository's issues, pull requests and releases. */
import { count, printable } from "../base/text.ts";
import type {
  MetadataKind,
  RestoredMetadata,
  RestoredRepository,
  RestoreGap,
} from "../fleet/messages/restore.ts";
import type { Paint } from "./terminal.ts";

const nouns: Record<MetadataKind, string> = {
  issues: "issue",
  pullRequests: "pull request",
  comments: "comment",
  labels: "label",
  milestones: "milestone",
  releases: "release",
  files: "file",
  protections: "branch protection",
};

/** How many new numbers, and gaps of each kind, are listed without `--verbose`. */
const maxListed = 10;

export function describeMetadata(
  { metadata, dryRun }: RestoredRepository,
  paint: Paint,
  verbose: boolean,
): string[] {
  if (!metadata) return [];
  const { status, gaps, error, renumbered } = metadata;
  if (status === "skipped")
    return gaps.map(({ what, reason }) => `${paint("yellow", "Not restored:")} ${what}, since ${reason}.`);
  const limited = (lines: string[]): string[] =>
    verbose || lines.length <= maxListed
      ? lines
      : [...lines.slice(0, maxListed), `and ${lines.length - maxListed} more, which -v lists`];
  const moves = limited(renumbered.map(({ from, to }) => `${from} ${dryRun ? "would be" : "is"} ${to}`));
  const listed = (kind: RestoreGap["kind"]): string[] =>
    limited(gaps.filter((gap) => gap.kind === kind).map(({ what, reason }) => `${what}: ${reason}`)).map(
      (line) => `  ${paint(kind === "omitted" ? "yellow" : "red", kind)} ${line}`,
    );
  return [
    ...(metadata.snapshot === undefined ? [] : [summaryOf(metadata, Boolean(dryRun), paint)]),
    ...(moves.length > 0 ? [`  ${paint("yellow", "renumbered")} ${moves.join(", ")}`] : []),
    ...(["omitted", "withheld", "missing", "failed"] as const).flatMap(listed),
    ...(error
      ? [`${paint("red", "Stopped")} restoring issues and releases: ${printable(error.message)}`]
      : []),
  ];
}

function summaryOf(
  { created, existing, resumed, snapshot, status }: RestoredMetadata,
  dryRun: boolean,
  paint: Paint,
): string {
  const made = Object.entries(nouns).flatMap(([kind, noun]) => {
    const amount = created[kind as MetadataKind];
    return amount > 0 ? count(amount, noun) : [];
  });
  const verb = paint(status === "restored" ? "green" : "yellow", dryRun ? "Would restore" : "Restored");
  const what = made.join(", ") || "no new issue or release";
  const finished = resumed > 0 ? `, of which ${resumed} ${dryRun ? "would be" : "had to be"} finished` : "";
  const had = existing > 0 ? ` It had ${count(existing, "item")} already${finished}.` : "";
  return `${verb} ${what} from snapshot ${snapshot} of the metadata.${had}`;
}

export function failureOfMetadata({ metadata, destination, dryRun }: RestoredRepository): string | undefined {
  if (metadata?.status !== "incomplete") return undefined;
  return `${printable(destination)} ${dryRun ? "would lack" : "lacks"} some of its issues, pull requests, releases or rules`;
}

export function hasWritten(metadata: RestoredMetadata | undefined): boolean {
  return Boolean(metadata && (metadata.resumed > 0 || Object.values(metadata.created).some(Boolean)));
}
