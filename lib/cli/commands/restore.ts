/** `packvault restore`: writes a snapshot as a bare repository or a bundle, pushes it, or restores many archives. */
import { existsSync } from "node:fs";
import { Option } from "commander";
import type { RestoreAllResult } from "../../archive/open/results.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import { isKey } from "../../store/keys.ts";
import type { Store } from "../../store/store.ts";
import { positiveInteger, repeated, snapshotOrTime } from "../arguments.ts";
import type { CommandContext, CommandOutcome, Subcommand } from "../command.ts";
import { describeLeftOut, describeRestore, gapFailure } from "../describe.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface RestoreFlags {
  at?: number | Date;
  bundle?: boolean;
  push?: string;
  all?: boolean;
  jobs?: number;
  ref?: string[];
  force?: boolean;
  dryRun?: boolean;
  lfs: boolean;
  metadata: boolean;
}

export const restoreCommand: Subcommand<RestoreFlags> = {
  name: "restore",
  summary: "write a snapshot as a bare repository or a bundle, or push it",
  examples: [
    ["restore https://github.com/acme/api api.git", "the latest snapshot, ready for git clone"],
    [
      "restore https://github.com/acme/api api.bundle --bundle --at '2 days ago'",
      "an earlier state, as one file",
    ],
    ["restore https://github.com/acme/api --push https://gitlab.com/acme/api.git", "to a new remote"],
    [
      "restore https://github.com/acme/api --push https://github.com/acme/api --ref fix",
      "a deleted branch, in place",
    ],
    ["restore --all https://github.com/acme restored", "a whole organisation; run it again to resume"],
    [
      "restore --all https://github.com/acme --push https://github.com/acme --at '2 hours ago' --force",
      "roll an organisation back",
    ],
  ],

  declare(command) {
    command
      .description("Bring back a snapshot, verified. A directory must be new, and a push deletes nothing.")
      .usage(
        "[options] <repository> <destination>\n" +
          "       packvault restore [options] <repository> --push <url>\n" +
          "       packvault restore [options] --all [<prefix>] <destination>\n" +
          "       packvault restore [options] --all <owner> --push <owner>",
      )
      .argument(
        "<repository>",
        "the URL that was archived; with --all, an owner's URL or a prefix of the store",
      )
      .argument("[destination]", "a new directory, or a new file for --bundle")
      .option(
        "--at <snapshot|time>",
        "a number from the log, or a time (default: the latest)",
        snapshotOrTime,
      )
      .option("--bundle", "write one file that git clone accepts")
      .addOption(
        new Option(
          "--push <url>",
          "push to a remote, created if need be; with --all, to an owner (needs git)",
        ).conflicts("bundle"),
      )
      .addOption(
        new Option("--ref <name>", "push only this branch or tag (repeatable)")
          .argParser(repeated)
          .conflicts("all"),
      )
      .option("--force", "move rewritten refs back, after archiving their present values")
      .option("--dry-run", "print what a push would do, and write nothing")
      .option("--all", "restore every repository of an owner, or under a prefix")
      .option("-j, --jobs <n>", "with --all, how many at once", positiveInteger)
      .option("--no-lfs", "leave out LFS objects")
      .option("--no-metadata", "with --push or --all, leave out issues, pull requests and releases");
  },

  run(context) {
    const { all, push, ref, force, dryRun } = context.flags;
    if (push === undefined) {
      const [flag] = [ref && "--ref", force && "--force", dryRun && "--dry-run"].filter(Boolean);
      if (flag) throw usageError(`${flag} applies only to a push`, "Add --push <url>, or leave it out.");
      return all ? restoreEvery(context) : restoreOne(context);
    }
    if (context.args.length > 1)
      throw usageError("--push takes the place of a destination", "Leave one out.");
    return all ? pushEvery(push, context) : pushOne(push, context);
  },
};

async function restoreOne(context: CommandContext<RestoreFlags>): Promise<CommandOutcome> {
  const destination = checkedDestination(context.args[1]);
  const { at, bundle, lfs } = context.flags;
  const [{ restore }, { withArchive }] = await Promise.all([
    import("../../archive/restore.ts"),
    import("../setup.ts"),
  ]);
  const result = await withArchive(context, (name, options) =>
    restore(name, destination, { ...options, at, bundle, lfs }),
  );
  return {
    result,
    describe: (paint) => describeRestore("Restored", result, paint),
    failure: gapFailure(result.gaps, "the restore"),
  };
}

async function pushOne(url: string, context: CommandContext<RestoreFlags>): Promise<CommandOutcome> {
  const { at, lfs, metadata, ref: refs, force, dryRun, verbose } = context.flags;
  const [{ restoreRepository }, { withArchive }, report] = await Promise.all([
    import("../../fleet/restore/restore-one.ts"),
    import("../setup.ts"),
    import("../describe-push.ts"),
  ]);
  const result = await withArchive(context, (name, options, settings) =>
    restoreRepository(name, url, settings, { ...options, at, lfs, metadata, refs, force, dryRun }),
  );
  return {
    result,
    describe: (paint) => report.describeRepository(result, paint, verbose),
    failure: report.failureOfRepository(result),
  };
}

