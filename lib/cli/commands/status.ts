/** `packvault status`: reports which repositories have a current archive, as a table or an HTML page. */
import { writeFile } from "node:fs/promises";
import { messageOf } from "../../base/errors.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import type { FleetStatus, RepositoryStatus } from "../../fleet/messages/results.ts";
import { duration, namedSources, time } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { describeSources } from "../describe.ts";
import { formatAge, formatNumber, formatTime, table } from "../format.ts";
import { describeCopy, describeReplica } from "../report/replica.ts";
import {
  coverage,
  detailOf,
  mostSerious,
  noUndo,
  notesOf,
  problemsFirst,
  type Severity,
  severityOf,
} from "../report/summary.ts";
import type { Color, Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface StatusFlags {
  html?: string | true;
  live: boolean;
  staleAfter?: number;
  since?: Date;
}

const defaultPage = "packvault-status.html";
const colors: Record<Severity, Color> = { problem: "red", note: "yellow", fine: "green" };

/** If more repositories than this are healthy, their rows are left out so that the problems stay on the screen. */
const maxHealthyRows = 20;
const maxRoutineIncidents = 10;

export const statusCommand: Subcommand<StatusFlags> = {
  name: "status",
  summary: "say which repositories are current, and why any is not",
  examples: [
    ["status --config packvault.yaml", "compare every archive with its source"],
    ["status --no-live --stale-after 2d", "trust each archive's record of its last run"],
    ["status --html report.html", "one page for an audit"],
  ],

  declare(command) {
    command
      .description(
        "Compare the store with the configured sources. With none, every archive in the store is expected. " +
          "Exits 1 when an expected repository is behind, an archive is damaged, a serious loss has not been undone, " +
          "or the replica has fallen behind.",
      )
      .addArgument(namedSources())
      .option(
        "--html [file]",
        `write a self-contained page (default: standard output, or ${defaultPage} on a terminal)`,
      )
      .option("--no-live", "do not list each repository's refs; judge by the last run's record")
      .option("--stale-after <duration>", "how old that record may be (default: 26h)", duration)
      .option("--since <time>", "how far back to look for losses (default: 7 days ago)", time);
  },

  async run(context) {
    const { flags, progress, terminal } = context;
    const page = flags.html === true ? (terminal.stdout.isTerminal ? defaultPage : "-") : flags.html;
    if (page === "-" && flags.json) {
      throw usageError("--html and --json cannot both use standard output", "Name a file after --html.");
    }
    if (page?.includes("://"))
      throw usageError("--html takes a file, not a URL", "Put sources before --html.");
    const [{ fleetStatus }, { setUp }] = await Promise.all([
      import("../../fleet/health/status.ts"),
      import("../setup.ts"),
    ]);
    const { settings, options } = await setUp(context, context.args);
    const result = await fleetStatus(settings, {
      ...options,
      live: flags.live,
      staleAfterMs: flags.staleAfter,
      since: flags.since,
      isNarrowed: context.args.length > 0,
      onProgress: (done, total) =>
        progress.advance("Checking repositories", { unit: "repositories", done, total }),
    });
    const html = page === undefined ? undefined : (await import("../report/page.ts")).renderPage(result);
    const file = page === "-" ? undefined : page;
    if (file !== undefined) await writePage(file, html!);
    return {
      result,
      describe: (paint) => [
        ...describeStatus(result, flags.verbose, paint),
        ...(file ? [`Wrote ${printable(file)}`] : []),
      ],
      raw: page === "-" ? html : undefined,
      failure: result.ok ? undefined : failureOf(result),
    };
  },
};

async function writePage(file: string, html: string): Promise<void> {
  await writeFile(file, html).catch((error: unknown) => {
    throw usageError(`cannot write the page: ${messageOf(error)}`, "Name another file after --html.");
  });
}

function failureOf({ sources, repositories, incidents, unreadLogs, replica }: FleetStatus): string {
  const failedSources = sources.filter(({ error }) => error).length;
  const problems = repositories.filter((each) => severityOf(each) === "problem").length;
  const serious = incidents.filter(({ isSerious }) => isSerious).length;
  const parts = [
    ...(failedSources > 0 ? [`${count(failedSources, "source")} could not be listed`] : []),
    ...(problems > 0 ? [`${count(problems, "repository needs", "repositories need")} attention`] : []),
    ...(serious > 0 ? [`${count(serious, "serious loss has", "serious losses have")} not been undone`] : []),
    ...(unreadLogs ? [`${count(unreadLogs.length, "log")} could not be read`] : []),
    ...(replica?.ok === false ? ["the replica needs attention"] : []),
  ];
  return parts.join(", and ") || "no repository is archived or expected";
}

function describeStatus(status: FleetStatus, verbose: boolean | undefined, paint: Paint): string[] {
  const all = problemsFirst(status.repositories);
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
    ]),
    ...(shown.length < all.length
      ? [paint("dim", `and ${formatNumber(all.length - shown.length)} current, which -v lists`)]
      : []),
    ...describeSources(status.sources, paint),
    ...(status.unreadLogs ?? []).map(
      ({ location, error }) =>
        `${paint("red", "Recent losses are unknown")} in ${printable(`${location}: ${error.message}`)}`,
    ),
    ...describeIncidents(status, verbose, paint),
    `${paint("bold", coverage(status))} ${formatBytes(status.bytes)} in ${printable(status.store)}`,
    ...describeReplicaLines(status, paint),
  ];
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
