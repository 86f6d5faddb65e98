/** `packvault archive`: fetches what is new in one repository, and records a snapshot. */
import type { ArchiveOptions } from "../../archive/open/options.ts";
import type { ArchiveResult } from "../../archive/open/results.ts";
import type { Limits } from "../../base/limits.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import type { Settings } from "../../fleet/config/settings.ts";
import type { Target } from "../../fleet/credentials/target.ts";
import { isMetadataSet, withMetadata } from "../../fleet/config/metadata-setting.ts";
import type { MetadataOutcome } from "../../fleet/messages/results.ts";
import { encodeRefName } from "../../git/ref-name.ts";
import type { Store } from "../../store/store.ts";
import { positiveInteger, positiveSize, repeated, time, timeLimitOption } from "../arguments.ts";
import type { CommandContext, Subcommand } from "../command.ts";
import { describeMetadata, describeMetadataStop } from "../describe-metadata-run.ts";
import { describeChanges, describeGaps, describeSubmodules, gapFailure } from "../describe.ts";
import type { Paint } from "../terminal.ts";
import { usageError } from "../usage-errors.ts";

interface ArchiveFlags {
  all?: boolean;
  stdin?: boolean;
  statelessRpc?: boolean;
  depth?: number;
  deepenRelative?: boolean;
  shallowSince?: Date;
  shallowExclude?: string[];
  thin?: boolean;
  includeTag?: boolean;
  strict?: boolean;
  lfs: boolean;
  metadata?: boolean;
  maxPackSize?: number;
  timeLimit?: number;
  uploadPack?: string;
  exec?: string;
  dryRun?: boolean;
  porcelain?: boolean;
  checkSelfContainedAndConnected?: boolean;
}

