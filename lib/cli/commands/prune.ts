/** `packvault prune`: expires old snapshots, and deletes what only they needed. */
import { shownName } from "../../archive/log/metadata-name.ts";
import type { Retention } from "../../archive/open/options.ts";
import type { PruneResult } from "../../archive/open/results.ts";
import { count, printable } from "../../base/text.ts";
import {
  archivedRepository,
  graceOption,
  keptCount,
  positiveInteger,
  retention,
  timeLimitOption,
} from "../arguments.ts";
import type { CommandContext, CommandOutcome, Subcommand } from "../command.ts";
import { describeDropped, describeExpired, describeSweep, warnOfLocked } from "../describe-deletion.ts";
import { describeFailedArchives, describeStop } from "../describe.ts";
import { usageError } from "../usage-errors.ts";

interface PruneFlags extends Omit<Retention, "keepWithinMs"> {
  keepWithin?: number;
  all?: boolean;
  jobs?: number;
  grace?: number;
  dryRun?: boolean;
  timeLimit?: number;
}

export const pruneCommand: Subcommand<PruneFlags> = {
  name: "prune",
  summary: "expire old snapshots, and reclaim what only they reached",
  examples: [
    ["prune https://github.com/acme/api --keep-within 90d --keep-monthly 24 --dry-run", "see the plan"],
    [
      "prune --all --config packvault.yaml",
      "apply the configured rules, and delete files whose grace period is over",
    ],
  ],

  declare(command) {
    command
      .description(
        "Expire snapshots for good. One stays if any rule keeps it, and the latest always stays. " +
          "With no --keep option the configured rules apply, and with none of those every snapshot stays.",
      )
      .usage("[options] <repository>\n       packvault prune [options] --all [<owner>]")
      .addArgument(archivedRepository().argOptional())
      .option("--keep-within <duration>", "keep the snapshots of this last period, such as 90d", retention)
      .option("--keep-last <n>", "keep the last n snapshots", keptCount)
      .option(
        "--keep-daily <n>",
        "keep the last snapshot of each of the last n days that have one",
        keptCount,
      )
      .option("--keep-weekly <n>", "the same for weeks", keptCount)
      .option("--keep-monthly <n>", "the same for months", keptCount)
      .option("--keep-yearly <n>", "the same for years", keptCount)
      .option("--all", "prune every archive of an owner, or in the store")
      .option("-j, --jobs <n>", "with --all, how many at once (default: 4)", positiveInteger)
      .addOption(graceOption())
      .option("--dry-run", "print the plan, and change nothing")
      .addOption(timeLimitOption());
  },

  run: (context) => (context.flags.all ? pruneEvery(context) : pruneOne(context)),
};

async function pruneOne(context: CommandContext<PruneFlags>): Promise<CommandOutcome> {
  if (context.args.length === 0)
    throw usageError("missing required argument 'repository'", "Name one, or add --all for every archive.");
  const [{ pruneByRules }, { withArchive }, { withMetadataBeside }] = await Promise.all([
    import("../../fleet/upkeep/prune-all.ts"),
    import("../setup.ts"),
    import("../beside-metadata.ts"),
  ]);
  return withArchive(context, (named, common, settings) => {
    const options = { ...common, ...optionsOf(context.flags) };
    return withMetadataBeside(named, options, "pruned", async (name) => {
      const result = await pruneByRules(name, settings, options);
      warnOfLocked(result.swept, context);
      return {
        result,
        describe: (paint) => [...describePrune(result), ...(result.partial ? [describeStop(paint)] : [])],
        partial: result.partial,
      };
    });
  });
}

async function pruneEvery(context: CommandContext<PruneFlags>): Promise<CommandOutcome> {
  const [{ pruneAll }, { locateAll, setUp }] = await Promise.all([
    import("../../fleet/upkeep/prune-all.ts"),
    import("../setup.ts"),
  ]);
  const { settings, options } = await setUp(context);
  const { prefix, store } = await locateAll(context.args[0], options.store);
  const result = await pruneAll(prefix, settings, {
    ...options,
    ...optionsOf(context.flags),
    store,
    jobs: context.flags.jobs,
    onProgress: (done, total) =>
      context.progress.advance("Pruning archives", { unit: "repositories", done, total }),
  });
  const { status, archives, failed, skipped } = result;
  for (const { swept } of archives) warnOfLocked(swept, context);
  const changed = archives.filter(
    (each) => each.expired.length + each.retiredPacks + each.swept.deleted.length > 0,
  );
  const total = count(archives.length + failed.length + skipped.length, "archive");
  return {
    result,
    describe: (paint) => [
      ...changed.flatMap((each) => [
        printable(shownName(each)),
        ...describePrune(each).map((line) => `  ${line}`),
      ]),
      ...describeFailedArchives(failed, paint),
      `${context.flags.dryRun ? "Would change" : "Changed"} ${changed.length} of ${total}.`,
      ...(status === "partial" ? [describeStop(paint)] : []),
    ],
    failure: status === "failed" ? `${count(failed.length, "archive")} could not be pruned` : undefined,
    partial: status === "partial",
  };
}

function optionsOf(
  flags: PruneFlags,
): Retention & { graceMs?: number; deadlineMs?: number; dryRun?: boolean } {
  const { keepWithin, keepLast, keepDaily, keepWeekly, keepMonthly, keepYearly, grace, timeLimit, dryRun } =
    flags;
  const rules = { keepWithinMs: keepWithin, keepLast, keepDaily, keepWeekly, keepMonthly, keepYearly };
  return { ...rules, graceMs: grace, deadlineMs: timeLimit, dryRun };
}

function describePrune(result: PruneResult): string[] {
  const { dryRun, kept, partial, expired } = result;
  // A prune that stopped before its log entry has kept every snapshot.
  const isPlanned = !partial || expired.length > 0;
  return [
    ...describeExpired(result),
    ...(isPlanned
      ? [`${dryRun ? "Would keep" : "Kept"} ${count(kept, "snapshot")} of ${printable(shownName(result))}.`]
      : []),
    ...describeDropped(result),
    ...describeSweep(result.swept, dryRun),
  ];
}
