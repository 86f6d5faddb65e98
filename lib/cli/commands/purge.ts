/** `packvault purge`: removes one object, such as a leaked secret, from one archive or from all. */
import { shownName, withoutMetadataSuffix } from "../../archive/log/metadata-name.ts";
import type { PurgeResult, RemainingCopy } from "../../archive/open/results.ts";
import { PackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import type { EachArchiveResult } from "../../fleet/upkeep/each-archive.ts";
import { archivedRepository, graceOption, positiveInteger } from "../arguments.ts";
import type { CommandContext, Subcommand } from "../command.ts";
import { describeDropped, describeExpired, describeReplicaCopy } from "../describe-deletion.ts";
import { describeFailedArchives } from "../describe.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface PurgeFlags {
  all?: boolean;
  jobs?: number;
  force?: boolean;
  grace?: number;
  dryRun?: boolean;
}

const exampleId = "5d41402abc4b2a76b9719d911017c592ae2f0c1b";
const maxRefsInError = 10;

export const purgeCommand: Subcommand<PurgeFlags> = {
  name: "purge",
  summary: "remove one object, and expire only the snapshots that reach it",
  examples: [
    [`purge --all ${exampleId} --dry-run`, "find a leaked file in every archive, forks too"],
    [`purge https://github.com/acme/api ${exampleId} --grace 0s`, "delete it now"],
  ],

  declare(command) {
    command
      .description(
        "Remove a blob, tree, commit, tag or LFS object for good, and say where copies remain. " +
          "An archive whose latest snapshot reaches it is left alone, and exits 1.",
      )
      .usage(
        "[options] <repository> <object id>\n       packvault purge [options] --all [<owner>] <object id>",
      )
      .addArgument(archivedRepository().argOptional())
      .argument("[object id]", "the whole id, as git rev-parse <commit>:<path> prints it")
      .option("--all", "search every archive of an owner, or in the store")
      .option("-j, --jobs <n>", "with --all, how many at once (default: 4)", positiveInteger)
      .option("--force", "also expire the snapshots that damage has touched, since they may reach it")
      .addOption(graceOption())
      .option("--dry-run", "print the plan, and change nothing");
  },

  async run(context) {
    const { args, flags } = context;
    if (args.length < (flags.all ? 1 : 2))
      throw usageError(
        "a purge needs a repository or --all, and an object's id",
        "packvault help purge shows both.",
      );
    const { id, results, failed, ofReplica, replica } = await purgeAsAsked(context);
    const found = results.filter(({ status }) => status !== "absent");
    if (found.length + failed.length === 0) {
      throw new PackvaultError(
        "not-found",
        `${flags.all ? "no archive holds" : "the archive does not hold"} ${id}`,
        {
          remedy: ["Check the id, unless it has been purged already.", ...ofReplica].join("\n"),
        },
      );
    }
    const refused = found.filter(({ status }) => status === "refused");
    const stray = found.flatMap(({ copies }) => copies.filter(({ state }) => state === "unaccounted")).length;
    const failures = [
      ...(stray > 0
        ? [
            `it stays in ${count(stray, "file")} that no log accounts for. Delete them, or run packvault repair and purge again.`,
          ]
        : []),
      ...refused.map(describeRefusal),
      ...(failed.length > 0 ? [`${count(failed.length, "archive")} could not be searched or purged`] : []),
    ];
    const status = failed.length + stray > 0 ? "failed" : refused.length > 0 ? "refused" : "purged";
    const metadata = results[1] ?? (failed[0] && { ...failed[0], status: "failed" });
    return {
      result: flags.all
        ? { status, object: id, searched: results.length, archives: found, failed, replica }
        : { ...results[0], ...(metadata && { status, gitStatus: results[0]!.status, metadata }), replica },
      describe: (paint) => [
        ...found.flatMap((each) => describePurge(each, paint)),
        ...describeFailedArchives(failed, paint),
        ...(flags.all ? [`Found it in ${found.length} of ${count(results.length, "archive")}.`] : []),
        ...ofReplica,
      ],
      failure: failures.join("\n") || undefined,
    };
  },
};

/** Runs the purge. `ofReplica` are the lines about the `replica`, which is the configured one or the last copied to. */
async function purgeAsAsked(context: CommandContext<PurgeFlags>): Promise<
  Pick<EachArchiveResult<PurgeResult>, "results" | "failed"> & {
    id: string;
    replica?: string;
    ofReplica: string[];
  }
