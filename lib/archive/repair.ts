/**
 * The `repair` operation. It verifies an archive in full, replaces what is damaged from the store or the source, and
 * records as lost whatever it cannot replace.
 */
import { hasCode, messageOf, PackvaultError } from "../base/errors.ts";
import { count } from "../base/text.ts";
import { parseRepository, type Repository } from "../remote/repository.ts";
import { latestSnapshotNumber, snapshotNumberOf } from "./log/copied.ts";
import type { Change, LfsRecord } from "./log/format.ts";
import type { Guess } from "./log/lenient-load.ts";
import { type ArchiveName, isGivenByKey, isMetadataName } from "./log/location.ts";
import { isInDoubt, lostSnapshotsOf } from "./log/state.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { RepairOptions } from "./open/options.ts";
import { commitRebasing } from "./open/rebase.ts";
import { connect } from "./open/remote.ts";
import type { Problem, RepairResult } from "./open/results.ts";
import { saveStatus } from "./open/status.ts";
import { deleteUnfinishedFiles } from "./packs/pack-graph.ts";
import { hideFromGit, repairIndexes } from "./repair/indexes.ts";
import { repairLfs } from "./repair/lfs.ts";
import { isSameLoss, markLost, recomputeLosses } from "./repair/losses.ts";
import { recoverUnaccounted, type Recovery } from "./repair/lost-found.ts";
import { salvageMetadata } from "./repair/metadata.ts";
import { quarantineRefFiles } from "./repair/quarantine.ts";
import { Rebuild } from "./repair/rebuild.ts";
import { Refetch } from "./repair/refetch.ts";
import { readAllPacks } from "./repair/salvage.ts";
import { findBrokenSnapshots } from "./verify/broken-snapshots.ts";
import { Verification } from "./verify/verification.ts";

/** Verifies an archive in full, and repairs what it can from the store and from the source. */
export function repair(name: ArchiveName, options: RepairOptions): Promise<RepairResult> {
  return withOpenArchive(name, options, (archive) =>
    archive.retrying(() => new Repair(archive, name, options).run()),
  );
}

/** What a repair does to the live packs. */
interface PackRepair {
  /** Absent if the packs stay as they are. */
  rebuild?: Rebuild;
  /** The names of the damaged packs, live or not. */
  damagedPacks: string[];
}

/** One attempt at a repair. It carries on past pushes, but starts again after a prune or another repair. */
class Repair {
  private readonly verification: Verification;
  /** What has been done, in sentences for the user. */
  private readonly actions: string[] = [];
  /** What could not be repaired. */
  private readonly problems: Problem[] = [];

  constructor(
    private readonly archive: OpenArchive,
    private readonly name: ArchiveName,
    private readonly options: RepairOptions,
  ) {
    this.verification = new Verification(archive);
  }

  async run(): Promise<RepairResult> {
    const { archive, actions, problems } = this;
    const guess = await archive.loadLeniently();
    archive.identifyAs({
      repository: archive.state.repository || (this.named?.url ?? ""),
      objectFormat: archive.format,
    });
    const lostBefore = new Set(lostSnapshotsOf(archive.state));
    const isRepaired = archive.state.entry === 0 || (await this.repairDamage(guess));
    await deleteUnfinishedFiles(archive).catch((error: unknown) => archive.warn(messageOf(error)));
    if (isRepaired) {
      const salvaged = await archive.retrying(() => salvageMetadata(archive));
      this.addToResult(salvaged);
      // Leave unaccounted packs alone if they may belong to a snapshot in doubt, or if the snapshot that recovers them
      // would end a fetch in steps.
      const recovery = await archive.retrying(async (state): Promise<Recovery> =>
        isInDoubt(state) || state.progress ? { actions: [], problems: [] } : recoverUnaccounted(archive),
      );
      this.addToResult(recovery);
      await this.publishAndRepairLfs({ ...salvaged.lfs, ...recovery.lfs });
    }

    const lostSnapshots = lostSnapshotsOf(archive.state);
    const faults = problems.length + lostSnapshots.filter((number) => !lostBefore.has(number)).length;
    const { entry } = archive.state;
    await saveStatus(archive, undefined, () => ({
      lastVerification: {
        at: archive.now().toISOString(),
        ok: faults === 0,
        quick: false,
        entry,
        problems: faults,
      },
      verifying: undefined,
    }));
    const status =
      problems.length + lostSnapshots.length > 0 ? "damaged" : actions.length > 0 ? "repaired" : "ok";
    return { ...archive.located, status, actions, problems, lostSnapshots: this.numbersOf(lostSnapshots) };
  }

