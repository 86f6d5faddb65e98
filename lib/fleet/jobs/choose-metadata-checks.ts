/** Makes the metadata jobs of one pass of the schedule, from the listings and from what earlier runs recorded. */
import { mapParallel } from "../../base/parallel.ts";
import type { Settings } from "../config/settings.ts";
import type { Discovery } from "../discovery/discover.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import { readerOf } from "../forges/metadata/readers.ts";
import type { Job } from "../messages/job.ts";
import { hasMetadata } from "../metadata/source.ts";
import type { Pass } from "./check-times.ts";
import type { ChosenChecks } from "./choose-checks.ts";
import { type MetadataCandidate, metadataCheckTimes } from "./metadata-check-times.ts";

/** Without `statuses`, or with `all`, every repository is for now. Throws if the store cannot be read. */
export async function chooseMetadataChecks(
  discoveries: Discovery[],
  statuses: StoredStatuses | undefined,
  settings: Settings,
  pass: Pass & { all?: boolean },
): Promise<Omit<ChosenChecks, "skipped">> {
  const listed = [...new Map(discoveries.flatMap(({ jobs }) => [...jobs])).values()];
  const wanted = listed.filter(({ repository }) => hasMetadata(settings, repository));
  const candidates = statuses
    ? (await mapParallel(wanted, parallelStatusReads, (job) => candidatesFor(job, statuses))).flat()
    : wanted;
  if (!statuses || pass.all)
    return { now: candidates.map(({ repository }) => ({ repository, metadata: {} })), later: [] };
  const checks = metadataCheckTimes(candidates, pass).map(({ repository, dueMs }) => ({
    dueMs,
    job: { repository, metadata: { dueMs } },
  }));
  return {
    now: checks.filter(({ dueMs }) => dueMs <= pass.startedMs).map(({ job }) => job),
    later: checks.filter(({ dueMs }) => dueMs > pass.startedMs),
  };
}

/** Returns none for a repository that has no snapshot yet: the run that makes it queues a metadata job. */
async function candidatesFor(job: Job, statuses: StoredStatuses): Promise<MetadataCandidate[]> {
  const key = await statuses.archiveFor(job);
  const summary = (await statuses.read(key))?.summary;
  const { gone, forge } = summary?.profile ?? {};
  if (!summary?.snapshot || gone || (forge && !readerOf(forge))) return [];
  return [{ repository: job.repository, status: (await statuses.metadataOf(key))?.status }];
}
