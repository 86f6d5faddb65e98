/** `packvault forget`: drops all the data of a repository that has gone. */
import { shownName } from "../../archive/log/metadata-name.ts";
import type { ForgetResult } from "../../archive/open/results.ts";
import { PackvaultError } from "../../base/errors.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import { archivedRepository, graceOption } from "../arguments.ts";
import type { CommandContext, Subcommand } from "../command.ts";
import { describeReplicaCopy, describeSweep, warnOfLocked } from "../describe-deletion.ts";

interface ForgetFlags {
  yes?: boolean;
  force?: boolean;
  grace?: number;
  dryRun?: boolean;
}

export const forgetCommand: Subcommand<ForgetFlags> = {
  name: "forget",
  summary: "drop all the data of a repository that has gone",
  examples: [
    [
      "forget https://github.com/acme/old",
      "ask, and then expire every snapshot of it, its wiki and its issues",
    ],
  ],

  declare(command) {
    command
      .description(
        "Expire every snapshot of a deleted repository, its wiki and its metadata, for good. " +
          "It asks first. The files are deleted after the grace period, and the log stays.",
      )
      .addArgument(archivedRepository())
      .option("-y, --yes", "do not ask")
      .option("--force", "do not check that the repository has gone")
      .addOption(graceOption())
      .option("--dry-run", "print the plan, and change nothing");
  },

  async run(context) {
    const { yes, force, grace, dryRun } = context.flags;
    const [{ forget }, { planForget }, { otherReplica, withArchive }] = await Promise.all([
      import("../../archive/forget.ts"),
      import("../../fleet/upkeep/forget.ts"),
      import("../setup.ts"),
    ]);
    return withArchive(context, async (name, common, settings) => {
      const options = { ...common, graceMs: grace };
      const plans = await planForget(name, settings, { ...options, force });
      const results = plans.map(({ found }) => found);
      if (!dryRun) {
        if (!yes && results.some(({ snapshots, bytes }) => snapshots + bytes > 0))
          await confirm(results, context);
        for (const [nth, { key, found }] of plans.entries())
          results[nth] = await forget({ key }, { ...options, latest: found.latest });
      }
      for (const { swept } of results) warnOfLocked(swept, context);
      const replica = await otherReplica(settings, common.store);
      const [own, wiki, metadata] = (["own", "wiki", "metadata"] as const).map(
        (part) => results[plans.findIndex((plan) => plan.part === part)],
      );
      return {
        result: { ...own, wiki, metadata },
        describe: () => [
          ...results.flatMap(describeForgetting),
          ...describeReplicaCopy(replica, ["forget", shownName(own!)]),
        ],
      };
    });
  },
};

/** Asks on standard error, and throws unless standard input answers yes. */
async function confirm(results: ForgetResult[], { terminal, signal }: CommandContext): Promise<void> {
  terminal.stderr.lines(
    results.map((each) => `This drops ${amountOf(each)}. None of them will restore again.`),
  );
  terminal.stderr.write("Type yes to go on: ");
  const { createInterface } = await import("node:readline");
  let answer = "";
  for await (answer of createInterface({ input: process.stdin, signal })) break;
  if (!process.stdin.isTTY) terminal.stderr.write("\n");
  signal.throwIfAborted();
  if (/^y(es)?$/i.test(answer.trim())) return;
  throw new PackvaultError("aborted", "the answer was not yes, so nothing was forgotten", {
    remedy: "In a script, add --yes.",
  });
}

function describeForgetting(result: ForgetResult): string[] {
  const { dryRun, snapshots, bytes, swept } = result;
  return [
    snapshots + bytes > 0
      ? `${dryRun ? "Would forget" : "Forgot"} ${amountOf(result)}.`
      : `${printable(shownName(result))} is forgotten already.`,
    ...describeSweep(swept, dryRun),
  ];
}

function amountOf(result: ForgetResult): string {
  return `${count(result.snapshots, "snapshot")} of ${printable(shownName(result))} (${formatBytes(result.bytes)})`;
}
