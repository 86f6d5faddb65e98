/**
 * The work of the maintain function: verifies and sweeps the archives in key order. One pass over all of them is a
 * lap, which may take many invocations. `_maintain.json` records where the last invocation stopped.
 */
import * as v from "valibot";
import { listArchives } from "../../archive/log/location.ts";
import { type ArchiveStatus, readStatus, StatusFile } from "../../archive/log/status-file.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import type { VerifyResult } from "../../archive/open/results.ts";
import { sweep } from "../../archive/sweep.ts";
import { verify } from "../../archive/verify.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { dayMs, secondMs } from "../../base/quantities.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { damageAlert } from "../health/alerts.ts";
import { logError, type Monitor, reportTo } from "../health/monitor.ts";
import { raiseAlert } from "../health/notify.ts";
import { type Lap, lapSchema } from "../messages/stored.ts";

export interface MaintainResult {
  /** `partial` means that the time ran out, and the next invocation carries on. */
  status: "finished" | "partial";
  archives: number;
  verified: number;
  damaged: number;
  failed: number;
  sweptBytes: number;
}

type VerifyOutcome = Pick<VerifyResult, "status" | "repository" | "problems" | "brokenSnapshots">;

const lapKey = "_maintain.json";
const maxVerifyTries = 2;
const statusReadAhead = 64;

/** One invocation of the maintain function. */
export class Maintainer {
  private lap: Lap = {};
  private isFirstVerification = true;
  private readonly counts = { verified: 0, damaged: 0, failed: 0, sweptBytes: 0 };

  constructor(
    private readonly settings: Settings,
    private readonly store: Store,
    private readonly monitor: Monitor,
    private readonly deadlineMs = Infinity,
  ) {}

  async run(): Promise<MaintainResult> {
    const keys = await listArchives(this.store);
    const { startedAt = new Date().toISOString(), sweptAt, ...place } = await this.readLap();
    // At most one lap a day sweeps: a sweep costs a listing for each archive, and no grace period is shorter.
    const lapSweeps = sweptAt === startedAt || (!place.next && !(ageMsOf(sweptAt) < dayMs));
    this.lap = { ...place, startedAt, sweptAt: lapSweeps ? startedAt : sweptAt };

    const stoppedAt = await this.visitAll(
      keys.filter((key) => key >= (place.next ?? "")),
      lapSweeps,
    );
    await this.saveLap(
      stoppedAt ? { ...this.lap, next: stoppedAt, tries: 0 } : { sweptAt: this.lap.sweptAt },
    );
    this.monitor.measure({ MaintainRuns: 1, LapAge: Math.round(ageMsOf(startedAt) / secondMs) });
    return { status: stoppedAt ? "partial" : "finished", archives: keys.length, ...this.counts };
  }

  /** Visits the archives in order. Returns the key at which the time ran out, or undefined if it did not. */
  private async visitAll(keys: string[], lapSweeps: boolean): Promise<string | undefined> {
    let statuses: PromiseSettledResult<ArchiveStatus | undefined>[] = [];
    for (const [at, key] of keys.entries()) {
      if (at % statusReadAhead === 0) {
        statuses = await Promise.allSettled(
          keys.slice(at, at + statusReadAhead).map((key) => readStatus(this.store, { key })),
        );
      }
      if (Date.now() >= this.deadlineMs) return key;
      const read = statuses[at % statusReadAhead]!;
      const status = read.status === "fulfilled" ? read.value : undefined;
      try {
        if (!(await this.visit(key, status, lapSweeps))) return key;
      } catch (error) {
        this.counts.failed++;
        this.monitor.measure({ MaintainFailures: 1 });
        logError(this.monitor, error, { repository: status?.repository ?? key });
      }
    }
    return undefined;
  }

