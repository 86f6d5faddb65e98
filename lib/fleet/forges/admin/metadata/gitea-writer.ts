/** Writes issues, pull requests and releases to Gitea and Forgejo. */
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, PackvaultError } from "../../../../base/errors.ts";
import type { UploadSource } from "../../upload.ts";
import { apiPathOf, type RepositoryPath } from "../../forge.ts";
import { nextGiteaPage } from "../../gitea.ts";
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { ItemName } from "../../metadata/layout.ts";
import { ignoreRefusal, nameOf } from "../admin.ts";
import { RepositoryEndpoints } from "./endpoints.ts";
import type { Label, Milestone, Protection } from "./model.ts";
import { issueOf, liveLabelOf, milestoneOf, releaseOf, writtenOf } from "./shared.ts";
import type {
  Feature,
  FittedRule,
  ForgeWriter,
  ItemEnding,
  Live,
  LiveComment,
  LiveFile,
  LiveItem,
  LiveRelease,
  NewIssue,
  NewItem,
  NewPull,
  NewRelease,
  RepositoryWriter,
  WriterApi,
} from "./writer.ts";

export const giteaWriter: ForgeWriter = {
  rights:
    "the scopes write:repository and write:issue, and for branch protections a repository's administrator",
  hasSharedNumbers: true,
  hasConfidential: false,
  hasDraftReleases: true,
  hasQuickActions: false,
  // On MySQL, a release's notes are in a TEXT column.
  limits: { titleLength: 255, bodyBytes: 1_000_000, releaseBodyBytes: 65_535 },
  // Gitea takes no path with a slash at its end for a reference.
  withoutBacklink: (url) => url.replace(/\/(issues|pulls)\/\d+(?![\w/])/, "$&/"),
  open: (api, repository) => new GiteaRepository(api, repository),
};

const featureFields = { issues: "has_issues", pulls: "has_pull_requests", releases: "has_releases" };
/** The fields of a protection that name accounts and teams. */
const namesField = /_(usernames?|teams)$/;
const pushWait = { intervalMs: 200, tries: 150 };

class GiteaRepository extends RepositoryEndpoints implements RepositoryWriter {
  private hasReadPush = false;

  constructor(
    api: WriterApi,
    private readonly repository: RepositoryPath,
  ) {
    super(api, apiPathOf(repository));
  }

  async describe(): ReturnType<RepositoryWriter["describe"]> {
    const json = await this.get("");
    const has = (feature: Feature): boolean => valueAt(json, featureFields[feature]) !== false;
    const issues = has("issues") && !valueAt(json, "external_tracker");
    return { features: { issues, pulls: has("pulls"), releases: has("releases") }, choosesNumbers: false };
  }

  async setFeature(feature: Feature, isOn: boolean): Promise<void> {
    if (feature === "issues" && valueAt(await this.get(""), "external_tracker")) {
      throw new PackvaultError("usage", "the repository uses an external issue tracker", {
        remedy: "Choose the built-in one in its settings, and run this again.",
      });
    }
    await this.patch("", { [featureFields[feature]]: isOn });
  }

  /** A new repository is `empty` until Gitea starts on the push. It reads the commits' messages just after that. */
  async waitForPush(): Promise<void> {
    for (let tries = 0; !this.hasReadPush && tries < pushWait.tries; tries++) {
      this.hasReadPush = !valueAt(await this.get(""), "empty");
      await sleep(pushWait.intervalMs);
    }
  }

  async isTrusted(login: string): Promise<boolean> {
    // Only an administrator may ask for the rights of another account. Asking for one's own needs no scope for users.
    const answer = await this.get(`/collaborators/${encodeURIComponent(login)}/permission`).catch(
      ignoreRefusal,
    );
    if (/^(admin|owner)$/.test(textAt(answer, "permission") ?? "")) return true;
    if (answer && valueAt(await this.get(""), "permissions.admin") === false) return true;
    return textAt(await this.api.get("/user").catch(ignoreRefusal), "login") === login;
  }

