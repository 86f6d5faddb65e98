/** The maintain function with a queue: reads each archive's status, and queues a job for each that has work due. */
import { messageOf } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { dayMs } from "../../base/quantities.ts";
import { parallelStatusReads } from "../discovery/stored-statuses.ts";
import { upkeepRecordOf } from "../messages/stored.ts";
import { countsOf, type TimerResult } from "../messages/upkeep.ts";
import { archivesToKeep, type ArchiveToKeep, type UpkeepContext } from "../upkeep/context.ts";
import { oldestVerificationSeconds, replicaLag } from "../upkeep/delays.ts";
import { isUpkeepDue, pastMs, verificationDueMs } from "../upkeep/due.ts";
import type { ListedArchive } from "../upkeep/each-archive.ts";
import { readMaintainFile, writeMaintainFile } from "../upkeep/maintain-file.ts";
import { loadUpkeepQueue } from "./follow-ups.ts";

/** A job that has not ended after this long, though the queue has no backlog, was lost or is a dead letter. */
const lostAfterMs = dayMs;

export async function queueUpkeep(context: UpkeepContext): Promise<TimerResult> {
  const { settings, store, monitor } = context;
  const queue = await loadUpkeepQueue(settings);
  const archives = await archivesToKeep(context);
  // If the queue's length is unknown, a job may be queued twice, which is better than never.
  const hasBacklog = (): Promise<boolean> =>
    queue.hasBacklog().catch((error: unknown) => {
      monitor.log("warn", messageOf(error));
      return false;
    });
  const waiting = await unendedJobs(archives, (await readMaintainFile(store)).queued ?? {}, hasBacklog);

  const idle = archives.filter(({ key }) => !waiting.has(key));
  const isDue = await mapParallel(idle, parallelStatusReads, (archive) => hasWorkDue(archive, context));
  // The most overdue verification goes first.
  const due = idle
    .filter((_, nth) => isDue[nth])
    .map(({ key, status }) => ({ key, dueMs: verificationDueMs(key, status, settings.verifyEveryMs) }))
    .sort((a, b) => a.dueMs - b.dueMs);
  const now = new Date().toISOString();
  await queue.sendAll(due.map(({ key }) => ({ archive: key })));
  const queued = Object.fromEntries([...waiting, ...due.map(({ key }) => [key, now] as const)]);
  await writeMaintainFile(store, { queued });

  const LapAge = await oldestVerificationSeconds(store, archives, settings);
  monitor.measure({ MaintainRuns: 1, LapAge, ...(await replicaLag(store, archives, settings)) });
  return { status: "finished", archives: archives.length, ...countsOf([]), queued: due.length };
}

/** Returns the archives whose last job is still in the queue or at work, each with the time when it was queued. */
async function unendedJobs(
  archives: readonly ListedArchive[],
  queued: Record<string, string>,
  hasBacklog: () => Promise<boolean>,
): Promise<Map<string, string>> {
  const unended = archives
    .filter(({ key, status }) => pastMs(upkeepRecordOf(status).endedAt) < pastMs(queued[key]))
    .map(({ key }) => [key, queued[key]!] as const);
  const recent = unended.filter(([, at]) => Date.now() - pastMs(at) < lostAfterMs);
  return new Map(recent.length < unended.length && (await hasBacklog()) ? unended : recent);
}

async function hasWorkDue(
  { key, status, isCopyMissing }: ArchiveToKeep,
  { settings, store }: UpkeepContext,
): Promise<boolean> {
  try {
    if (status?.summary) return isCopyMissing || isUpkeepDue(key, status, settings);
    // With only a name file or the record of a failure, there is nothing to verify, but a name must reach the replica.
    // The job also reports a copy whose original is missing.
    return settings.replica.location !== undefined || (await store.at(key).folders("")).length > 0;
  } catch {
    // One archive must not stop the others. Its job meets the same fault, and reports it.
    return true;
  }
}
