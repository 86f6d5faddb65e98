/** Restores one repository to a remote: decides what may be done to it, and pushes it, its wiki and its issues. */
import { ignoreDamage } from "../../archive/log/document.ts";
import type { Profile } from "../../archive/log/format.ts";
import { archiveKey, hostFolderOf, metadataKeyOf } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { isSameRepository } from "../../archive/log/profile.ts";
import { findMetadata } from "../../archive/metadata/find.ts";
import { didNotArrive, UnrelatedRemoteError } from "../../archive/restore/push-types.ts";
import { restoreToRemote } from "../../archive/restore/push.ts";
import { isPending } from "../../archive/restore/push/plan.ts";
import { markRecreation } from "../../archive/restore/recreation.ts";
import { hasCode, messageOf, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import type { Visibility } from "../forges/admin/admin.ts";
import { isWikiUrl, wikiUrl } from "../forges/forge.ts";
import type { RestoredRepository, SettingChange } from "../messages/restore.ts";
import { failureOf } from "../messages/results.ts";
import type { RestoreDestination } from "./destination.ts";
import { HostedRepository } from "./hosted-repository.ts";
import type { RestoreRequest, Source } from "./request.ts";
import { Rollback } from "./rollback.ts";
import type { Reach } from "./settings.ts";

/** Whether all of a repository's git data came back. */
export function isWhole({ updates, gaps }: RestoredRepository): boolean {
  return !updates.some(didNotArrive) && !gaps.some(({ kind }) => kind === "lfs");
}

/** The restore of one repository. Call `prepare`, `push` for it and its wiki, `finish`, and then `addMetadata`. */
export class RepositoryRestore {
  /** Absent without an API, and in a dry run that would create the repository. */
  private hosted: HostedRepository | undefined;
  private isCreated = false;
  private isVisibilityChecked = false;
  private readonly rollbacks = new Map<Rollback, RestoredRepository>();
  /** Why the API did not create the repository, while a push still may. */
  private notCreated: PackvaultError | undefined;
  /** Whether the destination has a name that the archive's repository has had. */
  private isInPlace = false;
  /** When the rollback began that this run goes on with. */
  private rollbackMs: number | undefined;
  /** Set by `finish` if there is metadata to restore: whether the git data is complete. */
  private awaiting: { isComplete: boolean } | undefined;

  /** `isChosen` says that the user named `url` itself, and not just its owner. */
  constructor(
    private readonly source: Source,
    public url: string,
    private readonly destination: RestoreDestination,
    private readonly settings: Settings,
    private readonly request: RestoreRequest,
    private readonly isChosen: boolean,
  ) {}

  /** Finds or creates the repository. `ownerVisibility` is for an owner that has to be created. */
  async prepare(ownerVisibility: Visibility): Promise<void> {
    const {
      source,
      request,
      destination: { host },
    } = this;
    const isNamedSo = archiveKey(source.profile.url).toLowerCase() === archiveKey(this.url).toLowerCase();
    this.isInPlace =
      isNamedSo || (await findArchive(request.store, this.url).catch(ignoreDamage)) === source.key;
    if (!host) return;
    const recorded = (await this.unfinished(source, this.url))?.profile ?? source.profile;
    // In another repository than its own, a history whose visibility is unknown counts as private.
    const isPrivate =
      recorded.visibility === undefined && !this.isOriginal && (this.isInPlace || !this.isChosen);
    const profile: Profile = isPrivate ? { ...recorded, visibility: "private" } : recorded;
    this.hosted = await HostedRepository.find(host, this.url, profile, this.isInPlace, request);
    if (this.hosted) {
      this.url = this.hosted.now.url;
      return this.isOriginal ? undefined : this.checkVisibility();
    }
    if (request.refs && this.isInPlace && !isNamedSo && !source.hasGone) {
      throw new PackvaultError("not-found", printable(`${this.url} has moved to ${source.profile.url}`), {
        remedy: "Give that URL to --push.",
      });
    }
    try {
      if (this.isInPlace && !request.dryRun) await this.markRecreation(true);
      this.hosted = await HostedRepository.create(host, this.url, source, ownerVisibility, request);
      this.isCreated = true;
    } catch (error) {
      // Some forges create a repository on its first push, for a token that may not use the API for it.
      if (!this.isChosen || !hasCode(error, "auth")) throw error;
      this.notCreated = error;
    }
  }

  /** Pushes the repository's archive, or that of its wiki. */
  async push(source: Source, isWiki: boolean): Promise<RestoredRepository> {
    const { request, destination, hosted } = this;
    const url = isWiki && !isWikiUrl(this.url) ? wikiUrl(this.url) : this.url;
    const target = destination.targetOf(url);
    const unfinished = await this.unfinished(source, url);
    if (unfinished)
      request.report?.({
        kind: "notice",
        message: `Continuing the rollback to snapshot ${unfinished.snapshot}`,
      });
    if (!isWiki) this.rollbackMs = unfinished?.startedMs;
    const rollback = this.rollbackOf(source, url);
    try {
      const beforeWrite = (): Promise<void> => this.beforeWrite();
      const isAbsent = isWiki && hosted ? await hosted.prepareWiki(target, beforeWrite) : this.isCreated;
      const result = await restoreToRemote({ key: source.key }, target.repository, {
        ...request,
        credentials: target.options.credentials,
        at: unfinished?.snapshot ?? request.at,
        isWiki,
        // In the archived repository itself, a wiki of one strange commit has been rewritten, and is not new.
        keepsFirstPage: this.isOriginal && source.profile.id !== undefined,
        isAbsent: isAbsent && request.dryRun,
        requireRelated: !isWiki && this.mayBeAnother,
        preserve: () =>
          rollback.preserve(unfinished ?? { snapshot: source.snapshot!, profile: source.profile }),
        beforeWrite,
      });
      if (request.dryRun && this.isOriginal && result.updates.some(isPending)) this.checkVisibility();
      const restored = {
        ...result,
        repository: source.profile.url,
        ...(isAbsent && { created: true as const }),
        settings: [],
      };
      if (!request.dryRun && (request.force || rollback.preserved)) this.rollbacks.set(rollback, restored);
      return { ...restored, preserved: rollback.preserved };
    } catch (error) {
      throw this.explained(error);
    }
  }

  /** Sets the settings, and returns those that differed. `pushed` is absent if the repository itself was not pushed. */
  async finish(pushed: RestoredRepository | undefined, isComplete: boolean): Promise<SettingChange[]> {
    if (pushed && (await this.mayHaveMetadata())) this.awaiting = { isComplete };
    const changes = await this.hosted?.finish(pushed, this.reachAfter(pushed), isComplete && !this.awaiting);
    // This goes last, so that the archive records the restored settings too.
    for (const [rollback, restored] of this.rollbacks)
      await rollback.finish(restored.updates, isWhole(restored));
    if (isComplete && !this.awaiting) await this.endRecreation();
    return changes ?? [];
  }

  /** Whether `addMetadata` has anything to do. */
  get awaitsMetadata(): boolean {
    return this.awaiting !== undefined;
  }

  /**
   * Restores the issues, pull requests and releases, and only then marks the repository as archived. Returns `pushed`
   * with the outcome. It throws only if it is interrupted, so that nothing hides what became of the git data.
   */
  async addMetadata(pushed: RestoredRepository): Promise<RestoredRepository> {
    if (!this.awaiting) return pushed;
    const { source, request, hosted, url } = this;
    const { restoreMetadata, receiverOf, isFinal } = await import("./metadata/restore.ts");
    const isAbsent = this.isCreated && !hosted;
    const visibility = isAbsent ? (source.profile.visibility ?? "private") : hosted?.now.visibility;
    const goal = {
      ...{
        key: metadataKeyOf(source.key),
        id: source.profile.id,
        url,
        isAbsent,
        host: this.destination.host,
      },
      code: { key: source.key, snapshot: pushed.snapshot, rollbackMs: this.rollbackMs },
      receiver: receiverOf(pushed, {
        isOriginal: this.isOriginal && !this.isCreated,
        isPrivate: visibility === "private",
        isMoreVisible: hosted?.staysMoreVisible ?? false,
        forge: this.destination.host?.forge.name,
      }),
      beforeWrite: () => this.beforeWrite(),
    };
    const metadata = await restoreMetadata(goal, request);
    const isComplete = this.awaiting.isComplete && isFinal(metadata);
    try {
      const flag = (await hosted?.finishFlag(this.reachAfter(pushed), isComplete)) ?? [];
      if (isComplete) await this.endRecreation();
      const others = pushed.settings.filter(({ name }) => !flag.some((change) => change.name === name));
      return { ...pushed, settings: [...others, ...flag], metadata };
    } catch (error) {
      if (request.signal?.aborted) throw error;
      return { ...pushed, metadata: { error: failureOf(error), ...metadata, status: "incomplete" } };
    }
  }

  /** A store that refuses to say gives a warning. After any other failure, the restore of the metadata reports why. */
  private async mayHaveMetadata(): Promise<boolean> {
    const { store, metadata = true, refs, report = () => {} } = this.request;
    return metadata && !refs && findMetadata(store, this.source.key, report).then(Boolean, () => true);
  }

  private async endRecreation(): Promise<void> {
    const { dryRun, refs } = this.request;
    if (this.isInPlace && this.hosted && !dryRun && !refs) await this.markRecreation(false);
  }

  private async beforeWrite(): Promise<void> {
    if (this.isOriginal && !this.isVisibilityChecked) this.checkVisibility();
    this.isVisibilityChecked = true;
    await this.hosted?.makeWritable();
  }

  /** A restore may have only the right to read the store. */
  private async markRecreation(isUnderWay: boolean): Promise<void> {
    const { store, at, report } = this.request;
    await markRecreation(store, this.source.key, isUnderWay).catch((error: unknown) => {
      if (!isUnderWay || at !== undefined) return;
      const message = `If this is cut short, add --at ${new Date().toISOString()} to the next try, since ${messageOf(error)}`;
      report?.({ kind: "warning", message });
    });
  }

  private rollbackOf({ key }: Source, url: string): Rollback {
    const {
      request: { store, report },
      destination,
      settings,
    } = this;
    const target = destination.targetOf(url);
    return new Rollback({ ...target, options: { ...target.options, report } }, settings, store, key);
  }

  /** Returns the rollback that a forced restore without a time has to go on with, if there is one. */
  private async unfinished(source: Source, url: string): ReturnType<Rollback["unfinished"]> {
    const { force, at } = this.request;
    return force && at === undefined ? this.rollbackOf(source, url).unfinished() : undefined;
  }

  /** Whether the remote is the very repository that was archived. Without ids, that is judged by the name. */
  private get isOriginal(): boolean {
    const { profile, hasGone } = this.source;
    if (!this.hosted || profile.id === undefined) return this.isInPlace && !hasGone;
    return hostFolderOf(profile.url) === hostFolderOf(this.url) && isSameRepository(this.hosted.now, profile);
  }

  /** Whether to refuse a remote with another history. In place not even `force` may overwrite another repository. */
  private get mayBeAnother(): boolean {
    if (this.isCreated || this.isOriginal) return false;
    return this.isInPlace || (!this.isChosen && !this.request.force);
  }

  private reachAfter(pushed: RestoredRepository | undefined): Reach {
    if (this.isCreated) return "all";
    if (!pushed || this.request.refs) return "none";
    if (this.request.force) return "all";
    const isInUse = pushed.updates.some(({ status }) => status === "ahead" || status === "rewritten");
    return this.isOriginal || isInUse ? "none" : "unset";
  }

  /** Refuses to put a history where more people can see it than could before, unless the user chose that place. */
  private checkVisibility(): void {
    if (!this.hosted?.staysMoreVisible) return;
    const { url, visibility } = this.hosted.now;
    const problem = printable(`${url} is ${visibility}, and the archived repository was not known to be`);
    if (this.isChosen && (this.isOriginal || !this.isInPlace))
      return this.request.report?.({ kind: "warning", message: problem });
    const hide = "Make it private, or add --force, which does that.";
    const remedy = this.isOriginal
      ? `${hide} To push all the same, restore it by itself.`
      : this.isInPlace
        ? this.otherNameRemedy
        : hide;
    throw new PackvaultError("usage", problem, { remedy });
  }

  private get otherNameRemedy(): string {
    const location = this.request.store.at(this.source.key).location;
    return `Another repository has this name now. Rename that one, or choose a new name with packvault restore ${printable(location)} --push <url>.`;
  }

  /** Gives an error the remedy that fits a restore to this destination. */
  private explained(error: unknown): unknown {
    if (!(error instanceof PackvaultError)) return error;
    if (this.notCreated && (error.code === "auth" || error.httpStatus === 404)) return this.notCreated;
    const { code, problem, httpStatus } = error;
    const remedy = this.remedyFor(error);
    return remedy ? new PackvaultError(code, problem, { remedy, httpStatus }) : error;
  }

  private remedyFor(error: PackvaultError): string | undefined {
    const { host, address } = this.destination;
    if (error instanceof UnrelatedRemoteError)
      return this.isInPlace
        ? this.otherNameRemedy
        : "Rename it, or add --force to archive its branches and overwrite them.";
    if (error.httpStatus === 404 && !host)
      return "Create an empty repository there. On GitHub, GitLab and Gitea packvault does that, if PACKVAULT_PUSH_TOKEN may use the API.";
    // Over plain HTTP no token is sent, which the error's own remedy says.
    if (error.code !== "auth" || address.transport !== "http" || error.message.includes("plain HTTP"))
      return undefined;
    return `Set PACKVAULT_PUSH_TOKEN to a token ${host ? `with ${host.admin.rights}` : "that may write there"}.`;
  }
}
