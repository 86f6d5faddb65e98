/** Records in `status.json` what a scheduled check found, so that the schedule can skip the next ones. */
import { archiveKey, parentOfWiki } from "../../archive/log/location.ts";
import { holderAt, readHolders } from "../../archive/log/names.ts";
import { type ArchiveStatus, StatusFile } from "../../archive/log/status-file.ts";
import type { Store } from "../../store/store.ts";
import type { Job } from "../messages/job.ts";
import { type CheckFields, checkFieldsOf } from "../messages/stored.ts";
import type { RunOutcome } from "./run-target.ts";

/** Stores the mark of a job that succeeded, or the time at which a wiki was found absent. `key` is the run's archive. */
export async function recordCheck(
  store: Store,
  job: Job,
  key: string | undefined,
  outcome: RunOutcome["status"],
): Promise<void> {
  const parent = parentOfWiki(archiveKey(job.repository));
  // An absent wiki gets no files of its own, or it would be listed as an archive.
  if (outcome === "absent" && parent)
    await addFields(store.at(holderAt(await readHolders(store, parent)) ?? parent), {
      wikiAbsentAt: new Date(Date.now()).toISOString(),
    });
  if ((outcome === "archived" || outcome === "unchanged") && job.mark !== undefined && key)
    await addFields(store.at(key), { activityMark: job.mark });
}

/** Updates an archive's `status.json`, unless it has none or nothing would change. */
async function addFields(archive: Store, fields: CheckFields & Partial<ArchiveStatus>): Promise<void> {
  const file = new StatusFile(archive);
  const status = await file.read();
  const stored = checkFieldsOf(status);
  const isNew = Object.entries(fields).some(([name, value]) => stored[name as keyof CheckFields] !== value);
  if (status.repository && isNew) await file.update(() => fields);
}
