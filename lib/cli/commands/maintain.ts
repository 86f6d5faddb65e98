/** `packvault maintain`: does every archive's upkeep in this process. */
import { shownName } from "../../archive/log/metadata-name.ts";
import { count, formatBytes, printable, shellQuoted } from "../../base/text.ts";
import type { MaintainResult, UpkeepOutcome, UpkeepStep } from "../../fleet/messages/upkeep.ts";
import { positiveInteger, timeLimitOption } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { describeStop } from "../describe.ts";
import { formatNumber } from "../format.ts";
import type { Paint } from "../terminal.ts";

export const maintainCommand: Subcommand<{ jobs?: number; timeLimit?: number }> = {
  name: "maintain",
  summary: "verify, copy to the replica, apply retention and sweep",
  examples: [
    ["maintain --store s3://backups/git", "verify what is due, and delete what is no longer needed"],
    [
      "maintain --config packvault.yaml --quiet --time-limit 4h",
      "from cron: silent unless something is wrong",
    ],
  ],

  declare(command) {
    command
      .description(
        "Do the maintain function's job in this process, for every archive in the store. " +
          "Damage or a failure does not stop the rest, and exits 1.",
      )
      .option("-j, --jobs <n>", "how many archives at once (default: 4)", positiveInteger)
      .addOption(timeLimitOption());
  },

  async run(context) {
    const { flags, progress } = context;
    const [{ maintain }, { setUp }] = await Promise.all([
      import("../../fleet/jobs/maintain.ts"),
      import("../setup.ts"),
    ]);
    const { settings, options } = await setUp(context);
    const result = await maintain(settings, {
      ...options,
      jobs: flags.jobs,
      deadlineMs: flags.timeLimit,
      onProgress: (done, total) =>
        progress.advance("Maintaining archives", { unit: "repositories", done, total }),
      onOutcome(outcome) {
        const work = describeWork(outcome);
        const message = `${printable(shownName(outcome))}: ${work || "no change"}`;
        progress.report({ kind: work ? "notice" : "detail", message });
      },
    });
    const { damaged, failed } = result.counts;
    const failures = [
      ...(damaged > 0 ? [`${count(damaged, "archive is", "archives are")} damaged`] : []),
      ...(failed > 0 ? [`the upkeep of ${count(failed, "archive")} failed`] : []),
    ];
    return {
      result,
      describe: (paint) => describeMaintain(result, paint),
      failure: failures.join(", and ") || undefined,
      partial: result.status === "partial",
    };
  },
};

const stepNames: Record<UpkeepStep, string> = {
  verify: "verify",
  copy: "copy",
  prune: "prune",
  "verify-replica": "verify the replica of",
  "prune-replica": "prune the replica of",
};

function describeWork({ replica, ...inStore }: UpkeepOutcome): string {
  const phrases = [inStore, replica].map((done) =>
    [
      done?.verification === "ok" && "verified",
      done?.expired.length && `expired ${count(done.expired.length, "snapshot")}`,
      done?.sweptBytes && `deleted ${formatBytes(done.sweptBytes)}`,
    ].filter(Boolean),
  );
  const [own = [], inReplica = []] = phrases;
  return [
    ...own,
    ...(replica?.copy === "copied" ? ["copied"] : []),
    ...inReplica.map((phrase) => `${phrase} in the replica`),
  ].join(", ");
}

function describeMaintain({ counts, archives }: MaintainResult, paint: Paint): string[] {
  const tally = [
    ...(["verified", "copied", "damaged", "failed"] as const)
      .filter((kind) => counts[kind] > 0)
      .map((kind) => `${formatNumber(counts[kind])} ${kind}`),
    ...(counts.expired > 0 ? [`${count(counts.expired, "snapshot")} expired`] : []),
    ...(counts.sweptBytes > 0 ? [`${formatBytes(counts.sweptBytes)} deleted`] : []),
  ];
  const unfinished = `with ${count(counts.partial, "archive")} to go`;
  return [
    ...archives.flatMap((outcome) => describeProblems(outcome, paint)),
    `${count(archives.length, "archive")}: ${tally.join(", ") || "no change"}.`,
    ...(counts.partial > 0 ? [describeStop(paint, `, ${unfinished}`)] : []),
  ];
}

function describeProblems({ damaged, replica, errors, ...outcome }: UpkeepOutcome, paint: Paint): string[] {
  const repository = printable(shownName(outcome));
  const damage = (subject: string, location: string): string[] => [
    `${paint("red", "damaged")} ${subject}`,
    `  packvault repair ${printable(shellQuoted(location), 4000)}`,
  ];
  return [
    ...(damaged ? damage(repository, outcome.location) : []),
    ...(replica?.damaged ? damage(`${repository} in the replica`, replica.location) : []),
    ...errors.map(
      ({ step, message }) =>
        `${paint("red", "failed")} to ${stepNames[step]} ${repository}: ${printable(message)}`,
    ),
  ];
}