export const archiveCommand: Subcommand<ArchiveFlags> = {
  name: "archive",
  summary: "fetch what is new in a repository, and record a snapshot",
  examples: [
    ["archive https://github.com/acme/api --store s3://backups/git", "every ref, into S3"],
    ["archive https://github.com/acme/api '+refs/*:refs/*' '^refs/pull/*'", "all but pull requests"],
    ["archive git@github.com:acme/api.git main tag v1.0 --depth 1", "two refs without history, over SSH"],
    ["archive https://github.com/acme/api --max-pack-size 500M --time-limit 10m", "a large one, in steps"],
  ],

  declare(command) {
    command
      .description(
        "Fetch what is new in a repository, prove it connected, and record a snapshot. " +
          "Options that git fetch-pack has keep their meanings.",
      )
      .argument("<repository>", "an HTTPS or SSH URL, or a local path")
      .argument("[refspec...]", "names, ids, [+]src:dst, globs, ^exclusions, tag <name> (default: every ref)")
      .optionsGroup("Refs:")
      .option("--all", "take every advertised ref, as well as those named")
      .option("--stdin", "read more refs from standard input, one a line")
      .option("--stateless-rpc", "with --stdin, read pkt-lines that end in a flush")
      .optionsGroup("Shallow history:")
      .option("--depth <n>", "keep n commits from each tip (2147483647 is infinite)", positiveInteger)
      .option("--deepen-relative", "count --depth from the archive's shallow boundary")
      .option("--shallow-since <date>", "keep the commits after a date", time)
      .option("--shallow-exclude <ref>", "leave out what a branch or tag reaches (repeatable)", repeated)
      .optionsGroup("Pack:")
      .option("--thin", "ask for a thin pack, and complete it from the archive")
      .option("--include-tag", "also take annotated tags that point at what is fetched")
      .option("-k, --keep", "accepted; packs are always kept")
      .option("--strict", "refuse what git index-pack --strict refuses")
      .option("--no-lfs", "leave out LFS objects")
      .option("--max-pack-size <size>", "fetch in steps of at most this size, such as 500M", positiveSize)
      .addOption(timeLimitOption())
      .optionsGroup("Issues, pull requests and releases:")
      .option("--metadata", "archive them after the git data (default: the metadata setting)")
      .option("--no-metadata", "leave them out")
      .optionsGroup("Transport:")
      .option("--upload-pack <program>", "what to run as git-upload-pack, for SSH and local paths")
      .option("--exec <program>", "the same as --upload-pack")
      .optionsGroup("Output:")
      .option("--dry-run", "say whether anything is new; fetch and write nothing")
      .option("--porcelain", "print <id> <ref> for every selected ref")
      .option("--check-self-contained-and-connected", "print connectivity-ok if the pack needs nothing else");
  },

  async run(context) {
    const { args, flags, terminal } = context;
    if (flags.porcelain && flags.json) {
      throw usageError("--porcelain and --json cannot both use standard output", "Leave one out.");
    }
    if (flags.statelessRpc && !flags.stdin) {
      throw usageError("--stateless-rpc says how to read standard input", "Add --stdin, or leave it out.");
    }
    const [
      { runArchive },
      { resolveTarget },
      { identifierOf },
      { refuseMetadataName, setUp, suggestIfNotFound },
    ] = await Promise.all([
      import("../../archive/archive.ts"),
      import("../../fleet/credentials/target.ts"),
      import("../../fleet/identity/identify.ts"),
      import("../setup.ts"),
    ]);
    const { settings, options } = await setUp(context);
    await refuseMetadataName(args[0]!, options.store);
    const target = resolveTarget(settings, args[0]!, options);
    const refspecs = await namedRefs(context, settings.limits);
    let selected: string[] = [];
    const run = runArchive(target.repository, {
      ...options,
      ...target.options,
      ...overrides(refspecs, flags),
      identify: flags.dryRun ? undefined : identifierOf(target, settings, options.store),
      ...(flags.porcelain && {
        // Several refspecs may select one ref.
        onSelected: (refs) => (selected = [...new Set(refs.map(({ id, ref }) => `${id} ${ref}`))]),
      }),
    });
    const { result, key } = await suggestIfNotFound(target.repository, options.store, run);

    const isComplete = result.status !== "partial" && !result.dryRun;
    const metadata = isComplete
      ? await archiveWantedMetadata(flags, target, settings, { store: options.store, key })
      : undefined;
    const connectivityLine =
      flags.checkSelfContainedAndConnected && isComplete && result.selfContained ? ["connectivity-ok"] : [];
    // As with git fetch-pack, printing a ref promises that its objects are stored, so a partial run prints none.
    const lines = [...connectivityLine, ...(result.status === "partial" ? [] : selected)];
    const raw = lines.map((line) => `${terminal.stdout.isTerminal ? printable(line) : line}\n`).join("");
    return {
      result: { ...result, metadata },
      describe: (paint, abridge) => [
        ...connectivityLine,
        ...describeArchive(result, paint, abridge),
        ...(metadata ? describeMetadata(result.repository, metadata, paint) : []),
        ...(metadata ? describeMetadataStop([metadata], paint) : []),
      ],
      raw: flags.porcelain || (flags.quiet && raw) ? encodeRefName(raw) : undefined,
      failure: gapFailure(isComplete ? result.gaps : [], "the archive") ?? metadataFailure(metadata, flags),
      partial: result.status === "partial" || metadata?.status === "partial",
    };
  },
};

/** Archives the metadata if a flag or, without one, the settings ask for it. */
async function archiveWantedMetadata(
  flags: ArchiveFlags,
  target: Target,
  settings: Settings,
  options: { store: Store; key: string },
): Promise<MetadataOutcome | undefined> {
  if (!(flags.metadata ?? isMetadataSet(settings))) return undefined;
  const [{ runMetadata }, { hasMetadata }] = await Promise.all([
    import("../../fleet/jobs/run-metadata.ts"),
    import("../../fleet/metadata/source.ts"),
  ]);
  const isWanted = hasMetadata(flags.metadata ? withMetadata(settings) : settings, target.repository.url);
  const outcome = isWanted
    ? await runMetadata(target, settings, { ...options, deadlineMs: flags.timeLimit })
    : undefined;
  if (outcome || !flags.metadata) return outcome;
  const message =
    "only repositories on GitHub, GitLab and Gitea have any. Give an HTTPS URL, or leave out --metadata.";
  return { status: "failed", error: { code: "unsupported", message } };
}

