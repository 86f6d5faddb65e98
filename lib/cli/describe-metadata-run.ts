/** Describes what `sync` and `archive` did with issues, pull requests and releases. */
import { count, printable } from "../base/text.ts";
import { groupShared, ownerOf } from "../fleet/health/shared-causes.ts";
import type { MetadataOutcome, SyncOutcome } from "../fleet/messages/results.ts";
import { describeStop } from "./describe.ts";
import { formatNumber, formatTime } from "./format.ts";
import type { Paint } from "./terminal.ts";

/** Returns a line for the outcome, and then one for each open gap if there are several. */
export function describeMetadata(repository: string, outcome: MetadataOutcome, paint: Paint): string[] {
  const name = `metadata of ${printable(repository)}`;
  if (outcome.status === "failed") {
    const gaps = outcome.result?.gaps.filter(({ acknowledged }) => !acknowledged) ?? [];
    return [
      `${paint("red", "failed")} ${name}: ${printable(outcome.error.message, 1000)}`,
      ...(gaps.length > 1 ? gaps : []).map(
        ({ what, reason }) => `  ${paint("red", "gap:")} ${printable(`${what}: ${reason}`, 1000)}`,
      ),
    ];
  }
  if (outcome.status !== "archived") return [`${outcome.status} ${name}`];
  const { snapshot, files } = outcome.result;
  const changes = `${count(files.added, "file")} added, ${formatNumber(files.changed)} changed, ${formatNumber(files.removed)} removed`;
  return [`${paint("green", "archived")} ${name}: snapshot ${snapshot}, ${changes}`];
}

/** Describes each failure, but only the first of an owner's many that lack the same lists, as with one wrong token. */
export function describeMetadataFailures(outcomes: readonly SyncOutcome[], paint: Paint): string[] {
  const failed = outcomes.filter(({ metadata }) => metadata?.status === "failed");
  const groups = groupShared(failed, ({ repository, metadata }) => {
    const gaps = metadata!.result?.gaps.filter(({ acknowledged }) => !acknowledged);
    if (!gaps?.every(({ kind }) => kind === "list")) return undefined;
    return [ownerOf(repository), ...gaps.map(({ what }) => what).sort()].join("\n");
  });
  return groups.flatMap(([first, ...others]) => {
    const more = `  and the same for ${count(others.length, "more repository", "more repositories")} of that owner, which --json lists`;
    return [
      ...describeMetadata(first!.repository, first!.metadata!, paint),
      ...(others.length > 0 ? [more] : []),
    ];
  });
}

/** Returns a line that says which limit left metadata unread, or no line if none did. */
export function describeMetadataStop(outcomes: readonly MetadataOutcome[], paint: Paint): string[] {
  const resumeAt = outcomes
    .flatMap((each) => (each.status === "skipped" ? each : each.result)?.resumeAt ?? [])
    .sort()[0];
  if (resumeAt)
    return [
      `${paint("yellow", "Stopped")} at the forge's rate limit. Run it again after ${formatTime(resumeAt)} to carry on.`,
    ];
  const isLeft = outcomes.some(({ status, result }) => status === "skipped" || result?.status === "partial");
  return isLeft ? [describeStop(paint)] : [];
}