  /** Verifies an archive if that is due, and sweeps it if it is intact. Returns false if the time ran out first. */
  private async visit(key: string, status: ArchiveStatus | undefined, lapSweeps: boolean): Promise<boolean> {
    const { limits, maxScratchBytes, verifyEveryMs } = this.settings;
    const report = reportTo(this.monitor, { repository: status?.repository ?? key });
    const options = { store: this.store, limits, maxScratchBytes, deadlineMs: this.deadlineMs, report };
    const last = status?.lastVerification;
    // A damaged archive is verified at least daily, so that its alarm fires until it is repaired.
    const everyMs = last?.ok ? verifyEveryMs : Math.min(verifyEveryMs, dayMs);
    const isDue = !last || last.quick || Boolean(status?.verifying) || !(ageMsOf(last.at) < everyMs);
    // An archive that holds only the record of a failure has nothing to verify.
    if (status?.lastError && !status.summary) return true;

    const condition = isDue ? await this.verifyArchive(key, status, options) : last.ok ? "ok" : "damaged";
    // The sweep would refuse to delete from a damaged archive, and the damage has its alert already.
    if (condition !== "ok" || !(lapSweeps || isDue)) return condition !== "partial";
    try {
      const { deletedBytes, deleted, locked } = await sweep({ key }, options);
      if (deleted.length + locked.length === 0) return true;
      this.counts.sweptBytes += deletedBytes;
      this.monitor.measure({ SweptBytes: deletedBytes });
      this.monitor.log("info", "swept", {
        repository: status?.repository,
        deleted: deleted.length,
        locked: locked.length,
      });
      return true;
    } catch (error) {
      if (Date.now() >= this.deadlineMs && hasCode(error, "aborted")) return false;
      throw error;
    }
  }

  /**
   * Verifies an archive, and raises an alert if it is damaged. The try is saved first, so that an archive that
   * keeps killing the function is skipped after `maxVerifyTries`.
   */
  private async verifyArchive(
    key: string,
    status: ArchiveStatus | undefined,
    options: CommonOptions,
  ): Promise<VerifyResult["status"] | "empty"> {
    const tries = this.lap.next === key ? (this.lap.tries ?? 0) : 0;
    if (tries >= maxVerifyTries) {
      throw new PackvaultError("no-progress", "the function was killed twice while verifying this archive", {
        remedy: "Raise its memory, or run packvault verify elsewhere.",
      });
    }
    await this.saveLap({ ...this.lap, next: key, tries: tries + 1 });
    const hadWholeInvocation = this.isFirstVerification;
    this.isFirstVerification = false;

    let result: VerifyOutcome;
    try {
      result = await verify({ key }, options);
    } catch (error) {
      if (hasCode(error, "no-progress") && !hadWholeInvocation) return "partial";
      if (hasCode(error, "not-found") && !status?.summary) return "empty";
      if (!hasCode(error, "not-found", "damaged")) throw error;
      result = await this.recordUnreadable(
        key,
        status,
        error.code === "damaged" ? error.message : "its log is missing",
      );
    }

    if (result.status === "ok") {
      this.counts.verified++;
      this.monitor.measure({ Verified: 1 });
      this.monitor.log("info", "verified", { repository: result.repository });
    } else if (result.status === "damaged") {
      this.counts.damaged++;
      const repository = result.repository || status?.repository || key;
      // Another repository may have the name of one that has gone.
      const archive = status?.summary?.profile?.gone ? this.store.at(key).location : repository;
      const { settings, store, monitor } = this;
      await raiseAlert(
        damageAlert({ ...result, repository }, store.location, archive),
        { settings, store, monitor },
        key,
      );
    }
    return result.status;
  }

  /** Records an archive that cannot even be opened as damaged, so that `packvault status` shows it. */
  private async recordUnreadable(
    key: string,
    status: ArchiveStatus | undefined,
    message: string,
  ): Promise<VerifyOutcome> {
    const lastVerification = { at: new Date().toISOString(), ok: false, quick: false, entry: 0, problems: 1 };
    await new StatusFile(this.store.at(key)).update(() => ({ lastVerification }));
    const problems = [{ kind: "log" as const, key: "log/", message }];
    return { status: "damaged", repository: status?.repository ?? key, problems, brokenSnapshots: [] };
  }

  /** Reads `_maintain.json`. If it is missing or unusable, a new lap starts. */
  private async readLap(): Promise<Lap> {
    const data = await this.store.read(lapKey);
    try {
      const lap: unknown = JSON.parse(data?.toString() ?? "{}");
      if (!v.is(lapSchema, lap)) return {};
      return Number.isNaN(ageMsOf(lap.startedAt)) ? { sweptAt: lap.sweptAt } : lap;
    } catch {
      return {};
    }
  }

  private async saveLap(lap: Lap): Promise<void> {
    await this.store.write(lapKey, Buffer.from(`${JSON.stringify(lap)}\n`));
    this.lap = lap;
  }
}

/**
 * Returns the distance from now to `time`, or NaN without a valid time. A future time, written by a fast clock,
 * counts as old: otherwise nothing would be due until that time came.
 */
function ageMsOf(time: string | undefined): number {
  return Math.abs(Date.now() - Date.parse(time ?? ""));
}
