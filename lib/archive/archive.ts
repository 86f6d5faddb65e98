/**
 * The `archive` operation: brings one repository's archive up to date with its source. To follow a push, read `run`,
 * and then update-refs.ts.
 */
import { hasCode, toPackvaultError } from "../base/errors.ts";
import { allFinished } from "../base/parallel.ts";
import { parseRepository, type Repository } from "../remote/repository.ts";
import { resultOf } from "./fetch/result.ts";
import { Stalls } from "./fetch/stalls.ts";
import { updateLfs } from "./lfs/update.ts";
import { ignoreDamage } from "./log/document.ts";
import { archiveKey } from "./log/location.ts";
import { entryInStatus } from "./log/log-end.ts";
import { rollForward } from "./log/log.ts";
import { findArchive } from "./log/names.ts";
import { hasKeptName } from "./log/profile.ts";
import type { State } from "./log/state.ts";
import { failure, StatusFile } from "./log/status-file.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import { type ArchiveOptions, OtherArchive, type RunOptions } from "./open/options.ts";
import { connect } from "./open/remote.ts";
import type { ArchiveResult, LfsGap } from "./open/results.ts";
import { RunCounters } from "./open/run-counters.ts";
import { damageSeen, saveStatus } from "./open/status.ts";
import type { ArchivedObjects } from "./packs/archived-objects.ts";
import { assertPacksPresent } from "./packs/live-packs.ts";
import { describeUpdates } from "./snapshots/describe-updates.ts";
import { unarchivedSubmodules } from "./snapshots/submodules.ts";
import { RefUpdater } from "./update-refs.ts";

/** How many times a run may find that its source belongs in another archive. */
const maxMoves = 3;

/** Brings a repository's archive up to date with its source. */
export async function archive(
  repository: string | Repository,
  options: ArchiveOptions,
): Promise<ArchiveResult> {
  return (await runArchive(repository, options)).result;
}

/**
 * Does the work of `archive`, and also returns the archive's key and how many branches and tags the run selected,
 * which alerts need. `isCompactionDue` is true if a brief run has left a compaction for a run with `compacts`.
 * @internal
 */
export async function runArchive(
  repository: string | Repository,
  options: RunOptions,
): Promise<{ result: ArchiveResult; key: string; branchesAndTags: number; isCompactionDue: boolean }> {
  const source = typeof repository === "string" ? parseRepository(repository) : repository;
  for (let key = options?.key, moves = 0; ; moves++) {
    try {
      return await withOpenArchive({ key: key ?? archiveKey(source) }, options, async (archive) => {
        const archiver = new Archiver(archive, source, { ...options, key });
        const result = await (options.dryRun ? archiver.preview() : archiver.run());
        const { refs, isCompactionDue } = archiver;
        return { result, key: archive.key, branchesAndTags: refs.branchesAndTags, isCompactionDue };
      });
    } catch (error) {
      if (!(error instanceof OtherArchive) || moves === maxMoves) throw error;
      key = error.key;
    }
  }
}

/** One run. */
class Archiver {
  private readonly status: StatusFile;
  private readonly counters = new RunCounters();
  private readonly stalls: Stalls;
  /** The state that was published when the run began. */
  private publishedAtStart: State | undefined;
  private hasCheckedPacks = false;
  readonly refs: RefUpdater;
  isCompactionDue = false;

  constructor(
    private readonly archive: OpenArchive,
    private readonly repository: Repository,
    private readonly options: RunOptions,
  ) {
    this.status = new StatusFile(archive.store);
    this.stalls = new Stalls(archive, this.status, this.counters, options.isBrief);
    const { status, stalls, counters } = this;
    this.refs = new RefUpdater({ archive, repository, options, status, stalls, counters });
  }

  /** Archives the refs and then the LFS objects, and records the outcome in `status.json`. */
  async run(): Promise<ArchiveResult> {
    const { archive, repository, options, stalls, counters, refs } = this;
    let lfsGaps: LfsGap[] = [];
    let isWhole = false;
    try {
      await this.load();
      try {
        if (await refs.update()) {
          // Publish before the LFS download, which can be long and may be killed.
          await this.publish(await stalls.markIfSlow(() => this.compact()));
          if (options.lfs !== false) lfsGaps = await stalls.markIfSlow(() => this.updateLfs());
          isWhole = true;
        }
      } catch (error) {
        // Reaching the deadline is no failure: the next run continues from what this one has committed.
        if (!archive.budget.isTimeUp(error)) throw error;
      }
      // Publish the LFS entries, or whatever was committed before the deadline.
      await this.publish();
      if (refs.failure) throw refs.failure;
      if (!isWhole) await stalls.assertWorthResuming();
      await this.recordSuccess(isWhole, refs.matchedAt);

      const { committed, compared = archive.state } = refs;
      const hasSnapshots = committed.snapshots.length > 0;
      return {
        status: !isWhole
          ? "partial"
          : hasSnapshots || counters.received.lfsObjects > 0
            ? "archived"
            : "unchanged",
        ...resultOf(archive, repository, { compared, counters, committed, lfsGaps }),
        unarchivedSubmodules: hasSnapshots ? await unarchivedSubmodules(archive) : [],
      };
    } catch (error) {
      // If recording fails too, the first error is still the one to report.
      if (!(error instanceof OtherArchive)) await this.recordFailure(error).catch(() => undefined);
      throw error;
    }
  }