async function pushEvery(url: string, context: CommandContext<RestoreFlags>): Promise<CommandOutcome> {
  const { args, flags, progress, terminal } = context;
  const { at, lfs, metadata, force, dryRun, jobs, verbose } = flags;
  const [{ restoreOwner }, { locateAll, setUp }, report] = await Promise.all([
    import("../../fleet/restore/restore-owner.ts"),
    import("../setup.ts"),
    import("../describe-push.ts"),
  ]);
  const { settings, options } = await setUp(context);
  const { prefix = "", store } = await locateAll(args[0], options.store);
  const result = await restoreOwner(prefix, url, settings, {
    ...{ ...options, store, at, lfs, metadata, force, dryRun, jobs },
    onProgress(part, done, total) {
      const message = report.describeProgress(part, terminal.stderr.paint);
      progress.report({ kind: dryRun ? "detail" : "notice", message: `${done}/${total} ${message}` });
      progress.advance(dryRun ? "Planning" : "Restoring repositories", { unit: "repositories", done, total });
    },
  });
  return {
    result,
    describe: (paint) => report.describeOwner(result, paint, verbose),
    failure: report.failureOfOwner(result),
  };
}

async function restoreEvery(context: CommandContext<RestoreFlags>): Promise<CommandOutcome> {
  const { args, flags } = context;
  const { at, bundle, lfs, metadata, jobs } = flags;
  const destination = checkedDestination(args.at(-1));
  const [{ restoreAll }, { locateAll, setUp }] = await Promise.all([
    import("../../archive/restore/restore-all.ts"),
    import("../setup.ts"),
  ]);
  const { options } = await setUp(context);
  if (args.length === 1) await refuseIfPrefix(destination, options.store);
  const { prefix, store } = await locateAll(args.length > 1 ? args[0] : undefined, options.store);
  const result = await restoreAll(prefix, destination, {
    ...options,
    store,
    at,
    bundle,
    lfs,
    metadata,
    jobs,
  });
  const own = result.metadata;
  return {
    result,
    describe: (paint) => [
      ...(own ? describeAll(own, "metadata archive", paint) : []),
      ...describeAll(result, "archive", paint),
    ],
    failure: failureOfAll(result, "archive") ?? (own && failureOfAll(own, "metadata archive")),
  };
}

function failureOfAll({ restored, failed }: RestoreAllResult, noun: string): string | undefined {
  if (failed.length > 0) return `${count(failed.length, noun)} could not be restored`;
  return gapFailure(
    restored.flatMap(({ gaps }) => gaps),
    "the restore",
  );
}

/**
 * Throws if the only argument of `--all` is a prefix of the store. The user has probably forgotten the destination,
 * and the whole store would be restored into a directory of that name.
 */
async function refuseIfPrefix(text: string, store: Store): Promise<void> {
  const folder = text.replace(/\/$/, "");
  if (existsSync(text) || !isKey(folder) || (await store.folders(folder)).length === 0) return;
  throw usageError(
    `${printable(text)} is a prefix of the store, and no destination is named`,
    "Name a directory after it.",
  );
}

/** Returns the destination, or throws if it is missing, `-` or a URL. A URL would create a folder named `https:`. */
function checkedDestination(text: string | undefined): string {
  if (text === "-") throw usageError("a restore cannot go to standard output", "Name a file or a directory.");
  if (text && !/^([a-z][a-z+]+:\/\/|[\w.-]+@[\w.-]+:)/i.test(text)) return text;
  throw usageError(
    text ? "the destination is a URL" : "no destination is named",
    "Name a new directory, or send it to a remote with --push <url>.",
  );
}

function describeAll(
  { restored, skipped, failed, leftOut = [] }: RestoreAllResult,
  noun: string,
  paint: Paint,
): string[] {
  const bytes = restored.reduce((sum, result) => sum + result.bytes, 0);
  const empty = restored.filter(({ refs }) => refs === 0).length;
  return [
    ...restored.flatMap((result) => describeRestore("Restored", result, paint)),
    ...describeLeftOut(leftOut, paint),
    ...failed.map(
      ({ location, error }) => `${paint("red", "Failed")} ${printable(`${location}: ${error.message}`)}`,
    ),
    `${count(restored.length, noun)} restored (${formatBytes(bytes)}${empty > 0 ? `, ${empty} with no refs` : ""}), ` +
      `${skipped.length} done earlier, ${leftOut.length > 0 ? `${leftOut.length} left out, ` : ""}${failed.length} failed.`,
  ];
}
