/** Writes issues, pull requests and releases to GitHub. Its API takes no attachment, and deletes no issue. */
import { hasCode } from "../../../../base/errors.ts";
import { secondMs } from "../../../../base/quantities.ts";
import { sha256 } from "../../../../git/object-id.ts";
import type { UploadSource } from "../../upload.ts";
import { apiPathOf } from "../../forge.ts";
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { ItemName } from "../../metadata/layout.ts";
import { ignoreNotFound, ignoreRefusal } from "../admin.ts";
import { RepositoryEndpoints } from "./endpoints.ts";
import { fitToGithub, lostOf, plainerRequests } from "./github-protections.ts";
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
  NewPull,
  NewRelease,
  RepositoryWriter,
} from "./writer.ts";

export const githubWriter: ForgeWriter = {
  rights: "the scope repo, or write access to contents, issues, pull requests and administration",
  hasSharedNumbers: true,
  hasConfidential: false,
  hasDraftReleases: true,
  refusesEmptyFiles: true,
  ignoresLabelCase: true,
  hasQuickActions: false,
  limits: { titleLength: 256, bodyBytes: 65_536, releaseBodyBytes: 125_000 },
  withoutBacklink: (url) => url.replace(/^https:\/\/github\.com\//, "https://redirect.github.com/"),
  // These are GitHub's secondary rate limits on creating content. Enterprise Server has none by default.
  paceOf: (base) =>
    /^https:\/\/api\.(github|[\w-]+\.ghe)\.com$/.test(base)
      ? { intervalMs: secondMs, perHour: 500 }
      : undefined,
  open: (api, repository) => new GithubRepository(api, apiPathOf(repository)),
};

const [maxLabelLength, maxLabelDescriptionLength] = [50, 100];

class GithubRepository extends RepositoryEndpoints implements RepositoryWriter {
  private ownLogin: Promise<string | undefined> | undefined;

  async describe(): ReturnType<RepositoryWriter["describe"]> {
    const json = await this.get("");
    const [issues, pulls] = [
      valueAt(json, "has_issues") !== false,
      valueAt(json, "has_pull_requests") !== false,
    ];
    return { features: { issues, pulls, releases: true }, choosesNumbers: false };
  }

  async setFeature(feature: Feature, isOn: boolean): Promise<void> {
    if (feature !== "releases")
      await this.patch("", { [feature === "issues" ? "has_issues" : "has_pull_requests"]: isOn });
  }

  async isTrusted(login: string): Promise<boolean> {
    if (login === (await (this.ownLogin ??= this.findOwnLogin()))) return true;
    const answer = await this.get(`/collaborators/${encodeURIComponent(login)}/permission`).catch(
      ignoreRefusal,
    );
    return textAt(answer, "permission") === "admin";
  }

  async *labels(): AsyncIterable<Live<Label>> {
    for await (const json of this.list("/labels?")) yield liveLabelOf(json);
  }

  /** A name that is cut gets a hash, so that it stays distinct. A description may hold no emoji. */
  fitLabel({ name, description, ...rest }: Label): Label {
    const letters = [...name];
    return {
      ...rest,
      name:
        letters.length > maxLabelLength
          ? `${letters.slice(0, maxLabelLength - 7).join("")}~${sha256(name).slice(0, 6)}`
          : name,
      description: description?.replace(/[\u{10000}-\u{10ffff}]/gu, "").slice(0, maxLabelDescriptionLength),
    };
  }

  async createLabel({ name, color, description }: Label): Promise<Live<Label>> {
    return liveLabelOf(await this.post("/labels", { name, color, description }));
  }

  async *milestones(): AsyncIterable<Live<Milestone>> {
    for await (const json of this.list("/milestones?state=all&")) yield liveMilestoneOf(json);
  }

  async createMilestone({ title, description, isOpen, dueOn }: Milestone): Promise<Live<Milestone>> {
    // GitHub keeps only the day, as it is in California.
    const due_on = dueOn && `${dueOn.slice(0, 10)}T12:00:00Z`;
    return liveMilestoneOf(
      await this.post("/milestones", { title, description, state: isOpen ? "open" : "closed", due_on }),
    );
  }

  async *items(): AsyncIterable<LiveItem> {
    for await (const json of this.list("/issues?state=all&sort=created&direction=asc&"))
      yield liveItemOf(json);
  }

  async item({ number }: ItemName): Promise<LiveItem> {
    return liveItemOf(await this.get(`/issues/${number}`));
  }

  async createIssue({ title, body, labels, milestone }: NewIssue): Promise<LiveItem> {
    return liveItemOf(await this.post("/issues", { title, body, ...groupsOf(labels, milestone) }));
  }

  async createPull({ title, body, head, base, isDraft }: NewPull): Promise<LiveItem> {
    const json = await this.post("/pulls", { title, body, head, base, draft: isDraft });
    return { ...issueOf(json, json), files: [] };
  }

  async finishItem(
    { number, pull, labels: held }: LiveItem,
    { body, closes, closeReason, locks, labels, milestone }: ItemEnding,
  ): Promise<LiveItem> {
    if (locks) await this.put(`/issues/${number}/lock`, {});
    // The reason "duplicate" needs the id of the other issue.
    const reason = /^(not_planned|duplicate)$/.test(closeReason ?? "") ? "not_planned" : "completed";
    const closing = closes && { state: "closed", state_reason: pull ? undefined : reason };
    // The request replaces the labels, and people may have added some.
    const groups = groupsOf(labels && [...held, ...labels], milestone);
    return liveItemOf(await this.patch(`/issues/${number}`, { body, ...groups, ...closing }));
  }

  async *comments({ number }: ItemName): AsyncIterable<LiveComment> {
    for await (const json of this.list(`/issues/${number}/comments?`))
      yield { ...writtenOf(json), files: [] };
  }

  async createComment({ number }: ItemName, body: string): Promise<LiveComment> {
    return { ...writtenOf(await this.post(`/issues/${number}/comments`, { body })), files: [] };
  }

  async editComment(_item: ItemName, { id }: LiveComment, body: string): Promise<void> {
    await this.patch(`/issues/comments/${id}`, { body });
  }

  async *releases(): AsyncIterable<LiveRelease> {
    for await (const json of this.list("/releases?")) yield liveReleaseOf(json);
  }

  /** It starts as a draft, since a repository may forbid any change to the files of a published release. */
  async createRelease({ tag, name, body, target, isDraft, isPrerelease }: NewRelease): Promise<LiveRelease> {
    const fields = { tag_name: tag, name, body, draft: true, prerelease: isPrerelease };
    // The commit that a draft is to be made from may be gone.
    const requests = isDraft && target ? [{ ...fields, target_commitish: target }, fields] : [fields];
    return liveReleaseOf(await this.firstAccepted("POST", `${this.path}/releases`, requests));
  }

  /** GitHub renames a file with other characters, or with a dot at either end. */
  fitFileName(name: string): string {
    return name
      .replace(/[^\w+@-]+/g, ".")
      .replace(/\.$/, "")
      .replace(/^(?=\.|$)/, "default");
  }

  async addReleaseFile({ id }: LiveRelease, file: UploadSource): Promise<LiveFile> {
    const [release, name] = [await this.get(`/releases/${id}`), this.fitFileName(file.name)];
    for await (const asset of this.list(`/releases/${id}/assets?`)) {
      if (textAt(asset, "name") === name && !isUploaded(asset))
        await this.delete(`/releases/assets/${numberAt(asset, "id")}`);
    }
    const url = textAt(release, "upload_url")?.split("{")[0] ?? `${this.path}/releases/${id}/assets`;
    return liveFileOf(
      await this.api.upload(`${url}?name=${encodeURIComponent(name)}`, file),
      releaseOf(release).tag,
    );
  }

  /** A draft that is changed without its tag loses it. "legacy" makes the highest version the latest release. */
  async finishRelease(
    { id }: LiveRelease,
    { tag, name, body, isDraft, isPrerelease }: NewRelease,
  ): Promise<LiveRelease> {
    const latest = !isDraft && !isPrerelease && { make_latest: "legacy" };
    return liveReleaseOf(
      await this.patch(`/releases/${id}`, {
        tag_name: tag,
        name,
        body,
        draft: isDraft,
        prerelease: isPrerelease,
        ...latest,
      }),
    );
  }

  fitProtection(protection: Protection): FittedRule[] {
    return fitToGithub(protection, this.path);
  }

  async findProtection({ name, path }: FittedRule): Promise<"absent" | "present"> {
    if (path.endsWith("/rulesets")) {
      for await (const ruleset of this.list("/rulesets?includes_parents=false&"))
        if (textAt(ruleset, "name") === name) return "present";
      return "absent";
    }
    const json = await this.api.get(path).catch(ignoreNotFound);
    return json && valueAt(json, "enabled") !== false ? "present" : "absent";
  }

  async protect({ path, body }: FittedRule): Promise<string[]> {
    const method = path.endsWith("/protection") ? "PUT" : "POST";
    return lostOf(body, await this.firstAccepted(method, path, [body, ...plainerRequests(body)]));
  }

  /** An app's token is no user, and only GraphQL gives its name. */
  private async findOwnLogin(): Promise<string | undefined> {
    const user = await this.api.get("/user").catch(ignoreRefusal);
    if (user) return textAt(user, "login");
    const path = this.api.base.endsWith("/api/v3") ? "/../graphql" : "/graphql";
    return textAt(await this.api.query(path, { query: "{ viewer { login } }" }), "data.viewer.login");
  }

  /** Sends each request in turn, while GitHub refuses them as invalid. */
  private firstAccepted(method: "POST" | "PUT", path: string, [first, ...rest]: object[]): Promise<unknown> {
    return this.api.write(method, path, first).catch((error: unknown) => {
      if (rest.length === 0 || !hasCode(error, "server") || error.httpStatus !== 422) throw error;
      return this.firstAccepted(method, path, rest);
    });
  }

  /** `start` ends where the next parameter of the query begins. */
  private list(start: string): AsyncIterable<unknown> {
    return this.api.list(`${this.path}${start}per_page=100`);
  }
}

function groupsOf(labels: Label[] | undefined, milestone: Live<Milestone> | undefined): object {
  return {
    labels: labels && [...new Set(labels.map(({ name }) => name))],
    milestone: milestone && Number(milestone.id),
  };
}

function liveMilestoneOf(json: unknown): Live<Milestone> {
  return { ...milestoneOf(json), id: String(numberAt(json, "number")) };
}

function liveItemOf(json: unknown): LiveItem {
  return { ...issueOf(json, undefined), files: [] };
}

/** An upload that was cut short leaves an empty file behind. */
function isUploaded(asset: unknown): boolean {
  return textAt(asset, "state") === "uploaded";
}

/** Until a release is published, its links have a made-up name in place of the tag. */
function liveFileOf(json: unknown, tag: string): LiveFile {
  const url = (textAt(json, "browser_download_url") ?? "").replace(
    /\/untagged-\w+\//,
    `/${encodeURIComponent(tag)}/`,
  );
  return { name: textAt(json, "name") ?? "", size: numberAt(json, "size"), url };
}

function liveReleaseOf(json: unknown): LiveRelease {
  const release = releaseOf(json);
  return {
    ...release,
    files: listAt(json, "assets")
      .filter(isUploaded)
      .map((asset) => liveFileOf(asset, release.tag)),
  };
}
