/** Restores one repository to a forge: creates it if need be, pushes it and its wiki, and gives it its settings. */
import type { Profile } from "../../archive/log/format.ts";
import { archiveKey } from "../../archive/log/location.ts";
import { isSameRepository, type RepositorySettings } from "../../archive/log/profile.ts";
import type { Member } from "../../archive/restore/fleet-at.ts";
import {
  didNotArrive,
  type PushOptions,
  UnrelatedRemoteError,
  wikiPlaceholderMessage,
} from "../../archive/restore/push-types.ts";
import { restoreToRemote } from "../../archive/restore/push.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { headTarget } from "../../git/refs.ts";
import type { Settings } from "../config/settings.ts";
import { hasRefs } from "../discovery/probe.ts";
import type { Visibility } from "../forges/admin/admin.ts";
import { isWikiUrl, wikiUrl } from "../forges/forge.ts";
import type { RestoredRepository, SettingChange } from "../messages/restore.ts";
import type { RestoreDestination } from "./destination.ts";
import { type Host, type Hosted, pathOf } from "./host.ts";
import { Rollback } from "./rollback.ts";
import { applySettings, isMoreVisible, planSettings, type Reach, settingsOf } from "./settings.ts";

/** What the user asked for. */
export type RestoreRequest = Omit<
  PushOptions,
  "preserve" | "isAbsent" | "requireRelated" | "beforeWrite" | "isWiki"
>;

/** An archive to push. `snapshot` is the one that the request selects, before any rollback adds another. */
export type Source = Pick<Member, "key" | "profile" | "objectFormat" | "snapshot">;

/** Whether all of a repository came back. */
export function isWhole({ updates, gaps }: RestoredRepository): boolean {
  return !updates.some(didNotArrive) && !gaps.some(({ kind }) => kind === "lfs");
}

/** The restore of one repository. Call `prepare`, then `push` for it and its wiki, then `finish`. */
export class RepositoryRestore {
  /** The repository on the forge. It is absent without an API, and in a dry run that would create it. */
  private hosted: Hosted | undefined;
  private wanted: RepositorySettings = {};
  private isCreated = false;
  private notCreated: PackvaultError | undefined;
  /** Whether the destination has the name that the archive's repository had, on the same server. */
  private readonly isInPlace: boolean;
  private readonly changed: SettingChange[] = [];

  /** `isChosen` says that the user named `url` itself, and not just its owner. */
  constructor(
    private readonly source: Source,
    public url: string,
    private readonly destination: RestoreDestination,
    private readonly settings: Settings,
    private readonly request: RestoreRequest,
    private readonly isChosen: boolean,
  ) {
    this.isInPlace = isSamePlace(source.profile.url, url);
  }

  /** Finds or creates the repository. `ownerVisibility` is for an owner that has to be created. */
  async prepare(ownerVisibility: Visibility): Promise<void> {
    const { host } = this.destination;
    if (!host) return;
    const { profile } = this.source;
    const named = await host.find(this.url);
    // A repository that has been renamed since is restored where it is now.
    const mayBeRenamed = this.isInPlace && !isSameRepository(named, profile);
    const hosted = (mayBeRenamed ? await host.findOriginal(profile, this.url) : undefined) ?? named;
    if (!hosted) return this.create(host, ownerVisibility);
    this.hosted = hosted;
    if (hosted !== named) this.url = hosted.url;
    // A token that may push need not be allowed to read the owner.
    const owner = await host
      .ensureOwner(pathOf(this.url).owner, ownerVisibility, true)
      .catch(() => undefined);
    this.wanted = host.admin.fit(
      settingsOf(profile),
      owner ?? { isUser: false, isPublic: hosted.visibility === "public" },
    );
    this.checkVisibility(hosted);
  }

  private async create(host: Host, ownerVisibility: Visibility): Promise<void> {
    const {
      source: { key, profile, objectFormat },
      request,
      url,
    } = this;
    const { dryRun = false } = request;
    // A mistyped ref must not leave an empty repository behind.
    if (request.refs && !dryRun)
      await restoreToRemote({ key }, url, { ...request, report: undefined, dryRun: true, isAbsent: true });
    try {
      const owner = await host.ensureOwner(pathOf(url).owner, ownerVisibility, dryRun);
      this.wanted = host.admin.fit(settingsOf(profile), owner);
      const settings = { ...this.wanted, visibility: this.wanted.visibility ?? "private" };
      if (!dryRun) this.hosted = await host.create(url, owner, settings, objectFormat);
      this.isCreated = true;
    } catch (error) {
      // Some forges create a repository on its first push, for a token that may not use the API for it.
      if (!this.isChosen || !hasCode(error, "auth")) throw error;
      this.notCreated = error;
    }
  }

