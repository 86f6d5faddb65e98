/**
 * The maintain function without a queue: does the archives' upkeep itself, in key order. One pass over all of them is a
 * lap, which may take many invocations. `_maintain.json` records where the last invocation stopped.
 */
import { PackvaultError } from "../../base/errors.ts";
import { dayMs, secondMs } from "../../base/quantities.ts";
import { logError } from "../health/monitor.ts";
import type { MaintainFile } from "../messages/stored.ts";
import { countsOf, type TimerResult, type UpkeepOutcome } from "../messages/upkeep.ts";
import { archivesToKeep, type ArchiveToKeep, type UpkeepContext } from "../upkeep/context.ts";
import { replicaLag } from "../upkeep/delays.ts";
import { isUpkeepDue, pastMs } from "../upkeep/due.ts";
import { readMaintainFile, writeMaintainFile } from "../upkeep/maintain-file.ts";
import { reportFailures, runUpkeep } from "./upkeep-worker.ts";

const maxTries = 2;

/** One invocation's part of a lap. */
export class Lap {
  private saved: MaintainFile = {};
  private readonly outcomes: UpkeepOutcome[] = [];
  private passedOver = 0;

  constructor(private readonly context: UpkeepContext) {}

  async run(): Promise<TimerResult> {
    const { store, settings, monitor } = this.context;
    const archives = await archivesToKeep(this.context);
    const { sweptAt, ...file } = await readMaintainFile(store);
    const { startedAt = new Date().toISOString(), next, tries } = pastMs(file.startedAt) ? file : {};
    // One lap a day sweeps every archive: a sweep costs a listing, and no grace period is shorter.
    const sweepsAll = sweptAt === startedAt || (!next && Date.now() - pastMs(sweptAt) >= dayMs);
    this.saved = { startedAt, next, tries, sweptAt: sweepsAll ? startedAt : sweptAt };

    let stoppedAt: string | undefined;
    for (const archive of archives.filter(({ key }) => key >= (next ?? ""))) {
      if (await this.visit(archive, sweepsAll)) continue;
      stoppedAt = archive.key;
      break;
    }
    await this.save(
      stoppedAt ? { ...this.saved, next: stoppedAt, tries: 0 } : { sweptAt: this.saved.sweptAt },
    );
    const LapAge = Math.round((Date.now() - Date.parse(startedAt)) / secondMs);
    monitor.measure({ MaintainRuns: 1, LapAge, ...(await replicaLag(store, archives, settings)) });
    return { status: stoppedAt ? "partial" : "finished", archives: archives.length, ...this.counts() };
  }

  /**
   * Does an archive's upkeep, and returns false if the time ran out first. The try is saved beforehand, so that an
   * archive that keeps killing the function is passed over after `maxTries`.
   */
  private async visit(archive: ArchiveToKeep, sweepsAll: boolean): Promise<boolean> {
    const { key, repository, status, isCopyMissing } = archive;
    const { settings, monitor, deadlineMs = Infinity } = this.context;
    if (Date.now() >= deadlineMs) return false;
    if (!sweepsAll && !isCopyMissing && !isUpkeepDue(undefined, status, settings)) return true;
    const tries = this.saved.next === key ? (this.saved.tries ?? 0) : 0;
    if (tries >= maxTries) {
      const problem = "the function was killed twice while it worked on this archive";
      const remedy = "Raise its memory, or run packvault maintain elsewhere.";
      this.passedOver++;
      monitor.measure({ MaintainFailures: 1 });
      logError(monitor, new PackvaultError("no-progress", problem, { remedy }), { repository });
      return true;
    }
    await this.save({ ...this.saved, next: key, tries: tries + 1 });
    const upkeep = await runUpkeep({ key, repository }, this.context, {
      verifies: "plain",
      prunes: sweepsAll,
    });
    reportFailures(upkeep, monitor);
    this.outcomes.push(upkeep.outcome);
    // After a verification the lap moves on, or a short `verifyEvery` could hold it here. What is left stays due.
    return !upkeep.isPartial || upkeep.outcome.verification !== undefined;
  }

  private counts(): Omit<TimerResult, "status" | "archives"> {
    const counts = countsOf(this.outcomes);
    const found = this.outcomes.filter((each) =>
      [each, each.replica].some((copy) => copy?.verification === "damaged"),
    );
    return { ...counts, damaged: found.length, failed: counts.failed + this.passedOver };
  }

  private async save(file: MaintainFile): Promise<void> {
    await writeMaintainFile(this.context.store, file);
    this.saved = file;
  }
}
