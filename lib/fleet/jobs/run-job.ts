/** Runs one job in a function: archives its repository, sends any alerts, and writes the log line and metrics. */
import type { ArchiveResult } from "../../archive/open/results.ts";
import { messageOf, toPackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import { parseRepository } from "../../remote/repository.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { resolveTarget } from "../credentials/target.ts";
import { type Monitor, reportTo } from "../health/monitor.ts";
import { raiseAlert } from "../health/notify.ts";
import { followMissing } from "../identity/missing.ts";
import type { Job } from "../messages/job.ts";
import type { Alert } from "../messages/results.ts";
import { recordCheck } from "./check-record.ts";
import { type RunOutcome, runTarget, type RunTargetOptions } from "./run-target.ts";

/** What the jobs of one invocation share. */
export interface JobContext {
  settings: Settings;
  store: Store;
  monitor: Monitor;
  deadlineMs?: number;
}

/** What makes a run brief. */
export type BriefLimits = Pick<
  RunTargetOptions,
  "isBrief" | "deadlineMs" | "maxPackBytes" | "maxMemoryBytes"
>;

export interface JobRun {
  run: RunOutcome;
  /** Set if a brief run left packs that are due to be compacted. */
  isCompactionDue?: boolean;
}

const maxLoggedPushes = 10;

/** Runs a job. A failure of the run is returned, and is for the caller to report. */
export async function runJob(job: Job, context: JobContext, limits?: BriefLimits): Promise<JobRun> {
  const { settings, store, monitor, deadlineMs } = context;
  if (job.missing) return runMissing(job.missing, context);
  const { optional, pushes, sighting, hop = 0 } = job;
  const repository = urlOf(job);
  const startedMs = Date.now();
  const target = resolveTarget(settings, job.repository, { report: reportTo(monitor, { repository }) });
  // This function's role cannot delete. That is left to the maintain function.
  const options = {
    store,
    deadlineMs,
    optional,
    pushes,
    sighting,
    compacts: hop > 0,
    mayDelete: false,
    ...limits,
  };
  const { outcome: run, key, alerts, isCompactionDue } = await runTarget(target, settings, options);
  const endedMs = Date.now();
  await raiseAlerts(alerts, context, key);
  // Without this record, the schedule only checks the repository sooner.
  await recordCheck(store, job, key, run.status).catch((error: unknown) =>
    monitor.log("warn", `this check is not recorded: ${messageOf(error)}`, { repository }),
  );
  if (run.status === "absent") monitor.log("debug", "there is no such wiki", { repository });
  if (!run.result) return { run };

  const { status, snapshot, changes, received, unservedPushes = [] } = run.result;
  const durationMs = endedMs - startedMs;
  const isFinished = run.status === "archived" || run.status === "unchanged";
  const delayMs = job.deliveredMs && isFinished ? Math.max(0, endedMs - job.deliveredMs) : undefined;
  warnOfUnserved(run.result, monitor);
  monitor.log("info", status, {
    repository,
    snapshot,
    changes: changes.length,
    pushes: pushes?.length,
    received,
    durationMs,
    delayMs,
    hop: job.hop,
  });
  monitor.measure({
    ...(run.status === "archived" && { Archived: 1 }),
    ...(run.status === "unchanged" && { Unchanged: 1 }),
    RunDuration: durationMs,
    ReceivedBytes: received.bytes + received.lfsBytes,
    ...(delayMs !== undefined && { PushDelay: delayMs }),
    ...(unservedPushes.length > 0 && { UnservedPushes: unservedPushes.length }),
  });
  return { run, isCompactionDue };
}

/** Records what became of a repository that the schedule did not find. The schedule's role cannot write to a log. */
async function runMissing(key: string, { settings, store, monitor }: JobContext): Promise<JobRun> {
  try {
    const profile = await followMissing(key, { isAbsent: true }, settings, { store });
    if (profile)
      monitor.log("info", profile.gone ? "recorded as gone" : "renamed", { repository: profile.url });
    return { run: { status: "absent" } };
  } catch (error) {
    return { run: { status: "failed", error: toPackvaultError(error) } };
  }
}

function warnOfUnserved({ repository, unservedPushes = [] }: ArchiveResult, monitor: Monitor): void {
  if (unservedPushes.length === 0) return;
  monitor.log("warn", `the source would not send ${count(unservedPushes.length, "push", "pushes")}`, {
    repository,
    unserved: unservedPushes
      .slice(0, maxLoggedPushes)
      .map((push) => `${push.new} ${printable(push.ref, 200)}`),
  });
}

export async function raiseAlerts(alerts: Alert[], context: JobContext, key?: string): Promise<void> {
  for (const alert of alerts) await raiseAlert(alert, context, key);
}

/** Returns a job's URL without credentials, for the log. */
export function urlOf({ repository }: Job): string {
  return parseRepository(repository).url;
}
