/** The wording that `prune`, `purge` and `forget` share. */
import type { PruneResult, SweepResult } from "../archive/open/results.ts";
import { count, formatBytes, printable, shellQuoted } from "../base/text.ts";
import type { CommandContext } from "./command.ts";
import { formatRanges } from "./format.ts";

type Dropped = Pick<PruneResult, "dryRun" | "droppedObjects" | "droppedLfsObjects" | "retiredPacks">;

export function describeExpired({ expired, dryRun }: Pick<PruneResult, "expired" | "dryRun">): string[] {
  const verb = dryRun ? "Would expire" : "Expired";
  return expired.length > 0 ? [`${verb} ${count(expired.length, "snapshot")}: ${formatRanges(expired)}`] : [];
}

export function describeDropped({
  dryRun,
  droppedObjects,
  droppedLfsObjects,
  retiredPacks,
}: Dropped): string[] {
  if (droppedObjects + droppedLfsObjects === 0) return [];
  const lfs = droppedLfsObjects > 0 ? ` and ${count(droppedLfsObjects, "LFS object")}` : "";
  return [
    `${dryRun ? "Would drop" : "Dropped"} ${count(droppedObjects, "object")}${lfs}, retiring ${count(retiredPacks, "pack")}.`,
  ];
}

export function describeSweep({ deleted, deletedBytes, waiting }: SweepResult, dryRun: boolean): string[] {
  const verb = dryRun ? "Would delete" : "Deleted";
  return [
    ...(deleted.length > 0
      ? [`${verb} ${count(deleted.length, "file")} (${formatBytes(deletedBytes)}).`]
      : []),
    ...(waiting.length > 0
      ? [`Waiting out the grace period: ${count(waiting.length, "file")}. A later prune deletes them.`]
      : []),
  ];
}

export function warnOfLocked({ locked }: SweepResult, { progress }: CommandContext): void {
  for (const key of locked)
    progress.report({ kind: "warning", message: `Left under Object Lock: ${printable(key)}` });
}

/** Says that the replica keeps its own copy, and gives the command, whose arguments are `args`, that removes it there. */
export function describeReplicaCopy(
  location: string | undefined,
  args: string[],
  { copiesFirst = false } = {},
): string[] {
  if (!location) return [];
  const command = ["packvault", ...args, "--store", location].map(shellQuoted).join(" ");
  const first = copiesFirst ? "Once upkeep or packvault copy has brought it up to date, run" : "Run";
  return [`The replica keeps what was copied to it. ${first} this with its credentials:`, `  ${command}`];
}
