/** `packvault copy`: brings a second store up to date with this one. */
import { shownName } from "../../archive/log/metadata-name.ts";
import type { CopyResult } from "../../archive/copy.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import type { CopyAllResult } from "../../fleet/upkeep/copy-all.ts";
import { positiveInteger, timeLimitOption } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { describeStop } from "../describe.ts";
import { formatNumber } from "../format.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface CopyFlags {
  to?: string;
  toEndpoint?: string;
  toRegion?: string;
  toProfile?: string;
  jobs?: number;
  timeLimit?: number;
}

export const copyCommand: Subcommand<CopyFlags> = {
  name: "copy",
  summary: "bring a second store up to date",
  examples: [
    ["copy --store s3://backups/git --to /mnt/backup/git", "keep a copy on a disk"],
    ["copy --to s3://vault/git --to-profile vault", "keep a copy in another account"],
  ],

  declare(command) {
    command
      .description(
        "Send the snapshots that another store lacks, and check each file on the way. Nothing is deleted there. " +
          "A failure does not stop the rest, and exits 1.",
      )
      .argument("[owner]", "the URL of an owner or a repository, or a prefix (default: every archive)")
      .option("--to <store>", "a directory or s3://bucket/prefix (PACKVAULT_REPLICA)")
      .option("--to-endpoint <url>", "its S3 service, or aws for AWS itself (default: the store's)")
      .option("--to-region <region>", "its region, if the service cannot name that")
      .option(
        "--to-profile <name>",
        "the AWS profile to reach it with (or set PACKVAULT_REPLICA_CREDENTIALS)",
      )
      .option("-j, --jobs <n>", "how many archives at once (default: 4)", positiveInteger)
      .addOption(timeLimitOption());
  },

  async run(context) {
    const { flags, progress, args } = context;
    const [{ copyAll }, { openReplica }, { raiseLostCopy }, { warningMonitor }, { setUp, locateAll }] =
      await Promise.all([
        import("../../fleet/upkeep/copy-all.ts"),
        import("../../fleet/credentials/replica.ts"),
        import("../../fleet/health/lost-folders.ts"),
        import("../../fleet/health/monitor.ts"),
        import("../setup.ts"),
      ]);
    const { settings, options } = await setUp(context);
    const { replica, env } = settings;
    const given = {
      ...replica,
      endpoint: flags.toEndpoint ?? replica.endpoint,
      region: flags.toRegion ?? replica.region,
      credentials: flags.toProfile === undefined ? replica.credentials : `profile:${flags.toProfile}`,
    };
    const to = await openReplica({ replica: given, env }, flags.to);
    if (!to) throw usageError("no destination is given", "Add --to <store>, or set PACKVAULT_REPLICA.");
    const { prefix, store } = await locateAll(args[0], options.store);
    if (store !== options.store)
      throw usageError("that is not in the store", "Give the store after --store, and the copy after --to.");
    const notices = { settings, store, signal: options.signal, monitor: warningMonitor(options.report) };
    const result = await copyAll(prefix, {
      ...options,
      to,
      onCopyLost: (lost) => raiseLostCopy(lost, to, notices),
      jobs: flags.jobs,
      deadlineMs: flags.timeLimit,
      onProgress: (done, total) =>
        progress.advance("Copying archives", { unit: "repositories", done, total }),
      onResult(each) {
        const kind = each.status === "unchanged" ? "detail" : "notice";
        if (each.repository) progress.report({ kind, message: describeArchive(each) });
      },
    });
    const { length: failed } = result.failed;
    return {
      result,
      describe: (paint) => describeCopy(result, paint),
      failure: failed > 0 ? `${count(failed, "archive")} could not be copied` : undefined,
      partial: result.status === "partial",
    };
  },
};

function describeArchive(result: CopyResult): string {
  const { status, snapshots, sent } = result;
  const work = `copied ${count(snapshots, "snapshot")}, ${formatBytes(sent.bytes)}`;
  return `${printable(shownName(result))}: ${status === "unchanged" ? "no change" : work}${status === "partial" ? " so far" : ""}`;
}

function describeCopy(
  { archives, failed, skipped, sent, destination }: CopyAllResult,
  paint: Paint,
): string[] {
  const having = (status: CopyResult["status"]): number =>
    archives.filter((each) => each.status === status).length;
  const unfinished = having("partial") + skipped.length;
  const counts = {
    copied: having("copied"),
    unchanged: having("unchanged"),
    failed: failed.length,
    unfinished,
  };
  const tally = Object.entries(counts).flatMap(([kind, number]) =>
    number > 0 ? `${formatNumber(number)} ${kind}` : [],
  );
  const all = count(archives.length + failed.length + skipped.length, "archive");
  return [
    ...failed.map(
      (each) =>
        `${paint("red", "failed")} ${printable(shownName(each))}: ${printable(each.error.message, 4000)}`,
    ),
    `${all}: ${tally.join(", ") || "no change"}. Sent ${formatBytes(sent.bytes)} to ${printable(destination)}`,
    ...(unfinished > 0 ? [describeStop(paint)] : []),
  ];
}
