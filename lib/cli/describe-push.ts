/** Describes what `restore --push` did or would do, for one repository and for an owner. */
import { didNotArrive, type PushedRef } from "../archive/restore/push-types.ts";
import { count, printable } from "../base/text.ts";
import type { RestoredRepository, RestoreOwnerResult, SettingChange } from "../fleet/messages/restore.ts";
import { describeMetadata, failureOfMetadata, hasWritten } from "./describe-restored-metadata.ts";
import { describeGaps, describeLeftOut, describeRestore, gapFailure } from "./describe.ts";
import { formatNumber, formatSetting, table } from "./format.ts";
import type { Color, Paint } from "./terminal.ts";

const statusColors: Record<PushedRef["status"], Color> = {
  current: "dim",
  created: "green",
  "fast-forward": "green",
  forced: "yellow",
  ahead: "yellow",
  "left-out": "yellow",
  rewritten: "red",
  refused: "red",
};

/** How many refs are listed of those that share a status and a reason, without `--verbose`. */
const maxListed = 10;

export function describeRepository(
  result: RestoredRepository & { createdOwners: string[] },
  paint: Paint,
  verbose = false,
): string[] {
  const { skippedRefs, dryRun } = result;
  const shown = verbose ? skippedRefs : skippedRefs.slice(0, 5);
  const skipped = [
    `Left out ${count(skippedRefs.length, "ref")} that forges own:`,
    ...shown.map((ref) => `  ${printable(ref)}`),
    ...(shown.length < skippedRefs.length ? ["  and more, which -v lists"] : []),
  ];
  const created = [...result.createdOwners, ...(result.created ? [result.destination] : [])];
  const refs = result.updates.filter(
    (update) => !didNotArrive(update) && update.status !== "left-out",
  ).length;
  const verb = dryRun ? "Would push" : failureOfGit(result) ? "Pushed part of" : "Pushed";
  return [
    ...created.map((url) => `${dryRun ? "Would create" : "Created"} ${printable(url)}`),
    ...details(result, paint, verbose, true),
    ...(shown.length > 0 ? skipped : []),
    ...describeRestore(verb, { ...result, refs }, paint),
    ...describeMetadata(result, paint, verbose),
  ];
}

export function failureOfRepository(result: RestoredRepository): string | undefined {
  return [failureOfGit(result), failureOfMetadata(result)].filter(Boolean).join("; ") || undefined;
}

function failureOfGit({ updates, gaps, dryRun, destination }: RestoredRepository): string | undefined {
  const absent = updates.filter(didNotArrive).map(({ ref }) => printable(ref));
  if (absent.length === 0) return gapFailure(gaps, "the remote");
  const names = absent.slice(0, 5).join(", ") + (absent.length > 5 ? " and more" : "");
  return `${printable(destination)} ${dryRun ? "would lack" : "lacks"} ${absent.length} of ${count(updates.length, "ref")}: ${names}`;
}

/** Returns the line that says that a repository and its wiki have finished. */
export function describeProgress(
  { restored, failed }: Pick<RestoreOwnerResult, "restored" | "failed">,
  paint: Paint,
): string {
  const url = printable(restored[0]?.destination ?? failed[0]?.destination ?? "");
  if (failed.length > 0 || restored.some(isIncomplete)) return `${paint("red", "incomplete")} ${url}`;
  return `${paint("green", restored.some(hasChanged) ? "restored" : "current")} ${url}`;
}

/** Lists what was done, and last what did not come back. */
export function describeOwner(result: RestoreOwnerResult, paint: Paint, verbose = false): string[] {
  const { dryRun, createdOwners, restored, failed, leftOut } = result;
  const incomplete = restored.filter(isIncomplete);
  const whole = restored.filter((each) => !isIncomplete(each));
  const describe = (each: RestoredRepository): string[] => {
    const lines = [
      ...details(each, paint, verbose, Boolean(dryRun) || !each.created),
      ...describeGaps(each.gaps, paint).map((line) => `  ${line}`),
      ...(verbose || hasWritten(each.metadata) || each.metadata?.gaps.length || each.metadata?.error
        ? describeMetadata(each, paint, verbose).map((line) => `  ${line}`)
        : []),
    ];
    const word = isIncomplete(each) ? paint("red", "Incomplete") : paint("green", verbOf(each));
    const from = each.repository === each.destination ? "" : ` of ${printable(each.repository)}`;
    const lfs = each.lfsObjects > 0 ? `, ${count(each.lfsObjects, "LFS object")}` : "";
    const title = `${word} ${printable(each.destination)}: snapshot ${each.snapshot}${from}, ${count(each.refs, "ref")}${lfs}`;
    return verbose || hasChanged(each) || lines.length > 0 ? [title, ...lines] : [];
  };
  const skippedRefs = restored.reduce((sum, each) => sum + each.skippedRefs.length, 0);
  const changed = whole.filter(hasChanged).length;
  const ahead = restored.flatMap(({ updates }) => updates).filter(({ status }) => status === "ahead").length;
  const tally = [
    `${formatNumber(changed)} ${dryRun ? "to restore" : "restored"}`,
    `${formatNumber(whole.length - changed)} current already`,
    ...(leftOut.length > 0 ? [`${formatNumber(leftOut.length)} left out`] : []),
    `${formatNumber(incomplete.length)} incomplete`,
    `${formatNumber(failed.length)} failed`,
  ];
  return [
    ...createdOwners.map((url) => `${dryRun ? "Would create" : "Created"} ${printable(url)}`),
    ...whole.flatMap(describe),
    ...describeLeftOut(leftOut, paint),
    ...(skippedRefs > 0
      ? [
          `${paint("yellow", "Left out")} ${count(skippedRefs, "ref")} that forges own, such as those of pull requests.`,
        ]
      : []),
    ...incomplete.flatMap(describe),
    ...failed.map(
      ({ repository, location, error }) =>
        `${paint("red", "Failed")} ${printable(repository ?? location)}: ${printable(error.message)}`,
    ),
    ...(ahead > 0
      ? [
          `${paint("yellow", "Kept")} ${count(ahead, "branch", "branches")} with commits on top of the snapshot's, marked "ahead" above.`,
        ]
      : []),
    paint("bold", `${dryRun ? "Dry run. " : ""}Repositories and wikis: ${tally.join(", ")}.`),
  ];
}