  /** Pushes the repository's archive, or that of its wiki. */
  async push(source: Source, isWiki: boolean): Promise<RestoredRepository> {
    const { request, destination, settings } = this;
    const url = isWiki && !isWikiUrl(this.url) ? wikiUrl(this.url) : this.url;
    const target = destination.targetOf(url);
    const options = { ...target.options, report: request.report };
    const isAbsent = isWiki ? await this.prepareWiki(url) : this.isCreated;
    const rollback = new Rollback({ ...target, options }, settings, request.store, source.key);
    const unfinished = request.force ? await rollback.unfinished() : undefined;
    const at = request.at ?? unfinished;
    if (at !== request.at)
      request.report?.({ kind: "notice", message: `Continuing the rollback to snapshot ${at}` });

    const result = await restoreToRemote({ key: source.key }, target.repository, {
      ...request,
      credentials: options.credentials,
      at,
      isWiki,
      isAbsent: isAbsent && request.dryRun,
      requireRelated: !isWiki && this.mayBeAnother,
      preserve: () => rollback.preserve(typeof at === "number" ? at : source.snapshot!),
      beforeWrite: () => this.makeWritable(),
    }).catch((error: unknown) => Promise.reject(this.explained(error)));
    const restored = {
      ...result,
      repository: source.profile.url,
      ...(isAbsent && { created: true as const }),
      settings: [],
    };
    if (!request.dryRun) await rollback.finish(isWhole(restored));
    return { ...restored, preserved: rollback.preserved };
  }