> {
  const { args, flags, progress } = context;
  const [
    { parseObjectId, purge },
    { eachArchive },
    { locate, locateAll, otherReplica, setUp, suggestIfNotFound },
    { onMetadataOf },
  ] = await Promise.all([
    import("../../archive/purge.ts"),
    import("../../fleet/upkeep/each-archive.ts"),
    import("../setup.ts"),
    import("../beside-metadata.ts"),
  ]);
  const id = parseObjectId(args.at(-1)!);
  const [named] = args.slice(0, -1);
  const { settings, options: common } = await setUp(context);
  const own = { graceMs: flags.grace, dryRun: flags.dryRun, force: flags.force };
  let outcome: Pick<EachArchiveResult<PurgeResult>, "results" | "failed">;
  if (flags.all) {
    const { prefix, store } = await locateAll(named, common.store);
    const onProgress = (done: number, total: number): void =>
      progress.advance("Searching archives", { unit: "repositories", done, total });
    outcome = await eachArchive(
      prefix,
      { ...common, store, jobs: flags.jobs, onProgress },
      ({ key }, options) => purge({ key }, id, { ...options, ...own }),
    );
  } else {
    const { name, store } = await locate(named!, common.store);
    const options = { ...common, ...own, store };
    const result = await suggestIfNotFound(name, store, purge(name, id, options));
    const metadata = await onMetadataOf(name, result, options, (key) => purge(key, id, options));
    outcome = {
      results: metadata && "done" in metadata ? [result, metadata.done] : [result],
      failed: metadata && "failed" in metadata ? [metadata.failed] : [],
    };
  }
  const scope = flags.all
    ? ["--all", ...(named?.includes("://") ? [named] : [])]
    : [shownName(outcome.results[0]!)];
  const replica =
    (await otherReplica(settings, common.store)) ?? outcome.results.find((each) => each.replica)?.replica;
  return {
    ...outcome,
    id,
    replica,
    ofReplica: describeReplicaCopy(replica, ["purge", ...scope, id], { copiesFirst: true }),
  };
}

function describeRefusal(result: PurgeResult): string {
  const { refs, paths, isCopy } = result;
  const places = paths ?? refs;
  const shown = places.slice(0, maxRefsInError).map((place) => printable(place, 200));
  const more = places.length > shown.length ? ` and ${places.length - shown.length} more` : "";
  const remedy = isCopy
    ? "This is a copy: once the original is free of it, run packvault copy, and purge again."
    : paths
      ? "Edit or delete that on the forge, run packvault sync, and purge again."
      : "Rewrite or delete those refs at the source, or exclude them by a refspec, and archive it again.";
  return `the latest snapshot of ${printable(shownName(result))} still ${paths ? "has it, at" : "reaches it, from"} ${shown.join(", ")}${more}. ${remedy} If the repository has gone, packvault forget drops all of it.`;
}

function describePurge(result: PurgeResult, paint: Paint): string[] {
  const { status, dryRun, refs, paths, rewrittenAs, alsoLost, copies, location } = result;
  const repository = printable(shownName(result));
  const listOf = (heading: string, items: string[]): string[] =>
    items.length > 0 ? [heading, ...items.map((item) => `  ${printable(item)}`)] : [];
  if (status === "refused")
    return listOf(
      `${paint("red", "Refused")} ${repository}. Its latest snapshot ${paths ? "has the object at" : "reaches the object from"}:`,
      paths ?? refs,
    );

  const filesThatAre = (state: RemainingCopy["state"]): string[] =>
    copies.filter((copy) => copy.state === state).map(({ key }) => `${location}/${key}`);
  const [will, isBucket] = [dryRun ? "would" : "will", location.startsWith("s3://")];
  const lines = [
    ...listOf("It was reached from:", refs),
    ...(rewrittenAs
      ? [`${dryRun ? "Would rewrite" : "Rewrote"} the history without it, as snapshot ${rewrittenAs}.`]
      : []),
    ...describeExpired(result),
    ...describeDropped(result),
    ...listOf(
      `These tips do not reach it, but only those snapshots ${dryRun ? "have" : "had"} them, so they ${dryRun ? "would go" : "went"} too:`,
      alsoLost.map(({ ref, id, snapshot }) => `${ref} at ${id}, in snapshot ${snapshot}`),
    ),
    ...listOf(dryRun ? "Would delete it with:" : "Deleted it with:", filesThatAre("deleted")),
    ...listOf(
      `Copies ${will} remain until the grace period is over, and upkeep or a prune deletes them:`,
      filesThatAre("waiting"),
    ),
    ...listOf(`Copies ${will} remain under Object Lock, until that ends:`, filesThatAre("locked")),
    ...listOf(
      `Copies ${will} remain in files that the log cannot account for, until you delete them:`,
      filesThatAre("unaccounted"),
    ),
    ...(withoutMetadataSuffix(location) === undefined
      ? []
      : [
          "Each version of an issue or a comment is an object of its own. Any other with the same text stays.",
        ]),
    ...(isBucket
      ? [
          `If the bucket keeps old versions, those of packs and LFS objects under ${printable(location)}/ hold it until they expire.`,
        ]
      : []),
  ];
  return [
    `${dryRun ? "Would purge" : paint("green", "Purged")} ${repository}`,
    ...lines.map((line) => `  ${line}`),
  ];
}
