/**
 * Decides, for one run, which repository the source is and which archive it belongs in. A name is only an address:
 * where the forge gives an id, the id decides.
 */
import type { Profile } from "../../archive/log/format.ts";
import { addsNothing, isSameName, isSameRepository } from "../../archive/log/profile.ts";
import type { State } from "../../archive/log/state.ts";
import { OtherArchive, type RunOptions } from "../../archive/open/options.ts";
import { sharesTip } from "../../archive/open/remote.ts";
import { hasCode } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { isBranchOrTag } from "../../git/ref-name.ts";
import type { Listing } from "../../remote/remote.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import type { Job } from "../messages/job.ts";
import { archiveOf, type LoadedArchive, freeKey, giveName } from "./archives.ts";
import { writeIndex } from "./id-index.ts";
import { type Answer, lookUp } from "./look-up.ts";
import { followMissing } from "./missing.ts";

/** The archive that a run has open. */
interface Open {
  key: string;
  state: State;
}

/** What a job knows of its repository. */
type JobFacts = Pick<Job, "sighting"> & Pick<RunOptions, "pushes">;

/** Returns the `identify` option for one run. */
export function identifierOf(
  target: Target,
  settings: Settings,
  store: Store,
  job: JobFacts = {},
): RunOptions["identify"] {
  const identifier = new Identifier(target, settings, store, job);
  return ({ key, state }, listing) => identifier.identify({ key, state }, listing);
}

class Identifier {
  /** The forge is asked at most once in a run. */
  private answer: Promise<Answer> | undefined;

  constructor(
    private readonly target: Target,
    private readonly settings: Settings,
    private readonly store: Store,
    private readonly job: JobFacts,
  ) {}

  async identify(open: Open, listing: Listing): Promise<Profile | undefined> {
    const found = await this.choose(open, listing);
    if (!found) return undefined;
    const { profile, archive } = found;
    const recorded = open.state.profile;
    if (isMove(open, profile, archive) || recorded?.id === undefined) await this.claim(profile, archive.key);
    if (archive.key !== open.key) throw new OtherArchive(archive.key);
    if (recorded && !isSameName(recorded.url, profile.url))
      this.notice(`renamed from ${recorded.url} to ${profile.url}`);
    return profile;
  }

  /**
   * Returns the source's profile and its archive. The job's sighting may be hours old, so the forge is asked again
   * before anything is done that the sighting alone would cause.
   */
  private async choose(
    open: Open,
    listing: Listing,
  ): Promise<{ profile: Profile; archive: LoadedArchive } | undefined> {
    const { sighting } = this.job;
    const recorded = open.state.profile;
    const sighted = sighting && {
      profile: sighting.profile,
      archive: await this.archiveFor(sighting.profile, open, listing),
    };
    if (sighted && !isMove(open, sighted.profile, sighted.archive)) {
      if (recorded?.id === undefined) return sighted;
      if (addsNothing(recorded, sighted.profile) && this.isExpected(open.state, listing)) return sighted;
    }

    const forge = sighting?.profile.forge ?? recorded?.forge;
    const answer = await (this.answer ??= lookUp(
      this.target,
      this.settings,
      { forge },
      listing.mayBeForge === true,
    ));
    if (typeof answer === "object")
      return { profile: answer, archive: await this.archiveFor(answer, open, listing) };
    return sighted && this.isCredible(open, sighted.archive, listing) ? sighted : undefined;
  }

  private async archiveFor(profile: Profile, open: Open, listing: Listing): Promise<LoadedArchive> {
    const here = { ...open, profile: open.state.profile };
    if (isSameRepository(here.profile, profile)) return here;
    const found = await archiveOf(this.store, profile, open.key);
    if (found) return found;
    const isAnother = here.profile?.id !== undefined || predates(open.state, profile, listing);
    return isAnother ? { key: await freeKey(this.store, profile) } : here;
  }

  /** Whether the listing holds nothing but what the archive has, and what the job's pushes brought. */
  private isExpected({ refs }: State, listing: Listing): boolean {
    const pushed = (this.job.pushes ?? []).map((push) => push.new);
    const known = new Set([...Array.from(refs.values(), ({ id }) => id), ...pushed]);
    if (listing.refs.size === 0) return refs.size === 0;
    return [...listing.refs].every(([ref, { id }]) => known.has(id) || !isBranchOrTag(ref));
  }

  /** Whether to act on a sighting that the forge has not confirmed. `chosen` is the archive that it leads to. */
  private isCredible(open: Open, chosen: LoadedArchive, listing: Listing): boolean {
    const { profile, atMs, isDelivered } = this.job.sighting!;
    const isNewer = (time = ""): boolean => atMs < Date.parse(time) && Date.parse(time) <= Date.now();
    const isHere = ({ url }: Profile): boolean => isSameName(url, profile.url);
    // It is out of date if its repository has been seen since, or has gone from this name, or another has the name.
    const [own, holder] = [chosen.profile, open.state.profile];
    if (own && isNewer(own.time) && (!own.gone || isHere(own))) return false;
    if (holder && isNewer(holder.time) && !holder.gone && isHere(holder)) return false;
    if (!isDelivered || chosen.key === open.key) return true;
    // A delivery must not be able to mix two repositories or to split one, so their refs have to agree with it.
    const olds = new Set(this.job.pushes?.map(({ old }) => old));
    const continues = (state: State): boolean =>
      sharesTip(state, listing) || [...state.refs.values()].some(({ id }) => olds.has(id));
    return chosen.state ? continues(chosen.state) : !continues(open.state);
  }

  /** Makes the id and the names lead to the archive, and records what became of any that had one of the names. */
  private async claim(profile: Profile, key: string): Promise<void> {
    const { store, settings, target } = this;
    await writeIndex(store, profile, key, target.options.report);
    const urls = isSameName(profile.url, target.repository.url)
      ? [profile.url]
      : [profile.url, target.repository.url];
    for (const url of urls) {
      const former = await giveName(store, url, key);
      if (!former) continue;
      this.notice(`its name was that of the repository in ${store.at(former).location}, which is kept`);
      // The new repository's backup must not wait for a repair of the old one's archive.
      await followMissing(former, { replacedAt: url }, settings, { ...target.options, store }).catch(
        (error: unknown) => {
          if (!hasCode(error, "damaged", "not-found")) throw error;
        },
      );
    }
  }

  private notice(message: string): void {
    this.target.options.report?.({ kind: "notice", message: printable(message) });
  }
}

/** Whether the repository is in another archive than the open one, has a new name, or is back after it had gone. */
function isMove({ key, state }: Open, profile: Profile, archive: LoadedArchive): boolean {
  const recorded = state.profile;
  return (
    archive.key !== key || Boolean(recorded && (recorded.gone || !isSameName(recorded.url, profile.url)))
  );
}

/** Whether an archive without an id is of an earlier repository: it is older than this one, and has other refs. */
function predates(state: State, { createdAt = "" }: Profile, listing: Listing): boolean {
  if (!state.snapshot || state.refs.size === 0 || sharesTip(state, listing)) return false;
  return state.profile?.gone === true || Date.parse(createdAt) > Date.parse(state.snapshot.time);
}