  /** The repository. Undefined if the archive was named by its key, and has lost every record of its URL. */
  private get named(): Repository | undefined {
    const { name, archive } = this;
    if (typeof name === "string") return parseRepository(name);
    if (isMetadataName(name)) return name.metadataOf;
    if (!isGivenByKey(name)) return name;
    return archive.state.repository ? parseRepository(archive.state.repository) : undefined;
  }

  /** Where lost objects may be fetched. The repository's remote has none of a metadata archive's. */
  private get source(): Repository | undefined {
    return this.archive.isMetadata ? undefined : this.named;
  }

  /**
   * Repairs the log, the packs, the derived files and the LFS objects, in that order. Returns false, and commits
   * nothing, if it needs objects from a source that cannot be reached just now.
   */
  private async repairDamage(guess: Guess | undefined): Promise<boolean> {
    const { archive, verification, actions } = this;
    await verification.verifyDerivedFiles();
    await verification.verifyLog();
    const logged = verification.stateFromLog ?? archive.state;
    archive.correct(logged);
    const retried = await recomputeLosses(archive, verification.lostEntries);
    const rebuilt = archive.rebuilt.size > 0 ? Object.fromEntries(archive.rebuilt) : undefined;
    if (guess?.refsFrom === "packed-refs")
      actions.push(`Read snapshot ${latestSnapshotNumber(archive.state)} back from packed-refs.`);
    actions.push(...(await repairIndexes(archive)));
    await verification.verifyContents();
    await verification.verifyTips();

    const isDamaged = verification.hasProblem("pack", "connectivity") || guess !== undefined;
    // A log that cannot be followed blocks other commands, so its repair must not wait for the source.
    const packRepair =
      isDamaged || retried.length > 0
        ? await this.repairPacks(retried, { isDamaged, mayWait: !guess })
        : { damagedPacks: [] };
    if (!packRepair) {
      this.problems.push(...verification.problems);
      return false;
    }
    const { rebuild, damagedPacks }: PackRepair = packRepair;
    if (guess && !guess.refsFrom) actions.push(...(await quarantineRefFiles(archive)));
    const hasWork = verification.badLfs.length + verification.unrecordedLfs.length > 0 || rebuild || rebuilt;
    let lfs: Change["lfs"];
    if (hasWork || !isSameLoss(logged, archive.state)) {
      // Other runs build on what the log says, so a repair that corrects more than its losses cannot follow them.
      const mayRebase = !guess && !verification.stateFromLog && logged.snapshot === archive.state.snapshot;
      lfs = await this.commit(rebuild, rebuilt, mayRebase);
      actions.push(...describeLogRepair(verification, logged.lost.entries));
    } else {
      archive.correct(logged);
    }
    if (rebuild) await hideFromGit(archive, damagedPacks);
    archive.forgetPublished();
    await this.publishAndRepairLfs(lfs);
    for (const { kind, key } of verification.problems)
      if (kind === "derived") actions.push(`Rebuilt ${key}.`);
    return true;
  }

