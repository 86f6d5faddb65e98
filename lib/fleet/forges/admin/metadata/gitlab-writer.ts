/** Writes issues, merge requests and releases to GitLab. */
import { sha256 } from "../../../../git/object-id.ts";
import type { UploadSource } from "../../upload.ts";
import { nextGitlabPage, projectPath } from "../../gitlab.ts";
import { textAt, valueAt } from "../../json.ts";
import { numberAt } from "../../metadata/common.ts";
import type { ItemFolder, ItemName } from "../../metadata/layout.ts";
import { ignoreNotFound, ignoreRefusal } from "../admin.ts";
import { RepositoryEndpoints } from "./endpoints.ts";
import { gitlabConverter, noteOf } from "./gitlab-converter.ts";
import { fitToGitlab, isAsCreated, requestOf, roles, unmetFields } from "./gitlab-protections.ts";
import type { Label, Milestone, Protection } from "./model.ts";
import { liveLabelOf } from "./shared.ts";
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
} from "./writer.ts";

const maxTitleLength = 255;

export const gitlabWriter: ForgeWriter = {
  rights: "the scope api, and the role Maintainer or, to choose the numbers of issues, Owner",
  hasSharedNumbers: false,
  hasConfidential: true,
  hasDraftReleases: false,
  hasQuickActions: true,
  limits: { titleLength: maxTitleLength, bodyBytes: 1_000_000, releaseBodyBytes: 1_000_000 },
  // GitLab.com takes 60 comments a minute.
  paceOf: (base) => (base === "https://gitlab.com/api/v4" ? { intervalMs: 1000 } : undefined),
  open: (api, repository) => new GitlabProject(api, projectPath(api, repository)),
};

const featureFields = {
  issues: "issues_access_level",
  pulls: "merge_requests_access_level",
  releases: "releases_access_level",
};
const folderPaths = { issues: "/issues", "merge-requests": "/merge_requests" };

class GitlabProject extends RepositoryEndpoints implements RepositoryWriter {
  private user: Promise<unknown> | undefined;
  private project: unknown;

  async describe(): ReturnType<RepositoryWriter["describe"]> {
    const [project, user] = [(this.project = await this.get("")), await this.ownUser()];
    const has = (feature: Feature): boolean => textAt(project, featureFields[feature]) !== "disabled";
    return {
      features: { issues: has("issues"), pulls: has("pulls"), releases: has("releases") },
      choosesNumbers: valueAt(user, "is_admin") === true || (await this.roleOf(user)) >= roles.owner,
    };
  }

  async setFeature(feature: Feature, isOn: boolean): Promise<void> {
    await this.put("", { [featureFields[feature]]: isOn ? "enabled" : "disabled" });
  }

  async isTrusted(login: string): Promise<boolean> {
    if (login === textAt(await this.ownUser(), "username")) return true;
    const user = valueAt(await this.api.get(`/users?username=${encodeURIComponent(login)}`), "0");
    return user !== undefined && (await this.roleOf(user)) >= roles.maintainer;
  }

  /** The list has the labels of the project's groups too. */
  async *labels(): AsyncIterable<Live<Label>> {
    for await (const json of this.list("/labels?")) yield liveLabelOf(json);
  }

  /** The API separates names by commas. */
  fitLabel(label: Label): Label {
    return { ...label, name: [...label.name.replaceAll(",", ";").trim()].slice(0, maxTitleLength).join("") };
  }

  async createLabel({ name, color = "ededed", description }: Label): Promise<Live<Label>> {
    return liveLabelOf(await this.post("/labels", { name, color: `#${color}`, description }));
  }

  /** A project's milestone cannot have the title of one of its groups'. */
  async *milestones(): AsyncIterable<Live<Milestone>> {
    for await (const json of this.list("/milestones?include_ancestors=true&")) yield liveMilestoneOf(json);
  }

  async createMilestone({ title, description, dueOn }: Milestone): Promise<Live<Milestone>> {
    return liveMilestoneOf(
      await this.post("/milestones", { title, description, due_date: dueOn?.slice(0, 10) }),
    );
  }

  async closeMilestone({ id }: Live<Milestone>, description: string): Promise<Live<Milestone>> {
    return liveMilestoneOf(await this.put(`/milestones/${id}`, { description, state_event: "close" }));
  }

  async *items(folder: ItemFolder): AsyncIterable<LiveItem> {
    for await (const json of this.list(`${folderPaths[folder]}?scope=all&state=all&sort=asc&`))
      yield liveItemOf(json, folder);
  }

  async item(name: ItemName): Promise<LiveItem> {
    return liveItemOf(await this.get(pathOf(name)), name.folder);
  }

  async createIssue({ number, title, isConfidential, ...rest }: NewIssue): Promise<LiveItem> {
    return liveItemOf(
      await this.post("/issues", { iid: number, title, confidential: isConfidential, ...fieldsOf(rest) }),
      "issues",
    );
  }

  async createPull({ head, base, isDraft, ...rest }: NewPull): Promise<LiveItem> {
    const title = isDraft ? [...`Draft: ${rest.title}`].slice(0, maxTitleLength).join("") : rest.title;
    const json = await this.post("/merge_requests", {
      title,
      source_branch: head,
      target_branch: base,
      ...fieldsOf(rest),
    });
    return liveItemOf(json, "merge-requests");
  }

  async finishItem(item: LiveItem, { closes, locks, ...rest }: ItemEnding): Promise<LiveItem> {
    // In one request, GitLab stores the text even if it cannot close the item.
    if (closes) await this.put(pathOf(item), { state_event: "close" });
    const { labels, ...fields } = fieldsOf(rest);
    const json = await this.put(pathOf(item), {
      ...fields,
      add_labels: labels,
      discussion_locked: locks || undefined,
    });
    return liveItemOf(json, item.folder);
  }

