/** The forge's side of one repository's restore: all that is done through its API, before and after the pushes. */
import type { Profile } from "../../archive/log/format.ts";
import { isSameRepository, type RepositorySettings } from "../../archive/log/profile.ts";
import { type PushResult, wikiPlaceholderMessage } from "../../archive/restore/push-types.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { headTarget } from "../../git/refs.ts";
import type { Target } from "../credentials/target.ts";
import { hasRefs } from "../discovery/probe.ts";
import type { Visibility } from "../forges/admin/admin.ts";
import type { SettingChange } from "../messages/restore.ts";
import { type Host, type Hosted, pathOf } from "./host.ts";
import type { RestoreRequest, Source } from "./request.ts";
import { applySettings, isMoreVisible, planSettings, type Reach, settingsOf } from "./settings.ts";

const isFlag = ({ name }: SettingChange): boolean => name === "archived";

export class HostedRepository {
  /** The changes that were made so that the repository could be written to. */
  private readonly changed: SettingChange[] = [];

  private constructor(
    private readonly host: Host,
    private readonly request: RestoreRequest,
    /** The repository as last read. */
    public now: Hosted,
    /** The profile's settings, as near as this forge can hold them. */
    private readonly wanted: RepositorySettings,
  ) {}

  /** Returns the repository at `url`, if there is one. In place, one that has been renamed since is found where it is. */
  static async find(
    host: Host,
    url: string,
    profile: Profile,
    isInPlace: boolean,
    request: RestoreRequest,
  ): Promise<HostedRepository | undefined> {
    const named = await host.find(url);
    const mayBeRenamed = isInPlace && !isSameRepository(named, profile);
    const found = (mayBeRenamed ? await host.findOriginal(profile, url) : undefined) ?? named;
    if (!found) return undefined;
    // A token that may push need not be allowed to read the owner.
    const owner = await host.findOwner(pathOf(url).owner).catch(() => undefined);
    const wanted = host.admin.fit(
      settingsOf(profile),
      owner ?? { isUser: false, isPublic: found.visibility === "public" },
    );
    return new HostedRepository(host, request, found === named ? { ...found, url } : found, wanted);
  }

  /** Creates the repository, and if need be its owner with `ownerVisibility`. A dry run returns undefined. */
  static async create(
    host: Host,
    url: string,
    { profile, objectFormat }: Source,
    ownerVisibility: Visibility,
    request: RestoreRequest,
  ): Promise<HostedRepository | undefined> {
    const owner = await host.ensureOwner(pathOf(url).owner, ownerVisibility, request.dryRun ?? false);
    if (request.dryRun) return undefined;
    const wanted = host.admin.fit(settingsOf(profile), owner);
    const created = await host.create(
      url,
      owner,
      { ...wanted, visibility: wanted.visibility ?? "private" },
      objectFormat,
    );
    return new HostedRepository(host, request, { ...created, url }, wanted);
  }

  /** Whether more people can see it than could see the archived repository, and the restore will leave it so. */
  get staysMoreVisible(): boolean {
    return isMoreVisible(this.now, this.wanted) && !this.mayHide;
  }

  /** With `force`: unarchives the repository, and hides it as it was hidden before. Without, it throws if archived. */
  async makeWritable(): Promise<void> {
    const { now, wanted, request } = this;
    if (now.archived && !request.force) {
      throw new PackvaultError("usage", `${printable(now.url)} is archived, and takes no push`, {
        remedy: "Unarchive it, or add --force, which does that for as long as it takes.",
      });
    }
    if (request.dryRun) return;
    if (now.archived) await this.change("archived", false);
    if (this.mayHide && isMoreVisible(now, wanted)) await this.change("visibility", wanted.visibility);
  }

  /** Has the forge turn the wiki on, and create its repository if there is none. Returns whether either was needed. */
  async prepareWiki(wiki: Target, beforeWrite: () => Promise<void>): Promise<boolean> {
    const { admin, api } = this.host;
    const { url, hasWiki } = this.now;
    if (hasWiki && (await hasRefs(wiki))) return false;
    if (this.request.dryRun) return true;
    await beforeWrite();
    if (!hasWiki) await admin.enableWiki(api, pathOf(url));
    if (hasWiki || !(await hasRefs(wiki))) await admin.startWiki(api, pathOf(url), wikiPlaceholderMessage);
    return true;
  }

  /**
   * Sets the settings that `reach` allows, and returns those that differed. Without `pushed`, it only archives again
   * what was unarchived for the push. A repository is newly archived only if `isComplete`.
   */
  async finish(pushed: PushResult | undefined, reach: Reach, isComplete: boolean): Promise<SettingChange[]> {
    const { request, wanted } = this;
    if (!request.dryRun) await this.refresh();
    // HEAD is surer than the profile, which an archive may lack.
    const head = headTarget(pushed?.head ?? null);
    const hasHead = pushed?.updates.some(({ ref, status }) => ref === head && status !== "refused");
    const defaultBranch = hasHead ? head!.replace(/^refs\/heads\//, "") : undefined;
    const archived = isComplete || !wanted.archived ? wanted.archived : undefined;
    const plan = pushed ? planSettings(this.now, { ...wanted, defaultBranch, archived }, reach) : [];
    if (request.dryRun) return plan;

    if (
      this.now.archived &&
      reach === "all" &&
      plan.some((change) => change.status === "set" && !isFlag(change))
    ) {
      await this.makeWritable();
      return this.finish(pushed, reach, isComplete);
    }
    return this.apply(plan, reach);
  }

  /** Like `finish`, for the flag `archived` alone. It is for after writes that followed `finish`. */
  async finishFlag(reach: Reach, isComplete: boolean): Promise<SettingChange[]> {
    const archived = isComplete && this.wanted.archived ? true : undefined;
    const plan = planSettings(this.now, { archived }, reach);
    return this.request.dryRun ? plan : this.apply(plan, reach);
  }

  private async apply(plan: SettingChange[], reach: Reach): Promise<SettingChange[]> {
    const { host, request, wanted } = this;
    // A repository that was unarchived only to be written to is archived again.
    const isRearchived = this.changed.some(isFlag) && (reach !== "all" || wanted.archived !== false);
    const again: SettingChange = { name: "archived", old: false, new: true, status: "set" };
    const changes = isRearchived ? [...plan.filter((change) => !isFlag(change)), again] : plan;
    const applied = await applySettings(host, this.now, changes, request.signal);
    for (const { name, status, new: value } of applied)
      if (status === "set") this.now = { ...this.now, [name]: value };
    return [...this.changed.splice(0), ...applied].filter(
      (change) => !(isRearchived && isFlag(change) && change.status === "set"),
    );
  }

  private get mayHide(): boolean {
    return Boolean(this.request.force && !this.request.refs);
  }

  private async change<Name extends "archived" | "visibility">(
    name: Name,
    value: RepositorySettings[Name],
  ): Promise<void> {
    const { host, now: before } = this;
    await host.admin.update(host.api, pathOf(before.url), { [name]: value });
    await this.refresh();
    if (this.now[name] !== value) {
      throw new PackvaultError("server", `${printable(before.url)} did not take its setting ${name}`, {
        remedy: "Set it in the browser, and run this again.",
      });
    }
    this.changed.push({ name, old: before[name], new: value, status: "set" });
  }

  private async refresh(): Promise<void> {
    const { url } = this.now;
    this.now = { ...((await this.host.find(url)) ?? this.now), url };
  }
}