function metadataFailure(
  metadata: MetadataOutcome | undefined,
  { porcelain }: ArchiveFlags,
): string | undefined {
  if (metadata?.status !== "failed") return undefined;
  // Other output has given the cause.
  return `the git data is archived, but not all metadata${porcelain ? `: ${metadata.error.message}` : ""}`;
}

/** Returns the refspecs on the command line, followed by those on standard input. */
async function namedRefs(
  { args, flags, signal }: CommandContext<ArchiveFlags>,
  limits: Limits,
): Promise<string[]> {
  if (!flags.stdin) return args.slice(1);
  const { readRefList } = await import("../ref-list.ts");
  const listed = await readRefList(process.stdin, { statelessRpc: flags.statelessRpc, limits, signal });
  const refspecs = args.slice(1).concat(listed);
  // Empty input is refused, since it more often means a broken pipeline than a request for every ref.
  if (refspecs.length === 0 && !flags.all) {
    throw usageError("standard input names no ref", "To take every ref, leave out --stdin.");
  }
  return refspecs;
}

/** Returns the options that the command line sets. They override the source's settings. */
function overrides(refspecs: string[], flags: ArchiveFlags): Partial<ArchiveOptions> {
  const { all, depth, deepenRelative, shallowSince, shallowExclude, thin, includeTag, strict, dryRun } =
    flags;
  const given = {
    ...{ all, depth, deepenRelative, shallowSince, shallowExclude, thin, includeTag, strict, dryRun },
    refspecs: refspecs.length > 0 ? refspecs : undefined,
    lfs: flags.lfs ? undefined : false,
    maxPackBytes: flags.maxPackSize,
    deadlineMs: flags.timeLimit,
    uploadPack: flags.uploadPack ?? flags.exec,
  };
  // Git cannot combine a depth with a date, so any shallow flag replaces all of the source's shallow settings.
  const isShallow = depth ?? shallowSince ?? shallowExclude;
  return {
    ...(isShallow ? { depth, deepenRelative, shallowSince, shallowExclude } : {}),
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  };
}

function describeArchive(result: ArchiveResult, paint: Paint, abridge: boolean): string[] {
  return [
    ...describeChanges(result.changes, paint, abridge, result.dropped),
    ...describeGaps(result.gaps, paint),
    ...describeSubmodules(result.unarchivedSubmodules, paint),
    headline(result, paint),
  ];
}

function headline(result: ArchiveResult, paint: Paint): string {
  const { status, snapshot, received, progress } = result;
  const repository = printable(result.repository);
  if (status === "partial") {
    const saved = progress?.steps
      ? ` after ${count(progress.steps, "step")} (${formatBytes(progress.bytes)}). Run it again to carry on.`
      : ". Run it again to carry on, with a longer limit if it stops here again.";
    return `${paint("yellow", "Stopped")} at the time limit${saved}`;
  }
  const lfs = `${count(received.lfsObjects, "LFS object")} (${formatBytes(received.lfsBytes)})`;
  const state = [
    count(result.refs, "ref"),
    ...(result.shallow > 0 ? ["shallow"] : []),
    ...(received.objects > 0
      ? [`${count(received.objects, "new object")} (${formatBytes(received.bytes)})`]
      : []),
    ...(received.lfsObjects > 0 ? [lfs] : []),
  ].join(", ");
  if (status === "unchanged")
    return `${paint("green", "Up to date:")} ${repository}, snapshot ${snapshot}, ${state}.`;
  if (result.dryRun)
    return `Dry run: ${repository} has ${count(result.changes.length, "changed ref")} to archive.`;
  return `${paint("green", "Archived")} ${repository} as snapshot ${snapshot}: ${state}.\nStored in ${printable(result.location)}`;
}
