/** `packvault sync`: discovers the repositories of every source, and archives them in this process. */
import { count, formatBytes, printable } from "../../base/text.ts";
import type { MetadataOutcome, SyncOutcome, SyncResult } from "../../fleet/messages/results.ts";
import { namedSources, positiveInteger, timeLimitOption } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import {
  describeMetadata,
  describeMetadataFailures,
  describeMetadataStop,
} from "../describe-metadata-run.ts";
import { describeSources, describeStop } from "../describe.ts";
import { formatNumber } from "../format.ts";
import type { Paint } from "../terminal.ts";

export const syncCommand: Subcommand<{ jobs?: number; timeLimit?: number; full?: boolean }> = {
  name: "sync",
  summary: "discover every source's repositories, and archive them",
  examples: [
    ["sync https://github.com/acme --store s3://backups/git", "one organisation, with PACKVAULT_TOKEN set"],
    [
      "sync --config packvault.yaml --quiet --time-limit 50min",
      "from cron: silent unless something is wrong",
    ],
  ],

  declare(command) {
    command
      .description(
        "Do the schedule function's job in this process. One failure does not stop the rest, and exits 1.",
      )
      .addArgument(namedSources())
      .option("-j, --jobs <n>", "how many repositories at once (default: 4)", positiveInteger)
      .addOption(timeLimitOption())
      .option("--full", "read all issues, pull requests and releases again, to find edits and deletions");
  },

  async run(context) {
    const { flags, progress, terminal } = context;
    const [{ sync }, { setUp }] = await Promise.all([
      import("../../fleet/jobs/sync.ts"),
      import("../setup.ts"),
    ]);
    const { settings, options } = await setUp(context, context.args);
    const result = await sync(settings, {
      ...options,
      jobs: flags.jobs,
      deadlineMs: flags.timeLimit,
      onOutcome(outcome, done, total) {
        const isNotable = outcome.status === "archived" || outcome.status === "partial";
        const message = describeOutcome(outcome, terminal.stderr.paint);
        progress.report({ kind: isNotable ? "notice" : "detail", message });
        progress.advance("Syncing repositories", { unit: "repositories", done, total });
      },
      isFull: flags.full,
      onMetadata(repository, outcome, done, total) {
        const isNotable = outcome.status === "archived" || outcome.status === "partial";
        const message = describeMetadata(repository, outcome, terminal.stderr.paint)[0]!;
        progress.report({ kind: isNotable ? "notice" : "detail", message });
        progress.advance("Syncing metadata", { unit: "repositories", done, total });
      },
    });
    const failedSources = result.sources.filter(({ error }) => error).length;
    const failedMetadata = result.metadataCounts?.failed ?? 0;
    const failures = [
      ...(failedSources > 0 ? [count(failedSources, "source")] : []),
      ...(result.counts.failed > 0 ? [count(result.counts.failed, "repository", "repositories")] : []),
      ...(failedMetadata > 0
        ? [`the metadata of ${count(failedMetadata, "repository", "repositories")}`]
        : []),
    ];
    return {
      result,
      describe: (paint) => describeSync(result, paint),
      failure: result.status === "failed" ? `${failures.join(" and ") || "the run"} failed` : undefined,
      partial: result.status === "partial",
    };
  },
};

function describeOutcome(outcome: SyncOutcome, paint: Paint): string {
  const repository = printable(outcome.repository);
  if (outcome.status === "failed") {
    return `${paint("red", "failed")} ${repository}: ${printable(outcome.error.message)}`;
  }
  if (outcome.status !== "archived") return `${outcome.status} ${repository}`;
  const { snapshot, changes, received } = outcome.result;
  const moved = `${count(changes.length, "changed ref")}, ${formatBytes(received.bytes + received.lfsBytes)}`;
  return `${paint("green", "archived")} ${repository}: snapshot ${snapshot}, ${moved}`;
}

function describeSync(result: SyncResult, paint: Paint): string[] {
  const { status, sources, counts, metadataCounts, repositories, alerts } = result;
  const metadata = repositories.flatMap((each) => each.metadata ?? []);
  const isGitLeft = counts.partial + counts.skipped > 0;
  return [
    ...describeSources(sources, paint),
    ...repositories.filter((each) => each.status === "failed").map((each) => describeOutcome(each, paint)),
    ...describeMetadataFailures(repositories, paint),
    ...alerts.flatMap(({ kind, repository, advice }) => [
      `${paint("yellow", kind)} in ${printable(repository)}`,
      ...advice.split("\n").map((line) => `  ${line}`),
    ]),
    describeCounts(repositories.length, counts),
    ...(metadataCounts ? [`Metadata of ${describeCounts(metadata.length, metadataCounts)}`] : []),
    ...(status === "partial" && isGitLeft ? [describeStop(paint)] : describeMetadataStop(metadata, paint)),
  ];
}

function describeCounts(total: number, counts: Record<MetadataOutcome["status"], number>): string {
  const tally = (["archived", "unchanged", "partial", "skipped", "failed"] as const)
    .filter((kind) => counts[kind] > 0)
    .map((kind) => `${formatNumber(counts[kind])} ${kind}`);
  return `${count(total, "repository", "repositories")}${tally.length > 0 ? ": " : ""}${tally.join(", ")}.`;
}
