/** Sorts one listing's jobs into those to queue now, those to queue later in the period, and those to skip. */
import { parentOfWiki } from "../../archive/log/location.ts";
import { addsNothing } from "../../archive/log/profile.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Discovery } from "../discovery/discover.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import type { Job } from "../messages/job.ts";
import { checkFieldsOf } from "../messages/stored.ts";
import { checkTimeOf, type Pass } from "./check-times.ts";
import type { PlannedCheck } from "./planned-checks.ts";

export interface ChosenChecks {
  now: Job[];
  later: PlannedCheck[];
  skipped: number;
}

type ListedJobs = Pick<Discovery, "jobs" | "marks">;

/** Chooses from what earlier runs recorded. Throws if the store cannot be read. */
export async function chooseChecks(
  { jobs, marks }: ListedJobs,
  statuses: StoredStatuses,
  pass: Pass,
): Promise<ChosenChecks> {
  const timed = await mapParallel([...jobs], parallelStatusReads, async ([key, job]) => {
    const parent = job.optional ? parentOfWiki(key) : undefined;
    const mark = marks.get(key);
    const status = await statuses.read(await statuses.archiveFor(job));
    const parentStatus =
      parent === undefined ? undefined : await statuses.read(await statuses.holderOf(parent));
    const profile = job.sighting?.profile;
    const isNewProfile = profile !== undefined && !addsNothing(status?.summary?.profile, profile);
    const dueMs = checkTimeOf({ key, mark, status, parentStatus, isNewProfile }, pass);
    // A mark that is stored already is left out, which saves the job a request.
    const isNewMark = mark !== checkFieldsOf(status).activityMark;
    const check = { ...(isNewProfile ? job : withoutSettings(job)), ...(isNewMark && { mark }) };
    return dueMs === undefined ? [] : [{ dueMs, job: check }];
  });
  const checks = timed.flat();
  const nowMs = Date.now();
  return {
    now: checks.filter(({ dueMs }) => dueMs <= nowMs).map(({ job }) => job),
    later: checks.filter(({ dueMs }) => dueMs > nowMs),
    skipped: jobs.size - checks.length,
  };
}

/** Keeps only the id in a job's sighting, which keeps the plan small. */
function withoutSettings(job: Job): Job {
  if (!job.sighting) return job;
  const { url, forge, id, createdAt } = job.sighting.profile;
  return { ...job, sighting: { ...job.sighting, profile: { url, forge, id, createdAt } } };
}

/** Chooses every job, for now. */
export function allChecks({ jobs, marks }: ListedJobs): ChosenChecks {
  return { now: [...jobs].map(([key, job]) => ({ ...job, mark: marks.get(key) })), later: [], skipped: 0 };
}