  /** For a dry run: lists the source, and returns what a run would change. */
  async preview(): Promise<ArchiveResult> {
    const { archive, repository, options, counters } = this;
    const base = await this.loadByName();
    const remote = await connect(archive, repository, options);
    const plan = await this.refs.plan(base, remote).finally(() => remote.close());
    return {
      status: plan.isCurrent ? "unchanged" : "archived",
      ...resultOf(archive, repository, { compared: base, counters }),
      dryRun: true,
      changes: describeUpdates(Object.fromEntries(plan.updates), "updated"),
    };
  }

  /** The repository's URL, which after a rename need not be the one that is fetched. */
  private get name(): string {
    const { identity } = this.archive;
    return identity.profile ? identity.repository : this.repository.url;
  }

  /** Loads the archive's state. Fails if `status.json` knows of a log entry that is gone. */
  private async load(): Promise<void> {
    const { archive } = this;
    const [, status] = await allFinished([this.loadByName(), this.status.read()]);
    this.publishedAtStart = archive.published;
    await archive.assertReaches(entryInStatus(status));
  }

  /** Loads the archive at the source's own prefix, and throws `OtherArchive` if the name stands for another. */
  private async loadByName(): Promise<State> {
    const { archive, repository, options } = this;
    const followName = async (): Promise<void> => {
      // Past a damaged name file, the forge's id still leads to the archive, and the file is then written again.
      const key = options.key ?? (await findArchive(options.store, repository).catch(ignoreDamage));
      if (key && key !== archive.key) throw new OtherArchive(key);
    };
    const state = await archive.load().catch(async (error: unknown) => {
      if (hasCode(error, "damaged")) await followName();
      throw error;
    });
    if (state.entry === 0 || !hasKeptName(state.profile, archive.key)) await followName();
    return state;
  }

  /** Merges small packs, if the run has added one and enough have gathered. Returns the packs, if they may have changed. */
  private async compact(): Promise<ArchivedObjects | undefined> {
    const { archive, options } = this;
    let archived = this.refs.takeGrownPacks();
    if (!archived && !options.compacts) return undefined;
    archived ??= new (await import("./packs/archived-objects.ts")).ArchivedObjects(archive);
    const { compactAfterFetch } = await import("./compact.ts");
    this.isCompactionDue = await compactAfterFetch(archive, archived, options);
    return archived;
  }

  /**
   * Writes the derived files and the manifest, after checking that every live pack is in the store. If a pack is
   * missing, the new entries stay unpublished, so that every later run checks again. The index cache is written for
   * `changedPacks` meanwhile.
   */
  private async publish(changedPacks?: ArchivedObjects): Promise<void> {
    const [, , plan] = await allFinished([
      changedPacks && this.saveIndexCache(changedPacks),
      this.checkPacks(),
      this.archive.planPublication(),
    ]);
    await this.archive.publish(plan);
  }

  private async checkPacks(): Promise<void> {
    const { archive } = this;
    if (this.hasCheckedPacks || archive.state === this.publishedAtStart) return;
    await archive.retrying(() => assertPacksPresent(archive));
    this.hasCheckedPacks = true;
  }

  /** The snapshot is safe without the cache, so a failure is only a warning, unless it shows damage. */
  private async saveIndexCache(archived: ArchivedObjects): Promise<void> {
    const { archive } = this;
    const { state } = archive;
    try {
      await archived.saveIndexCache();
    } catch (error) {
      if (archive.options.signal?.aborted) throw error;
      if (!hasCode(error, "damaged"))
        archive.warn(`The index cache was not written: ${toPackvaultError(error).message}`);
      // A pack that is gone is no damage if another run has replaced it since.
      else if ((await rollForward(archive.store, state)) === state) throw error;
    }
  }

  private updateLfs(): Promise<LfsGap[]> {
    const { archive, repository, options, status, counters } = this;
    return archive.retrying(() => updateLfs(archive, repository, options, status, counters));
  }

  /** Updates `status.json`. `matchedAt` is when the source was listed, if the archive now matches that listing. */
  private async recordSuccess(isWhole: boolean, matchedAt: Date | undefined): Promise<void> {
    const { archive } = this;
    if ((await this.status.read()).lastVerification?.ok === false) {
      archive.warn("The last verification found damage in this archive. Run packvault repair");
    }
    await saveStatus(archive, this.status, (status) => ({
      repository: this.name,
      lastAttemptAt: archive.now().toISOString(),
      lastMatchAt: matchedAt?.toISOString() ?? status.lastMatchAt,
      lastError: undefined,
      fetching: isWhole ? undefined : this.stalls.afterDeadline(status),
    }));
  }

  /** Notes the error in `status.json`, and publishes what the run committed before it, unless it met damage. */
  private async recordFailure(error: unknown): Promise<void> {
    const { archive, options, stalls } = this;
    const typed = toPackvaultError(error);
    const isDamaged = typed.code === "damaged";
    // Write nothing where there is no archive yet, so that a mistyped URL leaves no files behind.
    const mayBeMistyped = archive.state.entry === 0 && !isDamaged && !options.expected;
    if (mayBeMistyped && !(await this.status.read()).repository) return;
    await saveStatus(archive, this.status, (status) => ({
      repository: this.name,
      ...(!options.signal?.aborted && failure(typed, archive.now())),
      ...(isDamaged && damageSeen(archive, status)),
      fetching:
        options.isBrief || (typed.code === "no-progress" && stalls.count > 0)
          ? stalls.afterDeadline(status)
          : undefined,
    }));
    if (!isDamaged) await this.publish();
  }
}