  /** Sets the settings, and returns those that differed. The repository is archived only if `isComplete`. */
  async finish(pushed: RestoredRepository | undefined, isComplete: boolean): Promise<SettingChange[]> {
    const { host } = this.destination;
    const { request, wanted } = this;
    if (!host || !this.hosted) return [];
    const hosted = request.dryRun ? this.hosted : ((await host.find(this.url)) ?? this.hosted);
    // HEAD is surer than the profile, which an archive may lack.
    const head = headTarget(pushed?.head ?? null);
    const hasHead = pushed?.updates.some((update) => update.ref === head && update.status !== "refused");
    const defaultBranch = hasHead ? head!.replace(/^refs\/heads\//, "") : undefined;
    const archived = isComplete || !wanted.archived ? wanted.archived : undefined;
    const plan = pushed
      ? planSettings(hosted, { ...wanted, defaultBranch, archived }, this.reachAfter(pushed))
      : [];
    if (request.dryRun) return plan;

    const unarchived = this.changed.find(({ name }) => name === "archived");
    const mustUnarchive =
      hosted.archived && plan.some(({ name, status }) => status === "set" && name !== "archived");
    if (mustUnarchive) {
      await this.makeWritable();
      return this.finish(pushed, isComplete);
    }
    // A repository that was unarchived only to be written to is archived again.
    const rest = plan.filter(({ name }) => !(unarchived && name === "archived"));
    const isRearchived = unarchived && (request.refs || wanted.archived !== false);
    const again: SettingChange[] = isRearchived
      ? [{ name: "archived", old: false, new: true, status: "set" }]
      : [];
    const applied = await applySettings(host, hosted, [...rest, ...again], request.signal);
    const isUndone = ({ name, status }: SettingChange): boolean =>
      Boolean(isRearchived) && name === "archived" && status === "set";
    return [...this.changed, ...applied].filter((change) => !isUndone(change));
  }

  private get isOriginal(): boolean {
    const { profile } = this.source;
    if (!this.hosted || profile.id === undefined) return this.isInPlace;
    return hostOf(profile.url) === hostOf(this.url) && isSameRepository(this.hosted, profile);
  }

  /** Whether to refuse a remote with another history. In place not even `force` may overwrite another repository. */
  private get mayBeAnother(): boolean {
    if (this.isCreated || this.isOriginal) return false;
    return this.isInPlace || (!this.isChosen && !this.request.force);
  }

  private reachAfter({ updates }: RestoredRepository): Reach {
    if (this.isCreated) return "all";
    if (this.request.refs) return "none";
    if (this.request.force) return "all";
    const isInUse = updates.some(({ status }) => status === "ahead" || status === "rewritten");
    return this.isOriginal || isInUse ? "none" : "unset";
  }

  /** Refuses to put a repository where more people can see it than could before, unless `force` will undo that. */
  private checkVisibility(hosted: Hosted): void {
    if (!isMoreVisible(hosted, this.wanted) || this.mayHide) return;
    const problem = printable(
      `${hosted.url} is ${hosted.visibility}, and the archived repository was ${this.source.profile.visibility}`,
    );
    if (this.isOriginal || (this.isChosen && !this.isInPlace))
      return this.request.report?.({ kind: "warning", message: problem });
    throw new PackvaultError("usage", problem, {
      remedy: this.isInPlace ? this.otherNameRemedy : "Make it private, or add --force, which does that.",
    });
  }

  private get mayHide(): boolean {
    return Boolean(this.request.force && !this.request.refs);
  }

  /** With `force`: unarchives the repository, and hides it as it was hidden before. */
  private async makeWritable(): Promise<void> {
    const {
      hosted,
      destination: { host },
    } = this;
    if (!host || !hosted) return;
    if (hosted.archived && !this.request.force) {
      throw new PackvaultError("usage", `${printable(hosted.url)} is archived, and takes no push`, {
        remedy: "Unarchive it, or add --force, which does that for as long as it takes.",
      });
    }
    if (hosted.archived)
      await this.change(host, hosted, { name: "archived", old: true, new: false, status: "set" });
    if (this.mayHide && isMoreVisible(hosted, this.wanted))
      await this.change(host, hosted, {
        name: "visibility",
        old: hosted.visibility,
        new: this.wanted.visibility,
        status: "set",
      });
  }

  private async change(host: Host, hosted: Hosted, change: SettingChange): Promise<void> {
    await host.admin.update(host.api, pathOf(hosted.url), { [change.name]: change.new });
    const now = await host.find(hosted.url);
    if (now?.[change.name] !== change.new)
      throw new PackvaultError("server", `${printable(hosted.url)} did not take its setting ${change.name}`, {
        remedy: "Set it in the browser, and run this again.",
      });
    this.hosted = now;
    this.changed.push(change);
  }

  /** Has the forge create the wiki's repository if there is none. Returns whether there was none. */
  private async prepareWiki(url: string): Promise<boolean> {
    const { host } = this.destination;
    const { dryRun } = this.request;
    if (!host) return false;
    if (!this.hosted) return true;
    if (!this.hosted.hasWiki) {
      if (dryRun) return true;
      await this.makeWritable();
      await host.admin.enableWiki(host.api, pathOf(url));
    }
    if (await hasRefs(this.destination.targetOf(url))) return false;
    if (dryRun) return true;
    await this.makeWritable();
    await host.admin.startWiki(host.api, pathOf(url), wikiPlaceholderMessage);
    return true;
  }

  private get otherNameRemedy(): string {
    const location = this.request.store.at(this.source.key).location;
    return `Another repository has this name now. Rename that one, or choose a new name with packvault restore ${printable(location)} --push <url>.`;
  }

  /** Gives an error the remedy that fits a restore to this destination. */
  private explained(error: unknown): unknown {
    const withRemedy = ({ code, problem }: PackvaultError, remedy: string): PackvaultError =>
      new PackvaultError(code, problem, { remedy });
    if (this.notCreated && hasCode(error, "not-found", "auth")) return this.notCreated;
    const { host, address } = this.destination;
    if (hasCode(error, "not-found") && error.httpStatus === 404 && !host) {
      return withRemedy(
        error,
        "Create an empty repository there. On GitHub, GitLab and Gitea packvault does that, if PACKVAULT_PUSH_TOKEN may use the API.",
      );
    }
    if (error instanceof UnrelatedRemoteError)
      return withRemedy(
        error,
        this.isInPlace
          ? this.otherNameRemedy
          : "Rename it, or add --force to archive its branches and overwrite them.",
      );
    if (hasCode(error, "auth") && address.transport === "http")
      return withRemedy(
        error,
        `Set PACKVAULT_PUSH_TOKEN to a token ${host ? `with ${host.admin.rights}` : "that may write there"}.`,
      );
    return error;
  }
}

function hostOf(url: string): string {
  return archiveKey(url).split("/")[0]!;
}

function isSamePlace(a: Profile["url"], b: string): boolean {
  return archiveKey(a).toLowerCase() === archiveKey(b).toLowerCase();
}
