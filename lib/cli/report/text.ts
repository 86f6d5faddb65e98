/** Describes the result of `packvault status` for the terminal. */
import { count, formatBytes, printable } from "../../base/text.ts";
import { isMetadataProblem } from "../../fleet/messages/metadata-health.ts";
import type { FleetStatus, MetadataStatus, RepositoryStatus } from "../../fleet/messages/results.ts";
import { describeSources } from "../describe.ts";
import { formatAge, formatNumber, formatTime, table } from "../format.ts";
import type { Color, Paint } from "../terminal.ts";
import { describeMetadata, metadataCoverage, metadataDetails, sharedProblems } from "./metadata.ts";
import { describeCopy, describeReplica } from "./replica.ts";
import {
  coverage,
  detailOf,
  gitSeverityOf,
  metadataSeverityOf,
  mostSerious,
  noUndo,
  notesOf,
  problemsFirst,
  type Severity,
  severityOf,
} from "./summary.ts";

const colors: Record<Severity, Color> = { problem: "red", note: "yellow", fine: "green" };

/** If more repositories than this are healthy, their rows are left out so that the problems stay on the screen. */
const maxHealthyRows = 20;
const maxRoutineIncidents = 10;

export function failureOf({ sources, repositories, incidents, unreadLogs, replica }: FleetStatus): string {
  const failedSources = sources.filter(({ error }) => error).length;
  const problems = repositories.filter((each) => gitSeverityOf(each) === "problem").length;
  const ofMetadata = repositories.filter(({ metadata }) => isMetadataProblem(metadata)).length;
  const serious = incidents.filter(({ isSerious }) => isSerious).length;
  const parts = [
    ...(failedSources > 0 ? [`${count(failedSources, "source")} could not be listed`] : []),
    ...(problems > 0 ? [`${count(problems, "repository needs", "repositories need")} attention`] : []),
    ...(ofMetadata > 0
      ? [`the metadata of ${count(ofMetadata, "repository", "repositories")} needs attention`]
      : []),
    ...(serious > 0 ? [`${count(serious, "serious loss has", "serious losses have")} not been undone`] : []),
    ...(unreadLogs ? [`${count(unreadLogs.length, "log")} could not be read`] : []),
    ...(replica?.ok === false ? ["the replica needs attention"] : []),
  ];
  return parts.join(", and ") || "no repository is archived or expected";
}

export function describeStatus(status: FleetStatus, verbose: boolean | undefined, paint: Paint): string[] {
  const shared = new Set(status.metadata?.shared.flatMap(({ locations }) => locations));
  const isShared = ({ metadata }: RepositoryStatus): boolean =>
    !verbose && shared.has(metadata?.location ?? "");
  const all = problemsFirst(status.repositories).filter(
    (each) => !isShared(each) || gitSeverityOf(each) !== "fine",
  );
  const notable = all.filter((each) => severityOf(each) !== "fine");
  const shown = verbose || all.length - notable.length <= maxHealthyRows ? all : notable;
  const nowMs = Date.parse(status.time);
  const heading = ["STATE", "REPOSITORY", "SNAPSHOT", "LAST MATCH", "VERIFIED", "SIZE"].map((cell) =>
    paint("dim", cell),
  );
  const [top, ...rows] = table([heading, ...shown.map((each) => rowOf(each, nowMs, paint))], [2, 5]);
  return [
    ...(shown.length > 0 ? [top!] : []),
    ...shown.flatMap((each, index) => [
      rows[index]!,
      ...(each.reason ? [`  because ${printable(each.reason)}`] : []),
      ...(each.state === "gone" ? [`  kept in ${printable(each.location)}`] : []),
      ...[...notesOf(each), describeCopy(each.replica, nowMs)].flatMap((note) =>
        note ? `  ${printable(note)}` : [],
      ),
      ...(each.metadata ? describeMetadataLines(each.metadata, nowMs, paint) : []),
    ]),
    ...(shown.length < all.length
      ? [paint("dim", `and ${formatNumber(all.length - shown.length)} current, which -v lists`)]
      : []),
    ...sharedProblems(status).flatMap(({ title, example, details, advice }) => [
      `${paint(colors[metadataSeverityOf(example)], example.state)} ${printable(title)}${verbose ? "" : paint("dim", " -v lists them.")}`,
      ...indented(details, advice, "  "),
    ]),
    ...describeSources(status.sources, paint),
    ...(status.unreadLogs ?? []).map(
      ({ location, error }) =>
        `${paint("red", "Recent losses are unknown")} in ${printable(`${location}: ${error.message}`)}`,
    ),
    ...describeIncidents(status, verbose, paint),
    `${paint("bold", coverage(status))} ${formatBytes(status.bytes)} in ${printable(status.store)}`,
    ...(status.metadata ? [`${paint("bold", "Metadata")}: ${metadataCoverage(status.metadata)}.`] : []),
    ...describeReplicaLines(status, paint),
  ];
}

