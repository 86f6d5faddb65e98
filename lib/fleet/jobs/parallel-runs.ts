/** Keeps the parallel runs of one `sync` within the process's memory and scratch disk. */
import type { ArchiveResult } from "../../archive/open/results.ts";
import { type Share, Shares } from "../../archive/open/shares.ts";
import { hasCode } from "../../base/errors.ts";
import type { RunOutcome, TargetRun } from "./run-target.ts";

/** Gives each run an equal share. One that needs more is run again alone, once those under way have ended. */
export class ParallelRuns extends Shares {
  /** Calls `start` with a share, and if that proves too small, again with none. */
  async run(start: (share?: Share & { hasShare: true }) => Promise<TargetRun>): Promise<TargetRun> {
    if (this.runs === 1) return start();
    const [first, share] = await this.beside(
      async (limits) => [await start({ ...limits, hasShare: true }), limits] as const,
    );
    if (!hasOutgrown(first.outcome, share)) return first;
    const { outcome, alerts, key } = await this.byItself(start);
    if (outcome.result && first.outcome.result) outcome.result = joined(first.outcome.result, outcome.result);
    return { outcome, key, alerts: [...first.alerts, ...alerts] };
  }
}

/** Whether a run failed in a way that the whole memory and disk may mend. */
function hasOutgrown(run: RunOutcome, { maxScratchBytes }: Share): boolean {
  if (run.status !== "failed") return false;
  // A run keeps some of its disk free, so an LFS object need not be larger than the share to be left out.
  if (run.result) return run.result.gaps.some((gap) => gap.kind === "lfs" && gap.size > maxScratchBytes / 2);
  return hasCode(run.error, "too-large", "no-progress", "disk-full");
}

/** Returns one result for a run that stored the git data, and a second that had only LFS objects left to store. */
function joined(first: ArchiveResult, second: ArchiveResult): ArchiveResult {
  if (second.snapshot !== first.snapshot) return second;
  const lfsObjects = first.received.lfsObjects + second.received.lfsObjects;
  const lfsBytes = first.received.lfsBytes + second.received.lfsBytes;
  const status = second.status === "unchanged" ? first.status : second.status;
  return { ...first, status, gaps: second.gaps, received: { ...first.received, lfsObjects, lfsBytes } };
}
