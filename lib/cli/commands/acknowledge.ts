/** `packvault acknowledge`: accepts missing LFS objects and the gaps of metadata, so that they stop failing runs. */
import type { PackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import { archivedRepository, repeated } from "../arguments.ts";
import type { CommandContext, CommandOutcome, Subcommand } from "../command.ts";
import { describeGaps } from "../describe.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface AcknowledgeFlags {
  allMissing?: boolean;
  all?: boolean;
  list?: string[];
  undo?: boolean;
}
type Context = CommandContext<AcknowledgeFlags>;

export const acknowledgeCommand: Subcommand<AcknowledgeFlags> = {
  name: "acknowledge",
  summary: "accept a missing LFS object, or a gap in metadata",
  examples: [
    ["acknowledge https://github.com/acme/api 4d7a2146", "one object that was never pushed"],
    ["acknowledge https://github.com/acme/api --all-missing", "every object that is missing today"],
    ["acknowledge https://github.com/acme/api", "today's gaps in its issues and releases"],
    ["acknowledge --all --list 'branch protections'", "just that gap, in every repository"],
  ],

  declare(command) {
    command
      .description(
        "Stop missing LFS objects from failing runs and holding the archive at incomplete. They are still " +
          "reported as absent, and fetched if the source ever has them. With neither oids nor --all-missing, " +
          "do the same for the gaps in the repository's metadata.",
      )
      .usage("[options] <repository> [oid...]\n       packvault acknowledge [options] --all [<owner>]")
      .addArgument(archivedRepository().argOptional())
      .argument("[oid...]", "an object's SHA-256, or its first 7 digits or more")
      .option("--all-missing", "every object that a run has failed to get")
      .option("--all", "the gaps in the metadata of an owner, or of the whole store")
      .option("--list <name>", "only the gap of this list, such as labels; may be repeated", repeated)
      .option("--undo", "make them count as failures again");
  },

  async run(context) {
    const { args, flags } = context;
    if (args.length === 0 && !flags.all)
      throw usageError(
        "missing required argument 'repository'",
        "Name one, or add --all for the metadata of all.",
      );
    const isOfLfs = flags.allMissing || args.length > 1;
    if (isOfLfs && (flags.all || flags.list))
      throw usageError(
        "--all and --list are for metadata, and not for LFS objects",
        "Acknowledge each in a command of its own.",
      );
    return isOfLfs ? acknowledgeLfs(context) : flags.all ? acknowledgeAll(context) : acknowledgeOne(context);
  },
};

async function acknowledgeLfs(context: Context): Promise<CommandOutcome> {
  const { allMissing = false, undo } = context.flags;
  const oids = context.args.slice(1);
  if (allMissing && oids.length > 0) throw noChoice();
  const [{ acknowledge }, { withArchive }] = await Promise.all([
    import("../../archive/acknowledge.ts"),
    import("../setup.ts"),
  ]);
  const result = await withArchive(context, (name, options) =>
    acknowledge(name, { ...options, oids: allMissing ? "all" : oids, undo }),
  );
  const objects = `${count(result.changed.length, "LFS object")} of ${printable(result.repository)}`;
  return {
    result,
    describe: (paint) => [...describeGaps(result.gaps, paint), done(objects, context, paint)],
  };
}

async function acknowledgeOne(context: Context): Promise<CommandOutcome> {
  const { list: lists, undo } = context.flags;
  const [{ acknowledgeGaps }, { describeMetadataGaps }, { withArchive }] = await Promise.all([
    import("../../fleet/metadata/acknowledge.ts"),
    import("../report/metadata.ts"),
    import("../setup.ts"),
  ]);
  const result = await withArchive(context, (name, options) =>
    acknowledgeGaps(name, { ...options, lists, undo }),
  );
  if (!result) throw noChoice(`, since no run has recorded metadata for ${printable(context.args[0]!)}`);
  const gaps = `${count(result.changedGaps, "gap")} in the metadata of ${printable(result.repository)}`;
  return {
    result,
    describe: (paint) => [
      ...describeMetadataGaps(result).map((line) => printable(line)),
      done(gaps, context, paint),
    ],
  };
}

async function acknowledgeAll(context: Context): Promise<CommandOutcome> {
  const { list: lists, undo, verbose } = context.flags;
  const [{ acknowledgeAllGaps }, { locateAll, setUp }] = await Promise.all([
    import("../../fleet/metadata/acknowledge.ts"),
    import("../setup.ts"),
  ]);
  const { options } = await setUp(context);
  const { prefix, store } = await locateAll(context.args[0], options.store);
  const result = await acknowledgeAllGaps(prefix, { ...options, store, lists, undo });
  const { archives, failed } = result;
  const changed = archives.filter(({ changedGaps }) => changedGaps > 0);
  const total = changed.reduce((sum, { changedGaps }) => sum + changedGaps, 0);
  const left = undo ? 0 : archives.filter(({ openGaps }) => openGaps > 0).length;
  const repositories = (amount: number): string => count(amount, "repository", "repositories");
  return {
    result,
    describe: (paint) => [
      ...(verbose ? changed : []).map(
        (each) => `${count(each.changedGaps, "gap")} of ${printable(each.repository)}`,
      ),
      ...failed.map(
        ({ location, error }) => `${paint("red", "failed")} ${printable(`${location}: ${error.message}`)}`,
      ),
      done(`${count(total, "gap")} in the metadata of ${repositories(changed.length)}`, context, paint),
      ...(left > 0 ? [`Other gaps stay open in ${repositories(left)}. packvault status shows them.`] : []),
    ],
    failure: failed.length > 0 ? `${count(failed.length, "archive")} could not be changed` : undefined,
  };
}

function done(what: string, { flags }: Context, paint: Paint): string {
  return `${paint("green", flags.undo ? "Withdrew the acknowledgement of" : "Acknowledged")} ${what}.`;
}

function noChoice(why = ""): PackvaultError {
  return usageError(
    `give either oids or --all-missing${why}`,
    "packvault verify --quick lists the missing objects.",
  );
}