export function failureOfOwner({ restored, failed, dryRun }: RestoreOwnerResult): string | undefined {
  const lacking = failed.length + restored.filter(isIncomplete).length;
  return lacking > 0
    ? `${count(lacking, "repository", "repositories")} ${dryRun ? "would" : "did"} not come back whole`
    : undefined;
}

function isIncomplete(result: RestoredRepository): boolean {
  return failureOfRepository(result) !== undefined;
}

function hasChanged({ created, updates, settings, metadata }: RestoredRepository): boolean {
  if (hasWritten(metadata)) return true;
  return Boolean(created) || updates.some(isWritten) || settings.some(({ status }) => status === "set");
}

function isWritten({ status }: PushedRef): boolean {
  return status === "created" || status === "fast-forward" || status === "forced";
}

function verbOf(result: RestoredRepository): string {
  if (!hasChanged(result)) return "Current";
  if (result.created) return result.dryRun ? "Would create" : "Created";
  return result.dryRun ? "Would restore" : "Restored";
}

/** Returns the refs and settings worth a line. Refs that simply arrived are listed only `withRoutine`. */
function details(result: RestoredRepository, paint: Paint, verbose: boolean, withRoutine: boolean): string[] {
  const { updates, extraRefs, settings, preserved, created } = result;
  const groups = new Map<string, PushedRef[]>();
  for (const update of updates) {
    // What is forced in a new wiki is only the page that it was created with.
    const isRoutine = isWritten(update) && (created || update.status !== "forced");
    if (!verbose && (update.status === "current" || (isRoutine && !withRoutine))) continue;
    const key = `${update.status} ${update.reason} ${update.remedy}`;
    if (groups.has(key)) groups.get(key)!.push(update);
    else groups.set(key, [update]);
  }
  const extra = extraRefs.slice(0, verbose ? undefined : 5).map((ref) => printable(ref));
  return [
    ...[...groups.values()].flatMap((group) => describeGroup(group, paint, verbose)),
    ...(extra.length > 0
      ? [
          `  ${paint("yellow", "kept")} ${count(extraRefs.length, "ref")} that the snapshot lacks: ${extra.join(", ")}${extra.length < extraRefs.length ? " and more" : ""}`,
        ]
      : []),
    ...settings
      .filter(({ status }) => verbose || !created || status !== "set")
      .map((change) => describeSetting(change, paint)),
    ...(preserved
      ? [`  What was overwritten is snapshot ${preserved.snapshot} of ${printable(preserved.location)}`]
      : []),
  ];
}

function describeGroup(group: PushedRef[], paint: Paint, verbose: boolean): string[] {
  const { status, reason, remedy } = group[0]!;
  // A ref that did not come back is always named.
  const shown = verbose || didNotArrive(group[0]!) ? group : group.slice(0, maxListed);
  const rows = shown.map(({ ref, old, new: id }) => {
    const ids = [...new Set([old, id])].flatMap((each) => each?.slice(0, 10) ?? []);
    return [
      "",
      paint(statusColors[status], status.replace("left-", "left ")),
      paint("dim", ids.join(status === "fast-forward" ? ".." : "...")),
      printable(ref),
    ];
  });
  const why =
    status === "ahead"
      ? "It has the snapshot's commits and newer ones. --ref with --force moves it back."
      : [reason?.replace(/\.?$/, "."), remedy].filter(Boolean).join(" ");
  return [
    ...table(rows),
    ...(shown.length < group.length
      ? [paint("dim", `  and ${count(group.length - shown.length, "more ref")}, which -v lists`)]
      : []),
    ...(why ? [`    ${why}`] : []),
  ];
}

function describeSetting(change: SettingChange, paint: Paint): string {
  if (change.status === "set") return `  ${paint("green", "set")} ${formatSetting(change)}`;
  const why = change.reason ? `: ${change.reason}` : "";
  return `  ${paint("yellow", change.status === "kept" ? "kept" : "not restored:")} ${formatSetting(change, "in place of")}${why}`;
}
