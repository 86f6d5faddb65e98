/**
 * The part of a run that archives the refs: lists the source, fetches what the archive lacks, and commits a snapshot
 * for each push and one for the listing. To follow a push, read `update` and then `takeSnapshots`.
 */
import { hasCode, type PackvaultError } from "../base/errors.ts";
import { allFinished } from "../base/parallel.ts";
import type { Remote } from "../remote/remote.ts";
import type { FetchContext } from "./fetch/context.ts";
import {
  countBranchesAndTags,
  type FetchPlan,
  movesArchivedRef,
  planFetch,
  selectedRefs,
  warningsOf,
} from "./fetch/plan.ts";
import type { PushedIds } from "./fetch/pushes/fetch-pushed.ts";
import { PendingPushes } from "./fetch/pushes/pending.ts";
import { parseRequest, type RefRequest } from "./fetch/request.ts";
import { CommittedSnapshots } from "./fetch/result.ts";
import type { Change } from "./log/format.ts";
import { isSameProfile } from "./log/profile.ts";
import { abandonment, type State } from "./log/state.ts";
import { connect, identifySource } from "./open/remote.ts";
import type { ArchivedObjects } from "./packs/archived-objects.ts";

/** How many times a run lists the source again, when refs keep going between the listing and the fetch. */
const maxGoneRefs = 3;

/** `more` means that pushed ids are waiting for a fetch of their own, and `unfinished` that a brief run gave up. */
type Outcome = "done" | "more" | "unfinished";

/** What one run does to the refs. Its fields hold what was achieved, also when the deadline ends `update`. */
export class RefUpdater {
  readonly committed = new CommittedSnapshots();
  /** How many of the source's branches and tags were selected from the latest listing. */
  branchesAndTags = 0;
  /** The state that the latest listing was compared with. */
  compared: State | undefined;
  /** When the source was listed, once the archive matches that listing. */
  matchedAt: Date | undefined;

  private readonly request: RefRequest;
  private readonly pending: PendingPushes;
  private pushedIds: PushedIds | undefined;
  private refusal: PackvaultError | undefined;
  private grownPacks: ArchivedObjects | undefined;

  constructor(private readonly run: Omit<FetchContext, "remote" | "listing" | "archived">) {
    this.request = parseRequest(run.options);
    this.pending = new PendingPushes(run.archive, run.options);
  }

  /**
   * The error to throw once all else is done: for a ref that a refspec without `+` refused, or for a pushed id that
   * could not be fetched this time. The other refs and pushes are committed all the same.
   */
  get failure(): PackvaultError | undefined {
    return this.pushedIds?.failure ?? this.refusal;
  }

  /**
   * Takes snapshots, and starts again if another run commits first or a listed ref is gone by the time it is fetched.
   * Each attempt reads the state before it lists the source, so that an older listing cannot replace a newer one.
   * Returns false if the run is brief and the work is not.
   */
  async update(): Promise<boolean> {
    const { archive, repository, options } = this.run;
    const remote = await connect(archive, repository, options);
    let [goneRefs, races] = [0, 0];
    try {
      for (;;) {
        try {
          const outcome = await this.takeSnapshots(archive.state, remote);
          await this.commitProfile();
          if (outcome !== "more") return outcome === "done";
        } catch (error) {
          // The server refuses a want whose ref has gone since the listing.
          if (hasCode(error, "want-refused") && goneRefs++ < maxGoneRefs) races = 0;
          else await archive.recoverFromRace(error, races++);
        }
      }
    } finally {
      await remote.close();
    }
  }

  /** Lists the source's refs, and compares them with `base`. */
  async plan(base: State, remote: Remote): Promise<FetchPlan> {
    const { archive, repository, options } = this.run;
    const listing = await remote.list(this.request.prefixes, base.refs);
    identifySource(archive, repository, listing, await options.identify?.(archive, listing));
    this.compared = base;
    const plan = planFetch(base, listing, this.request);
    for (const warning of warningsOf(plan)) archive.warn(warning);
    this.branchesAndTags = countBranchesAndTags(plan);
    options.onSelected?.(selectedRefs(plan));
    return plan;
  }

  /**
   * Hands over the archive's packs, if the run added any. They have their indexes in memory, which saves a compaction
   * reading them. This object then lets go of that memory, which the LFS download may need.
   */
  takeGrownPacks(): ArchivedObjects | undefined {
    const { grownPacks } = this;
    this.grownPacks = undefined;
    return grownPacks;
  }

  /** Lists the source, fetches what the archive lacks, and commits the snapshots that `loaded` does not have. */
  private async takeSnapshots(loaded: State, remote: Remote): Promise<Outcome> {
    const { archive } = this.run;
    const listedAt = archive.now();
    const plan = await this.plan(loaded, remote);
    const pushes = await this.pending.of(plan);
    if (!plan.hasWork && pushes.length === 0) {
      [this.matchedAt, this.refusal] = [listedAt, undefined];
      return "done";
    }

    // The code that handles packs loads only now, so that a run with nothing to do starts quickly.
    const { ArchivedObjects, PushedIds, PushSnapshots, snapshotOf } = await import("./fetch/pushes/index.ts");
    const archived = new ArchivedObjects(archive);
    const context = { ...this.run, remote, listing: plan.listing, archived };
    const pushedIds = (this.pushedIds ??= new PushedIds());
    if (movesArchivedRef(plan)) await allFinished([archived.preload(), archive.store.prepareToWrite?.()]);
    const fetched = await pushedIds.fetch(context, plan, pushes);
    if (!fetched) return "unfinished";

    const { base, pack } = fetched;
    try {
      const listed = await snapshotOf(context, plan, fetched);
      const changes =
        pushes.length > 0 || base.interim
          ? await new PushSnapshots(context, plan, fetched, listed, pushes).changes(pushedIds.unserved)
          : [listed.change].filter(() => listed.isNew);
      const [first, ...rest] = changes;
      if (first) {
        const [stored] = await allFinished([pack?.store(), archive.assertNumberUnused(base)]);
        const after = await this.commit(base, [{ ...first, ...stored }, ...rest]);
        this.committed.addListing(listed.change, after);
      } else if (base.progress) {
        // The source is back where the archive is, so the steps taken so far are not needed.
        await archive.commit(base, { kind: "step", ...abandonment(base) });
      }
      pushedIds.settle();
      if (archive.state.packs.some((live) => !loaded.packs.includes(live))) this.grownPacks = archived;
      [this.matchedAt, this.refusal] = [listedAt, listed.refusal];
      return pushedIds.hasWaiting ? "more" : "done";
    } finally {
      await pack?.close();
    }
  }

  /** Records a change of the profile that no other entry of this run has taken along. */
  private async commitProfile(): Promise<void> {
    const { archive } = this.run;
    const { state, identity } = archive;
    if (state.entry > 0 && !isSameProfile(state.profile, identity.profile))
      await archive.commit(state, { kind: "profile" });
  }

  /** Commits snapshots one after another. The latest snapshot changes only with the last, which is of the listing. */
  private async commit(base: State, changes: Change[]): Promise<State> {
    const { archive } = this.run;
    let state = base;
    for (const change of changes) {
      if (change.interim && state !== base) archive.budget.require();
      const after = await archive.commit(state, change); // The commit point.
      this.committed.add(change, state, after);
      state = after;
    }
    return state;
  }
}