  /** Commits the repair's entry on the open archive's state, whose losses are corrected. Returns its LFS records. */
  private async commit(
    rebuild: Rebuild | undefined,
    rebuilt: Change["rebuilt"],
    mayRebase: boolean,
  ): Promise<Change["lfs"]> {
    const { archive, verification, actions } = this;
    const lost = { guesses: [], ...archive.state.lost };
    const pointers = [...verification.badLfs, ...verification.unrecordedLfs];
    const missing = pointers.map(({ oid, size }): [string, LfsRecord] => [oid, { state: "missing", size }]);
    let change: Change = { kind: "repair" };
    await commitRebasing(archive, async (newer) => {
      if (newer.length > 0 && !mayRebase) return "outdated";
      const ofPacks = await rebuild?.changeAfter(newer).catch((error: unknown) => {
        // A newer snapshot may need lost objects that were not asked for.
        if (newer.length > 0 && hasCode(error, "damaged")) return "outdated" as const;
        throw error;
      });
      if (ofPacks === "outdated") return ofPacks;
      const lfs = { ...Object.fromEntries(missing), ...ofPacks?.lfs };
      return (change = { kind: "repair", ...ofPacks, lfs, rebuilt, lost });
    });
    const { added = [], retired = [] } = change.packs ?? {};
    if (retired.length > 0) actions.push(`Replaced ${count(retired.length, "pack")} with ${added.length}.`);
    actions.push(...(rebuild?.actions ?? []));
    return change.lfs;
  }

  /**
   * Gathers objects from every stored pack and from the source, and marks the snapshots that still lack some as
   * lost. `retried` are lost snapshots whose objects may have returned. With `mayWait`, it returns
   * undefined if packs are damaged and the source has failed in a way that may be temporary.
   */
  private async repairPacks(
    retried: number[],
    { isDamaged, mayWait }: { isDamaged: boolean; mayWait: boolean },
  ): Promise<PackRepair | undefined> {
    const { archive, source, actions } = this;
    const { graph, damagedPacks } = await readAllPacks(archive);
    markLost(archive, retried, false);
    const before = await findBrokenSnapshots(archive, graph.objects);
    const refetch = new Refetch(archive, graph, before);
    let { broken } = before;
    try {
      if (before.missing.size > 0 && !archive.isMetadata) {
        if (!source)
          throw new PackvaultError("not-found", "its URL is lost. Give the URL in place of the location");
        const remote = await connect(archive, source, this.options);
        ({ broken } = await refetch.run(remote).finally(() => remote.close()));
      }
    } catch (error) {
      if (!hasCode(error, "not-found", "auth", "network", "rate-limited", "server", "protocol")) throw error;
      archive.warn(`The source could not supply what is missing: ${error.message}`);
      if (error.code !== "not-found" && isDamaged && mayWait) return void markLost(archive, broken, true);
    }
    markLost(archive, broken, true);
    const regained = retried.filter((number) => !broken.includes(number));
    if (!isDamaged && regained.length === 0) return { damagedPacks };
    if (broken.length < before.broken.length) actions.push("Fetched missing objects from the source.");
    if (regained.length > 0)
      actions.push(`Regained ${count(regained.length, "snapshot")}: ${this.numbersOf(regained).join(", ")}.`);
    return { rebuild: await Rebuild.start(archive, graph, retried), damagedPacks };
  }

  /** Publishes what was committed, brings back the missing LFS objects among `lfs`, and publishes again. */
  private async publishAndRepairLfs(lfs: Change["lfs"]): Promise<void> {
    const { archive } = this;
    await archive.publish();
    this.addToResult(await archive.retrying(() => repairLfs(archive, this.source, this.options, lfs)));
    await archive.publish();
  }

  private numbersOf(entries: readonly number[]): number[] {
    return entries.map((entry) => snapshotNumberOf(this.archive.state, entry));
  }

  private addToResult({ actions, problems }: Pick<RepairResult, "actions" | "problems">): void {
    for (const action of actions) this.actions.push(action);
    for (const problem of problems) this.problems.push(problem);
  }
}

/** Says what a committed repair did for the log. `lostBefore` are the entries that had been recorded as lost. */
function describeLogRepair(
  { newlyLostEntries, lostEntries }: Verification,
  lostBefore: readonly number[],
): string[] {
  const actions: string[] = [];
  if (newlyLostEntries.length > 0) {
    const entries = count(newlyLostEntries.length, "damaged entry", "damaged entries");
    actions.push(`Wrote a checkpoint, so that nothing rests on ${entries}.`);
  }
  const returned = lostBefore.filter((number) => !lostEntries.has(number)).length;
  if (returned > 0) actions.push(`Took ${count(returned, "log entry", "log entries")} back into use.`);
  return actions;
}
