/** What to read of the issues, pull requests and releases on Gitea and Forgejo. */
import { apiPathOf, type ApiPage } from "../forge.ts";
import { nextGiteaPage } from "../gitea.ts";
import { textAt, valueAt, withParameter } from "../json.ts";
import { distinctFiles, linksIn, listAt, numberAt, numberInUrl, positionAt } from "./common.ts";
import type { ForgeFile, ForgePlace, ItemFeed, ItemParts, MetadataReader, PagePosition } from "./reader.ts";

const hasIssues = (repository: unknown): boolean =>
  valueAt(repository, "has_issues") !== false && !valueAt(repository, "external_tracker");
const hasPulls = (repository: unknown): boolean => valueAt(repository, "has_pull_requests") !== false;
const hasEither = (repository: unknown): boolean => hasIssues(repository) || hasPulls(repository);

const readParts: ItemFeed["readParts"] = async (api, number, issue, stored) => {
  const parts: ItemParts = {};
  const isPull = Boolean(valueAt(issue, "pull_request"));
  const reviews = isPull ? await api.all(`/pulls/${number}/reviews`) : [];
  // The count includes reviews, so with any of them it may match although a comment was deleted.
  const isCountSure = reviews.length === 0 || stored.count("comment") === 0;
  // The lists that are read with `get` have no pages.
  if (!isCountSure || numberAt(issue, "comments") !== stored.count("comment"))
    parts.comment = (await api.get(`/issues/${number}/comments`)) as unknown[];
  if (!isPull) return parts;
  // Some settings of an open pull request change without a trace in its issue.
  if (stored.isChanged || stored.count("pull") === 0 || textAt(issue, "state") === "open")
    parts.pull = [await api.get(`/pulls/${number}`)];
  // A pending review is its author's draft.
  parts.review = reviews.filter((review) => textAt(review, "state") !== "PENDING");
  const comments = [];
  for (const review of parts.review.filter((each) => numberAt(each, "comments_count") !== 0))
    comments.push(await api.get(`/pulls/${number}/reviews/${numberAt(review, "id")}/comments`));
  return { ...parts, "review-comment": comments.flat() };
};

/** Gitea pages by number alone. If a list has shrunk, items may have moved to pages that were read, so it goes back. */
function nextPage(page: ApiPage, position: PagePosition): PagePosition | undefined {
  const { length } = page.body as unknown[];
  const total = Number(page.header("x-total-count")) || undefined;
  const before = Number(page.url.searchParams.get("page")) - 1;
  if (before > 0 && position.seen > 0 && total! < position.total!) {
    const pageSize = position.seen / before;
    const kept = Math.max(0, before - Math.ceil((position.total! - total!) / pageSize));
    const { query } = positionAt(withParameter(page, "page", String(kept + 1)), page, position)!;
    return { query, seen: kept * pageSize, total };
  }
  const next = positionAt(nextGiteaPage(page, position.seen + length), page, position);
  return next && { ...next, total };
}

function filesOf(json: unknown, { web, base }: ForgePlace): ForgeFile[] {
  const root = base.replace(/\/api\/v1$/, "");
  const fileAt = (uuid: string): Pick<ForgeFile, "key" | "url"> => ({
    key: uuid,
    url: `${root}/attachments/${encodeURIComponent(uuid)}`,
  });
  const listed = listAt(json, "assets").flatMap((asset): ForgeFile[] => {
    const uuid = textAt(asset, "uuid");
    // On Forgejo, an asset may be only a link to another site.
    if (!uuid || textAt(asset, "type") === "external") return [];
    const name = textAt(asset, "name") ?? uuid;
    return [{ ...fileAt(uuid), name, size: numberAt(asset, "size"), isListed: true, links: [] }];
  });
  const linked = linksIn(textAt(json, "body")).flatMap((link): ForgeFile[] => {
    const uuid = /(?:^|\/)attachments\/([0-9a-f]{8}-[0-9a-f-]{27})$/.exec(link)?.[1];
    const isOwn = URL.canParse(link, web) && new URL(link, web).origin === new URL(web).origin;
    return uuid && isOwn ? [{ ...fileAt(uuid), name: "attachment", isListed: false, links: [link] }] : [];
  });
  return distinctFiles([...listed, ...linked]);
}

export const giteaReader: MetadataReader = {
  rights:
    "the scopes read:repository and read:issue, and for branch protections a repository's administrator",
  repositoryPath: (_base, repository) => apiPathOf(repository),
  firstPage: "limit=50&page=1",
  sinceParameter: "since",
  nextPage,
  feeds: [
    {
      name: "comments",
      path: "/issues/comments",
      kind: "comment",
      numberOf: (comment) => numberInUrl(comment, "issue_url", "pull_request_url"),
      isOn: hasEither,
    },
    {
      name: "issues and pull requests",
      path: "/issues?state=all",
      folder: "issues",
      numberField: "number",
      itemPath: (number) => `/issues/${number}`,
      readParts,
      isOn: hasEither,
      rights: {
        issues: { name: "issues", path: "/issues?type=issues", isOn: hasIssues },
        pulls: { name: "pull requests", path: "/issues?type=pulls", isOn: hasPulls },
      },
    },
  ],
  lists: [
    {
      name: "releases",
      path: "/releases",
      folder: "releases",
      idField: "id",
      isOn: (repository) => valueAt(repository, "has_releases") !== false,
    },
    { name: "labels", path: "/labels", folder: "labels", idField: "id", isOn: hasEither },
    {
      name: "milestones",
      path: "/milestones?state=all",
      folder: "milestones",
      idField: "id",
      isOn: hasEither,
    },
    {
      name: "branch protections",
      path: "/branch_protections",
      folder: "protections",
      idField: "rule_name",
      read: async (api) => (await api.get("/branch_protections")) as unknown[],
    },
  ],
  settleMs: 1000,
  volatile:
    /\.(download_count|mergeable|stale|official)$|^pull\.(base\.sha|merge_base|comments|review_comments|additions|deletions|changed_files)$|^milestones\.(open_issues|closed_issues|updated_at)$/,
  filesOf,
};
