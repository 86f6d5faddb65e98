/**
 * Describes the parts of results that several commands print: ref changes, gaps, problems and sources. Single
 * values and tables are formatted in format.ts.
 */
import { shownName } from "../archive/log/metadata-name.ts";
import type {
  DroppedCommits,
  Gap,
  LeftOut,
  Problem,
  RefChange,
  RestoreResult,
  UnservedPush,
} from "../archive/open/results.ts";
import { describeDroppedCommits, dropsHistory } from "../archive/snapshots/describe-updates.ts";
import { count, formatBytes, printable } from "../base/text.ts";
import type { SourceReport } from "../fleet/messages/results.ts";
import { formatRanges, formatTime, table } from "./format.ts";
import type { Color, Paint } from "./terminal.ts";

const changeColors: Record<RefChange["kind"], Color> = {
  new: "green",
  "fast-forward": "green",
  updated: "yellow",
  forced: "yellow",
  deleted: "red",
};

// A first snapshot can hold thousands of new refs, which would push everything else off the screen.
const routineChangesShown = 20;

/** Returns a line for each changed ref. `abridge` shortens the list, but never leaves out a rewrite or a deletion. */
export function describeChanges(
  changes: readonly RefChange[],
  paint: Paint,
  abridge: boolean,
  dropped: readonly DroppedCommits[] = [],
): string[] {
  let routine = 0;
  const shown = changes.filter(
    (change) => !abridge || dropsHistory(change) || ++routine <= routineChangesShown,
  );
  const rows = shown.map(({ kind, ref, excluded, ...change }) => {
    const ids = [change.old, change.new].filter((id) => id !== null).map((id) => id.slice(0, 10));
    // As in git, two dots join a fast-forward's ids, and three any others.
    const range = ids.join(kind === "fast-forward" ? ".." : "...");
    const word = excluded ? paint("yellow", "excluded") : paint(changeColors[kind], kind);
    return ["", word, paint("dim", range), printable(ref)];
  });
  const hidden = changes.length - shown.length;
  return table(rows).concat(
    dropped.map((each) => paint("dim", `  dropped ${printable(describeDroppedCommits(each))}`)),
    hidden > 0 ? paint("dim", `  and ${count(hidden, "more ref")}, which -v lists`) : [],
  );
}

export function describeUnserved(pushes: readonly UnservedPush[], paint: Paint): string[] {
  return pushes.map(({ ref, new: id, pusher, reason }) => {
    const by = pusher ? `, pushed by ${printable(pusher)}` : "";
    return `  ${paint("red", "not archived")}  ${printable(id.slice(0, 10))} ${printable(ref)}${by}: ${printable(reason)}`;
  });
}

export function describeGaps(gaps: readonly Gap[], paint: Paint): string[] {
  const isFailure = ({ kind }: Gap): boolean => kind === "lfs" || kind === "metadata-incomplete";
  return gaps.map((gap) => `${paint(isFailure(gap) ? "red" : "yellow", "gap:")} ${describeGap(gap)}`);
}

function describeGap(gap: Gap): string {
  switch (gap.kind) {
    case "lfs":
      return `LFS object ${printable(gap.oid)} is missing: ${printable(gap.reason)}`;
    case "lfs-acknowledged":
      return `LFS object ${printable(gap.oid)} is absent, as acknowledged on ${printable(gap.at.slice(0, 10))}`;
    case "lfs-skipped":
      return `${count(gap.objects, "LFS object")} left out: LFS was turned off, or this is a bundle`;
    case "shallow-source":
      return `the source is shallow: history stops at ${count(gap.commits.length, "commit")}`;
    case "metadata-incomplete":
      return "this snapshot is from an unfinished first pass, or is what a repair could save";
  }
}

/**
 * Returns a failure message if LFS objects are missing from `what`. Other gaps are not failures: they were asked
 * for, were acknowledged, or exist in the source too.
 */
export function gapFailure(gaps: readonly Gap[], what: string): string | undefined {
  if (gaps.some(({ kind }) => kind === "metadata-incomplete"))
    return `${what} may lack issues or releases, since its snapshot of them is not complete`;
  const missing = gaps.filter(({ kind }) => kind === "lfs").length;
  return missing > 0 ? `${what} has all its git data, but lacks ${count(missing, "LFS object")}` : undefined;
}

export function describeSubmodules(urls: readonly string[], paint: Paint): string[] {
  return urls.map((url) => `${paint("yellow", "note:")} submodule ${printable(url)} has no archive`);
}

export function describeProblems(problems: readonly Problem[], paint: Paint): string[] {
  return problems.map(({ key, message }) => {
    const rest = message.startsWith(`${key} `) ? message.slice(key.length) : `: ${message}`;
    return `  ${paint("red", printable(key))}${printable(rest)}`;
  });
}

/** Returns the errors and warnings from listing the sources, which may explain why a repository is missing. */
export function describeSources(sources: readonly SourceReport[], paint: Paint): string[] {
  return sources.flatMap(({ source, error, warnings = [] }) => [
    ...(error ? [`${paint("red", "could not list")} ${printable(source)}: ${printable(error.message)}`] : []),
    ...warnings.map(
      (warning) => `${paint("yellow", "warning:")} ${printable(source)}: ${printable(warning)}`,
    ),
  ]);
}

/** Returns a line such as "<title>: 1-4, 7", or no line if there are no snapshots. */
export function describeSnapshotNumbers(title: string, snapshots: readonly number[]): string[] {
  return snapshots.length > 0 ? [`${title}: ${formatRanges(snapshots)}`] : [];
}

export function describeRestore(verb: string, result: RestoreResult, paint: Paint): string[] {
  const lfs = result.lfsObjects > 0 ? `, ${count(result.lfsObjects, "LFS object")}` : "";
  return [
    ...describeGaps(result.gaps, paint),
    `${paint("green", verb)} snapshot ${result.snapshot} of ${printable(shownName(result))} ` +
      `(${formatTime(result.time)}) to ${printable(result.destination)}: ` +
      `${count(result.refs, "ref")}, ${formatBytes(result.bytes)}${lfs}.`,
  ];
}

export function describeLeftOut(leftOut: readonly LeftOut[], paint: Paint): string[] {
  return leftOut.map(
    (each) =>
      `${paint("yellow", "Left out")} ${printable(shownName(each))}, because ${printable(each.reason)}.`,
  );
}

/** Returns a line for each archive that a command with `--all` failed on. */
export function describeFailedArchives(
  failed: { repository: string; location?: string; error: { message: string } }[],
  paint: Paint,
): string[] {
  return failed.map(
    ({ repository, location = "", error }) =>
      `${paint("red", "failed")} ${printable(shownName({ repository, location }))}: ${printable(error.message)}`,
  );
}

/** Returns the line for a run that its time limit ended. `detail` follows "time limit" as it is. */
export function describeStop(paint: Paint, detail = ""): string {
  return `${paint("yellow", "Stopped")} at the time limit${detail}. Run it again to carry on.`;
}
