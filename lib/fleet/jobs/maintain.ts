/** The `maintain` command: does every archive's upkeep in this process, without a queue. */
import type { CommonOptions } from "../../archive/open/options.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import type { Settings } from "../config/settings.ts";
import { isReplica } from "../credentials/replica.ts";
import { warningMonitor } from "../health/monitor.ts";
import { sendUnsentNotices } from "../health/notify.ts";
import { upkeepRecordOf } from "../messages/stored.ts";
import { countsOf, type MaintainResult, untouchedCopy, type UpkeepOutcome } from "../messages/upkeep.ts";
import { copiedKeys, upkeepContext } from "../upkeep/context.ts";
import { pastMs, replicaRecordOf } from "../upkeep/due.ts";
import { eachArchive, type ListedArchive } from "../upkeep/each-archive.ts";
import { Upkeep } from "../upkeep/upkeep.ts";

export interface MaintainOptions extends CommonOptions {
  /** How many archives at once. They share the memory and the scratch disk. Default: 4. */
  jobs?: number;
  /** Called as each archive ends, to show progress. */
  onProgress?(done: number, total: number): void;
  onOutcome?(outcome: UpkeepOutcome): void;
}

/**
 * Verifies what is due, and copies, applies retention and sweeps everywhere. An archive that fails is reported in the
 * result, and does not stop the others. Throws `not-found` if the store holds no archive.
 */
export async function maintain(settings: Settings, options: MaintainOptions): Promise<MaintainResult> {
  const { onOutcome, ...given } = options;
  const { store, deadlineMs, signal, report } = given;
  const context = upkeepContext({
    settings,
    store,
    deadlineMs,
    signal,
    monitor: warningMonitor(report),
    isReplica: await isReplica(store, settings),
  });
  if (context.isReplica)
    report?.({
      kind: "notice",
      message: "This store is the replica, so nothing is copied, and its own keep rules apply.",
    });
  const upkeeps = new Map<string, Upkeep>();

  const visit = async ({ key }: ListedArchive, common: CommonOptions): Promise<void> => {
    const upkeep = upkeeps.get(key) ?? new Upkeep(key, context, { verifies: "spread", prunes: true });
    upkeeps.set(key, upkeep);
    await upkeep.run(common);
    if (upkeep.isEmpty && upkeep.failures.length === 0) {
      upkeeps.delete(key);
      throw new PackvaultError("not-found", "there is no archive");
    }
    // Throwing this makes `eachArchive` try again with all of the memory and the disk.
    const outgrown = upkeep.failures.find(({ error }) => hasCode(error, "too-large", "disk-full"));
    if (outgrown) throw outgrown.error;
    onOutcome?.(upkeep.outcome);
  };
  const { limits, maxScratchBytes } = settings;
  const listed = new Map<string, ListedArchive>();
  const onListed = (archive: ListedArchive): unknown => listed.set(store.at(archive.key).location, archive);
  const { skipped, failed } = await eachArchive(
    undefined,
    { limits, maxScratchBytes, ...given, alsoKeys: await copiedKeys(context), rank, onListed },
    visit,
  ).finally(() => sendUnsentNotices(context));

  const outcomes = new Map(
    skipped.map(({ location }) => [location, unreached(location, listed.get(location)!, settings)]),
  );
  for (const { outcome } of upkeeps.values()) outcomes.set(outcome.location, outcome);
  // A step's failure is in its archive's outcome. Any other error would be left out, and pass for success.
  const unnoted = failed.find(({ location }) => !outcomes.get(location)?.errors.length);
  if (unnoted) throw new PackvaultError(unnoted.error.code, unnoted.error.message);
  const archives = [...outcomes.values()].sort((a, b) => (a.location < b.location ? -1 : 1));
  const counts = {
    ...countsOf(archives),
    partial: archives.filter(({ status }) => status === "partial").length,
  };
  return {
    status: counts.damaged + counts.failed > 0 ? "failed" : counts.partial > 0 ? "partial" : "ok",
    counts,
    archives,
    alerts: [...upkeeps.values()].flatMap(({ alerts }) => alerts),
  };
}

/** The longest wait goes first, so that repeated runs with a time limit reach every archive. */
function rank({ status }: ListedArchive): number {
  const { startedAt, endedAt } = upkeepRecordOf(status);
  return Math.max(pastMs(startedAt), pastMs(endedAt));
}

/** Returns the outcome of an archive whose turn did not come. Damage that is known still counts. */
function unreached(
  location: string,
  { key, repository, status }: ListedArchive,
  settings: Settings,
): UpkeepOutcome {
  const damaged = status?.lastVerification?.ok === false;
  const copy = replicaRecordOf(status, settings);
  return {
    repository,
    location,
    status: damaged || copy?.isDamaged ? "damaged" : "partial",
    damaged,
    expired: [],
    sweptBytes: 0,
    ...(copy && { replica: untouchedCopy(copy.location, key, copy.isDamaged) }),
    errors: [],
  };
}
