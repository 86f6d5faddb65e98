/** `packvault log`: lists an archive's snapshots with their ref changes, or one timeline for many archives. */
import { count, printable } from "../../base/text.ts";
import { positiveInteger, time } from "../arguments.ts";
import type { CommandContext, CommandOutcome, Subcommand } from "../command.ts";
import { describeMetadataSnapshot, describeSnapshot, describeTimeline } from "../describe-log.ts";
import { usageError } from "../usage-errors.ts";

interface LogFlags {
  all?: boolean;
  since?: Date;
  ref?: string;
  maxCount?: number;
}

export const logCommand: Subcommand<LogFlags> = {
  name: "log",
  summary: "list snapshots with their ref changes",
  examples: [
    ["log https://github.com/acme/api", "every snapshot, newest first"],
    ["log https://github.com/acme/api --ref main -n 5", "the last five that moved main"],
    ["log --all https://github.com/acme --since '2 days ago'", "find when an attack began"],
  ],

  declare(command) {
    command
      .description(
        "List an archive's snapshots, newest first. restore --at takes a snapshot's number or time.",
      )
      .usage("[options] <repository> [ref]\n       packvault log [options] --all [<owner>]")
      .argument("[repository]", "the URL that was archived, or the archive's own directory or S3 URL")
      .argument("[ref]", "the same as --ref")
      .option("--all", "one timeline for an owner or the whole store, with losses marked")
      .option("--since <time>", "only what was seen from this time on", time)
      .option("--ref <name>", "only changes to a ref: a full name, a short name or a glob")
      .option("-n, --max-count <n>", "at most n snapshots", positiveInteger);
  },

  run: (context) => (context.flags.all ? logAll(context) : logOne(context)),
};

async function logOne(context: CommandContext<LogFlags>): Promise<CommandOutcome> {
  const { args, flags } = context;
  if (args.length === 0)
    throw usageError("missing required argument 'repository'", "Name one, or add --all for every archive.");
  const ref = flags.ref ?? args[1];
  const [{ history }, { withMetadata }, { withArchive }] = await Promise.all([
    import("../../archive/history.ts"),
    import("../../fleet/health/metadata-log.ts"),
    import("../setup.ts"),
  ]);
  const result = await withArchive(context, async (name, options) =>
    withMetadata(
      await history(name, { ...options, ref, limit: flags.maxCount, since: flags.since }),
      options,
    ),
  );
  const { repository, snapshots, earlierArchives = [], metadataArchive, isMetadata } = result;
  const nothing =
    ref === undefined ? "There is no snapshot to list." : `No snapshot changed ${printable(ref)}.`;
  return {
    result,
    describe: (paint, abridge) => [
      ...(isMetadata ? [`The issues, pull requests and releases of ${printable(repository)}`] : []),
      ...(snapshots.length > 0
        ? snapshots.flatMap((each) =>
            isMetadata ? describeMetadataSnapshot(each, paint) : describeSnapshot(each, paint, abridge),
          )
        : [nothing]),
      ...(metadataArchive
        ? [`Its issues, pull requests and releases are in ${printable(metadataArchive)}`]
        : []),
      ...earlierArchives.map(
        (location) => `Another repository had this name. Its archive is ${printable(location)}`,
      ),
    ],
  };
}

async function logAll(context: CommandContext<LogFlags>): Promise<CommandOutcome> {
  const { args, flags, progress } = context;
  const [{ timeline }, { locateAll, setUp }] = await Promise.all([
    import("../../fleet/health/timeline.ts"),
    import("../setup.ts"),
  ]);
  const { options } = await setUp(context);
  const { prefix, store } = await locateAll(args[0], options.store);
  const result = await timeline(prefix, {
    ...{ ...options, store, since: flags.since, ref: flags.ref ?? args[1], limit: flags.maxCount },
    onProgress: (done, total) => progress.advance("Reading logs", { unit: "repositories", done, total }),
  });
  return {
    result,
    describe: (paint) => describeTimeline(result, paint, flags.verbose),
    failure: result.failed.length > 0 ? `${count(result.failed.length, "log")} could not be read` : undefined,
  };
}