  /** Issues may have the labels of the organisation too. */
  async *labels(): AsyncIterable<Live<Label>> {
    for await (const json of this.list(`${this.path}/labels?`)) yield liveLabelOf(json);
    try {
      const owner = encodeURIComponent(nameOf(this.repository.owner));
      for await (const json of this.list(`/orgs/${owner}/labels?`)) yield liveLabelOf(json);
    } catch (error) {
      ignoreRefusal(error);
    }
  }

  fitLabel(label: Label): Label {
    return { ...label, description: label.description && [...label.description].slice(0, 255).join("") };
  }

  async createLabel({ name, color = "ededed", description, isExclusive }: Label): Promise<Live<Label>> {
    const json = await this.post("/labels", {
      name,
      color: `#${color}`,
      description,
      exclusive: isExclusive,
    });
    return liveLabelOf(json);
  }

  async *milestones(): AsyncIterable<Live<Milestone>> {
    for await (const json of this.list(`${this.path}/milestones?state=all&`)) yield liveMilestoneOf(json);
  }

  async createMilestone({ title, description, isOpen, dueOn }: Milestone): Promise<Live<Milestone>> {
    const json = await this.post("/milestones", {
      title,
      description,
      state: isOpen ? "open" : "closed",
      due_on: dueOn?.includes("T") ? dueOn : dueOn && `${dueOn}T12:00:00Z`,
    });
    return liveMilestoneOf(json);
  }

  async *items(): AsyncIterable<LiveItem> {
    for await (const json of this.list(`${this.path}/issues?state=all&`)) yield liveItemOf(json);
  }

  async item({ number }: ItemName): Promise<LiveItem> {
    return liveItemOf(await this.get(`/issues/${number}`));
  }

  async createIssue(issue: NewIssue): Promise<LiveItem> {
    return liveItemOf(await this.post("/issues", fieldsOf(issue)));
  }

  async createPull({ head, base, isDraft, ...pull }: NewPull): Promise<LiveItem> {
    const title = isDraft && !/^(WIP:|\[WIP\])/i.test(pull.title) ? `WIP: ${pull.title}` : pull.title;
    const json = await this.post("/pulls", { ...fieldsOf(pull), title, head, base });
    return { ...issueOf(json, json), files: [] };
  }

  async finishItem(
    { number }: LiveItem,
    { body, closes, locks, labels, milestone }: ItemEnding,
  ): Promise<LiveItem> {
    const path = `/issues/${number}`;
    if (labels) await this.post(`${path}/labels`, { labels: labels.map(idOf) });
    // Before version 1.24 there is no API for it.
    if (locks) await this.put(`${path}/lock`, {}).catch(ignoreRefusal);
    // In one request Gitea would store the body first, and keep it if the rest failed.
    const fields = { state: closes ? "closed" : undefined, milestone: milestone && idOf(milestone) };
    if (closes || milestone) await this.patch(path, fields);
    return liveItemOf(await this.patch(path, { body }));
  }

  async deleteIssue(number: number): Promise<void> {
    await this.delete(`/issues/${number}`);
  }

  /** This list has no pages. */
  async *comments({ number }: ItemName): AsyncIterable<LiveComment> {
    yield* ((await this.get(`/issues/${number}/comments`)) as unknown[]).map(liveCommentOf);
  }

  async createComment({ number }: ItemName, body: string): Promise<LiveComment> {
    return liveCommentOf(await this.post(`/issues/${number}/comments`, { body }));
  }

  async editComment(_item: ItemName, { id }: LiveComment, body: string): Promise<void> {
    await this.patch(`/issues/comments/${id}`, { body });
  }

  attach({ number }: ItemName, comment: LiveComment | undefined, file: UploadSource): Promise<LiveFile> {
    return this.upload(comment ? `/issues/comments/${comment.id}` : `/issues/${number}`, file);
  }

  async *releases(): AsyncIterable<LiveRelease> {
    for await (const json of this.list(`${this.path}/releases?`)) yield liveReleaseOf(json);
  }

  async createRelease(release: NewRelease): Promise<LiveRelease> {
    const json = await this.post("/releases", {
      ...releaseFieldsOf(release),
      tag_name: release.tag,
      target_commitish: release.target,
    });
    // For a draft without a tag, the reply lists attachments that are not its own.
    return { ...releaseOf(json), files: [] };
  }

