/** `packvault verify`: checks an archive for damage, using only the store. */
import { shownName, withoutMetadataSuffix } from "../../archive/log/metadata-name.ts";
import type { VerifyResult } from "../../archive/open/results.ts";
import { count, printable, shellQuoted } from "../../base/text.ts";
import type { VerifyAllResult } from "../../fleet/upkeep/verify-all.ts";
import { archivedRepository, positiveInteger, timeLimitOption } from "../arguments.ts";
import type { CommandContext, CommandOutcome, Subcommand } from "../command.ts";
import {
  describeFailedArchives,
  describeGaps,
  describeProblems,
  describeSnapshotNumbers,
  describeStop,
  describeSubmodules,
} from "../describe.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface VerifyFlags {
  all?: boolean;
  jobs?: number;
  quick?: boolean;
  timeLimit?: number;
}

export const verifyCommand: Subcommand<VerifyFlags> = {
  name: "verify",
  summary: "prove from the store alone that every kept snapshot restores",
  examples: [
    ["verify https://github.com/acme/api", "read and rehash everything"],
    ["verify https://github.com/acme/api --quick", "only look for missing and cut files"],
    ["verify --all https://github.com/acme", "every archive of an owner"],
  ],

  declare(command) {
    command
      .description(
        "Check the log's hash chain, every file's checksum, every object, the connectivity of " +
          "every kept snapshot, LFS objects and the derived files. Damage exits 1.",
      )
      .usage("[options] <repository>\n       packvault verify [options] --all [<owner>]")
      .addArgument(archivedRepository().argOptional())
      .option("--all", "verify every archive of an owner, or in the store")
      .option("-j, --jobs <n>", "with --all, how many at once (default: 4)", positiveInteger)
      .option("--quick", "check presence and sizes only")
      .addOption(timeLimitOption());
  },

  run: (context) => (context.flags.all ? verifyEvery(context) : verifyOne(context)),
};

async function verifyOne(context: CommandContext<VerifyFlags>): Promise<CommandOutcome> {
  if (context.args.length === 0)
    throw usageError("missing required argument 'repository'", "Name one, or add --all for every archive.");
  const { quick, timeLimit } = context.flags;
  const [{ verify }, { withArchive }, { withMetadataBeside }] = await Promise.all([
    import("../../archive/verify.ts"),
    import("../setup.ts"),
    import("../beside-metadata.ts"),
  ]);
  return withArchive(context, (named, common) => {
    const options = { ...common, quick, deadlineMs: timeLimit };
    return withMetadataBeside(named, options, "verified", async (name) => {
      const result = await verify(name, options);
      return {
        result,
        describe: (paint) => describeVerification(result, paint),
        failure: result.status === "damaged" ? damageFailure(result) : undefined,
        partial: result.status === "partial",
      };
    });
  });
}

function damageFailure({ location }: VerifyResult): string {
  return withoutMetadataSuffix(location) === undefined
    ? "the archive is damaged. Run packvault repair."
    : `the metadata archive is damaged. Run packvault repair ${shellQuoted(location)}`;
}

async function verifyEvery(context: CommandContext<VerifyFlags>): Promise<CommandOutcome> {
  const { quick, jobs, timeLimit } = context.flags;
  const [{ verifyAll }, { locateAll, setUp }] = await Promise.all([
    import("../../fleet/upkeep/verify-all.ts"),
    import("../setup.ts"),
  ]);
  const { options } = await setUp(context);
  const { prefix, store } = await locateAll(context.args[0], options.store);
  const result = await verifyAll(prefix, {
    ...options,
    store,
    quick,
    jobs,
    deadlineMs: timeLimit,
    onProgress: (done, total) =>
      context.progress.advance("Verifying archives", { unit: "repositories", done, total }),
  });
  const damaged = result.archives.filter(({ status }) => status === "damaged").length;
  const failures = [
    ...(result.failed.length > 0 ? [`${count(result.failed.length, "archive")} could not be verified`] : []),
    ...(damaged > 0
      ? [`${count(damaged, "archive is", "archives are")} damaged. Run packvault repair.`]
      : []),
  ];
  return {
    result,
    describe: (paint) => describeEvery(result, Boolean(quick), paint),
    failure: failures.join(", and ") || undefined,
    partial: result.status === "partial",
  };
}

function describeEvery(result: VerifyAllResult, quick: boolean, paint: Paint): string[] {
  const { archives, failed, skipped, verifiedEarlier } = result;
  const having = (status: VerifyResult["status"]): VerifyResult[] =>
    archives.filter((each) => each.status === status);
  const all = archives.length + failed.length + skipped.length + verifiedEarlier;
  const left = skipped.length + having("partial").length;
  const notes = [
    ...(quick ? [" (presence and sizes)"] : []),
    ...(verifiedEarlier > 0 ? [`, ${verifiedEarlier} of them in earlier runs`] : []),
  ];
  return [
    ...having("damaged").flatMap((each) => describeVerification(each, paint)),
    ...describeFailedArchives(failed, paint),
    `Verified ${having("ok").length + verifiedEarlier} of ${count(all, "archive")}${notes.join("")}.`,
    ...(left > 0 ? [describeStop(paint, `, with ${count(left, "archive")} to go`)] : []),
  ];
}

function describeVerification(result: VerifyResult, paint: Paint): string[] {
  const { entries, snapshots, packs, objects, lfsObjects } = result.checked;
  const checked = [
    count(entries, "log entry", "log entries"),
    ...(result.quick ? [] : [count(snapshots, "snapshot"), count(objects, "object")]),
    count(packs, "pack"),
    ...(lfsObjects > 0 ? [count(lfsObjects, "LFS object")] : []),
  ].join(", ");
  const repository = printable(shownName(result) || result.location);
  const headlines = {
    ok: `${paint("green", "Verified")} ${repository}${result.quick ? " (presence and sizes)" : ""}: ${checked}.`,
    partial: describeStop(paint, " with no damage found"),
    damaged: `${paint("red", "Damaged:")} ${repository} has ${count(result.problems.length, "problem")}.`,
  };
  return [
    ...describeGaps(result.gaps, paint),
    ...describeSubmodules(result.unarchivedSubmodules, paint),
    headlines[result.status],
    ...describeProblems(result.problems, paint),
    ...describeSnapshotNumbers(
      result.status === "damaged" ? "Snapshots that do not restore" : "Snapshots lost to earlier damage",
      result.brokenSnapshots,
    ),
  ];
}