  async deleteIssue(number: number): Promise<void> {
    await this.delete(`/issues/${number}`);
  }

  async *comments(item: ItemName): AsyncIterable<LiveComment> {
    for await (const json of this.list(`${pathOf(item)}/notes?order_by=created_at&sort=asc&`))
      if (!valueAt(json, "system")) yield { ...noteOf(json), files: [] };
  }

  async createComment(item: ItemName, body: string, isInternal: boolean): Promise<LiveComment> {
    // Before version 15.3, `internal` is called `confidential`.
    const json = await this.post(`${pathOf(item)}/notes`, {
      body,
      ...(isInternal && { internal: true, confidential: true }),
    });
    return { ...noteOf(json), files: [] };
  }

  async editComment(item: ItemName, { id }: LiveComment, body: string): Promise<void> {
    await this.put(`${pathOf(item)}/notes/${id}`, { body });
  }

  async attach(_item: ItemName, _comment: LiveComment | undefined, file: UploadSource): Promise<LiveFile> {
    return { name: file.name, size: file.size, url: textAt(await this.upload(file), "url") ?? "" };
  }

  async *releases(): AsyncIterable<LiveRelease> {
    for await (const json of this.list("/releases?")) yield liveReleaseOf(json);
  }

  /** Without a `ref`, GitLab creates no tag. */
  async createRelease({ tag, name, body }: NewRelease): Promise<LiveRelease> {
    return liveReleaseOf(
      await this.post("/releases", { tag_name: tag, name: name || tag, description: body }),
    );
  }

  /** A release has only links. The file becomes a generic package, or if those are off, an upload, which must be smaller. */
  async addReleaseFile({ tag }: LiveRelease, file: UploadSource): Promise<LiveFile> {
    const id = numberAt((this.project ??= await this.get("")), "id");
    const path = `/projects/${id}/packages/generic/release/${packageNameOf(tag)}/${packageNameOf(file.name)}`;
    const isStored = await this.api.upload(path, file, { method: "PUT" }).then(() => true, ignoreRefusal);
    const url = isStored
      ? this.api.base + path
      : new URL(textAt(await this.upload(file), "full_path") ?? "", this.api.base).href;
    await this.post(`/releases/${encodeURIComponent(tag)}/assets/links`, { name: file.name, url });
    return { name: file.name, size: file.size, url };
  }

  async finishRelease({ tag }: LiveRelease, { body }: NewRelease): Promise<LiveRelease> {
    return liveReleaseOf(await this.put(`/releases/${encodeURIComponent(tag)}`, { description: body }));
  }

  fitProtection(protection: Protection): FittedRule[] {
    return fitToGitlab(protection, this.path);
  }

  /** GitLab protects the default branch at the first push. */
  async findProtection(rule: FittedRule): Promise<"absent" | "default" | "present"> {
    const json = await this.api.get(pathOfRule(rule)).catch(ignoreNotFound);
    if (!json) return "absent";
    const isOther = isAsCreated(json) && unmetFields(rule.body, json).length > 0;
    return isOther && textAt(await this.get(""), "default_branch") === rule.name ? "default" : "present";
  }

  /** The free tier cannot change who may push, so a rule is removed and made again. If that fails, the old one returns. */
  async protect(rule: FittedRule): Promise<string[]> {
    const old = await this.api.get(pathOfRule(rule)).catch(ignoreNotFound);
    if (old) await this.api.write("DELETE", pathOfRule(rule));
    try {
      const json = await this.api.write("POST", rule.path, rule.body);
      return unmetFields(rule.body, json).map((field) => `the setting ${field}`);
    } catch (error) {
      if (old) await this.api.write("POST", rule.path, requestOf(old));
      throw error;
    }
  }

  private ownUser(): Promise<unknown> {
    return (this.user ??= this.api.get("/user"));
  }

  private async roleOf(user: unknown): Promise<number> {
    const member = await this.get(`/members/all/${numberAt(user, "id")}`).catch(ignoreNotFound);
    return numberAt(member, "access_level") ?? roles.nobody;
  }

  private upload(file: UploadSource): Promise<unknown> {
    return this.api.upload(`${this.path}/uploads`, file, { field: "file" });
  }

  /** `start` ends where the next parameter of the query begins. */
  private list(start: string): AsyncIterable<unknown> {
    return this.api.list(`${this.path}${start}per_page=100`, nextGitlabPage);
  }
}

function pathOf({ folder, number }: ItemName): string {
  return `${folderPaths[folder]}/${number}`;
}

function pathOfRule({ path, name }: FittedRule): string {
  return `${path}/${encodeURIComponent(name)}`;
}

function fieldsOf({ body, labels, milestone }: Partial<NewItem>): Record<string, unknown> {
  const names = labels?.map(({ name }) => name).join(",");
  return { description: body, labels: names || undefined, milestone_id: milestone && Number(milestone.id) };
}

/** Returns a name that GitLab takes for a package's version or file. One that needed a change gets a hash. */
function packageNameOf(text: string): string {
  const name = text.replace(/[^\w.+-]|^\.|\.(?=\.|$)/g, "_").slice(-200);
  return name === text ? name : `${sha256(text).slice(0, 8)}-${name}`;
}

function liveMilestoneOf(json: unknown): Live<Milestone> {
  return { ...gitlabConverter.milestone(json), id: String(numberAt(json, "id")) };
}

function liveItemOf(json: unknown, folder: ItemFolder): LiveItem {
  return { ...gitlabConverter.item(json, folder, {}), files: [] };
}

function liveReleaseOf(json: unknown): LiveRelease {
  const release = gitlabConverter.release(json);
  return { ...release, files: release.links };
}