  addReleaseFile({ id }: LiveRelease, file: UploadSource): Promise<LiveFile> {
    return this.upload(`/releases/${id}`, file);
  }

  async finishRelease({ id }: LiveRelease, wanted: NewRelease): Promise<LiveRelease> {
    return liveReleaseOf(await this.patch(`/releases/${id}`, releaseFieldsOf(wanted)));
  }

  fitProtection(protection: Protection): FittedRule[] {
    const { patterns, pushers, requiredChecks, source } = protection;
    const path = `${this.path}/branch_protections`;
    if (source.forge === "gitea") {
      const body = { ...(source.json as object), created_at: undefined, updated_at: undefined };
      return [{ name: protection.name, path, body, lost: [] }];
    }
    return patterns.map((name) => {
      const body = {
        rule_name: name,
        enable_push: pushers !== "nobody",
        enable_push_whitelist: pushers === "some",
        enable_force_push: protection.allowsForcePush,
        required_approvals: protection.requiredApprovals,
        dismiss_stale_approvals: protection.dismissesStaleApprovals,
        enable_status_check: requiredChecks.length > 0,
        status_check_contexts: requiredChecks,
        require_signed_commits: protection.requiresSignatures,
      };
      return {
        name,
        path,
        body,
        lost: pushers === "some" ? ["the list of who may push, so that nobody may"] : [],
      };
    });
  }

  async findProtection({ name, path }: FittedRule): Promise<"absent" | "present"> {
    const rules = (await this.api.get(path)) as unknown[];
    return rules.some((rule) => textAt(rule, "rule_name") === name) ? "present" : "absent";
  }

  /** Gitea refuses a rule that names an unknown account or team, and drops one that has no access. */
  async protect({ path, body }: FittedRule): Promise<string[]> {
    const lists = Object.keys(body).filter(
      (field) => namesField.test(field) && listAt(body, field).length > 0,
    );
    const json = await this.api.write("POST", path, body).catch((error: unknown) => {
      if (lists.length === 0 || !hasCode(error, "server") || error.httpStatus !== 422) throw error;
      return this.api.write("POST", path, {
        ...body,
        ...Object.fromEntries(lists.map((field) => [field, []])),
      });
    });
    return lists.flatMap((field) => {
      const lost = listAt(body, field).filter((name) => !listAt(json, field).includes(name));
      return lost.length > 0 ? `${lost.join(", ")} in ${field}` : [];
    });
  }

  /** `start` ends where the next parameter of the query begins. */
  private list(start: string): AsyncIterable<unknown> {
    return this.api.list(`${start}limit=50&page=1`, nextGiteaPage);
  }

  private async upload(holder: string, file: UploadSource): Promise<LiveFile> {
    const path = `${this.path}${holder}/assets?name=${encodeURIComponent(file.name)}`;
    return liveFileOf(await this.api.upload(path, file, { field: "attachment" }));
  }
}

function liveMilestoneOf(json: unknown): Live<Milestone> {
  return { ...milestoneOf(json), id: String(numberAt(json, "id")) };
}

function idOf({ id }: { id: string }): number {
  return Number(id);
}

function fieldsOf({ title, body, labels, milestone }: NewItem): object {
  return { title, body, labels: labels.map(idOf), milestone: milestone && idOf(milestone) };
}

function releaseFieldsOf({ name, body, isDraft, isPrerelease }: NewRelease): object {
  return { name, body, draft: isDraft, prerelease: isPrerelease };
}

function liveFileOf(json: unknown): LiveFile {
  return {
    name: textAt(json, "name") ?? "",
    size: numberAt(json, "size"),
    // This form of a link stays right when the repository or the server gets another name.
    url: `/attachments/${textAt(json, "uuid")}`,
  };
}

function filesOf(json: unknown): LiveFile[] {
  return listAt(json, "assets").map(liveFileOf);
}

function liveItemOf(json: unknown): LiveItem {
  return { ...issueOf(json, undefined), files: filesOf(json) };
}

function liveCommentOf(json: unknown): LiveComment {
  return { ...writtenOf(json), files: filesOf(json) };
}

function liveReleaseOf(json: unknown): LiveRelease {
  return { ...releaseOf(json), files: filesOf(json) };
}