function describeMetadataLines(metadata: MetadataStatus, nowMs: number, paint: Paint): string[] {
  const state = paint(colors[metadataSeverityOf(metadata)], metadata.state);
  return [
    `  metadata ${state}: ${printable(describeMetadata(metadata, nowMs), 4000)}`,
    ...indented(metadataDetails(metadata, nowMs), metadata.advice, "    "),
  ];
}

function indented(details: string[], advice: string | undefined, indent: string): string[] {
  return [...details, ...(advice?.split("\n") ?? [])].map((line) => indent + printable(line, 4000));
}

function describeReplicaLines({ replica, time }: FleetStatus, paint: Paint): string[] {
  if (!replica) return [];
  const title = paint(replica.ok ? "bold" : "red", "Replica");
  return [
    `${title} ${printable(replica.location)}: ${describeReplica(replica, Date.parse(time))}.`,
    ...(replica.error
      ? [`  as noted in the store, since it cannot be read: ${printable(replica.error.message)}`]
      : []),
    ...(replica.lostOriginals ?? []).flatMap(({ repository, summary, advice }) => [
      `${paint("red", "missing")} ${printable(repository)}: ${summary}`,
      `  ${advice}`,
    ]),
  ];
}

function describeIncidents(
  { incidents, since }: FleetStatus,
  verbose: boolean | undefined,
  paint: Paint,
): string[] {
  if (incidents.length === 0) return [];
  const shown = verbose ? incidents : mostSerious(incidents, maxRoutineIncidents);
  return [
    "",
    paint("bold", `Losses since ${formatTime(since)} that have not been undone:`),
    ...shown.flatMap((incident) => [
      `${paint(incident.isSerious ? "red" : "yellow", incident.kind.replace("-", " "))}  ${formatTime(incident.time)}  ${printable(incident.repository)}${detailOf(incident)}`,
      `  ${incident.undo ?? noUndo}`,
    ]),
    ...(shown.length < incidents.length
      ? [paint("dim", `and ${formatNumber(incidents.length - shown.length)} more, which -v lists`)]
      : []),
    ...(incidents.some(({ isSerious }) => isSerious)
      ? [paint("dim", "If these were meant, --since with a later time leaves them out.")]
      : []),
    "",
  ];
}

function rowOf(repository: RepositoryStatus, nowMs: number, paint: Paint): string[] {
  const { state, summary, lastMatchAt, lastVerification } = repository;
  return [
    paint(colors[severityOf(repository)], state),
    printable(repository.repository),
    printable(String(summary?.snapshot ?? "-")),
    formatAge(lastMatchAt, nowMs),
    lastVerification?.ok === false ? paint("red", "failed") : formatAge(lastVerification?.at, nowMs),
    summary ? formatBytes(summary.bytes) : "-",
  ];
}
