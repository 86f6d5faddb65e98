/** The part of GitHub's API that reads issues, pull requests and releases. */
import { jsonReply } from "../fake-forge.ts";
import { refuse } from "../stateful-forge.ts";
import { githubJson } from "./github-json.ts";
import { githubWrites } from "./github-writes.ts";
import { feedReply, fileReply, pageReply, route, withId } from "./routes.ts";

const refusal = "Resource not accessible by personal access token";

const get = (path: string, area: string | undefined, answer) =>
  route(`GET /api/v3/repos/{owner}/{repo}${path}`, area, (call) => answer(call, githubJson(call)));

/** Whether the token sees an item. The lists of both kinds leave out the kind that it may not read. */
function shows({ forge, tracker }, type: "issue" | "pull") {
  return tracker.has[`${type}s`] && !forge.refused.has(`${type}s`);
}

/** Answers with a page of the items that the token sees, or of what `partsOf` gives for them. */
function feed(call, name: string, types: string[], toJson, partsOf?) {
  if (types.every((type) => call.forge.refused.has(`${type}s`))) return refuse(403, refusal);
  const query = Object.fromEntries(call.url.searchParams);
  if (name === "issues" && query.page >= 100 && !query.after)
    return refuse(422, "Pagination with the page parameter is not supported for large datasets");
  const shown = types.filter((type) => shows(call, type));
  const {
    state = partsOf ? "all" : "open",
    direction = partsOf && !query.sort ? "asc" : "desc",
    since,
  } = query;
  const collect = () =>
    call.tracker.items
      .filter((item) => shown.includes(item.type) && (state === "all" || item.state === state))
      .flatMap(partsOf ?? ((item) => item));
  const field = query.sort === "updated" ? "updatedMs" : "createdMs";
  return feedReply(call, `${name} ${shown} ${state}`, collect, toJson, {
    field,
    isReversed: direction === "desc",
    since,
  });
}

function withItem(call, answer, type?: "pull") {
  const item = call.tracker.issues.get(Number(call.number));
  if (!item && !type && call.number <= call.tracker.last.issue) return refuse(410, "This issue was deleted");
  if (!item || item.type !== (type ?? item.type)) return undefined;
  if (call.forge.refused.has(`${item.type}s`)) return refuse(403, refusal);
  return shows(call, item.type) ? answer(item) : refuse(410, "Issues are disabled for this repo");
}

/** Asked for HTML, GitHub shows each image by a signed link that needs no token. */
function textReply({ request }, json) {
  if (!/html\+json/.test(request.headers.accept)) return jsonReply(json);
  const signed = '<img src="$1/storage/user/7/files/$2?token=signed&amp;v=1">';
  const body_html = json.body.replace(/(http:[^\s)]+)\/user-attachments\/assets\/([\w-]+)/g, signed);
  return jsonReply({ ...json, body: undefined, body_html });
}

const both = ["issue", "pull"];
const allFiles = ({ releases }) => releases.flatMap(({ files }) => files);
const attachmentOf = ({ forge, key }) =>
  forge.repositories
    .flatMap(({ tracker }) => tracker.attachments)
    .find((each) => each.key === key || `${each.id}` === key);

const routes = [
  get("/issues", undefined, (call, json) => feed(call, "issues", both, json.issue)),
  get("/issues/comments", undefined, (call, json) =>
    feed(call, "comments", both, json.comment, (item) => item.comments),
  ),
  get("/issues/comments/{id}", undefined, (call, json) => {
    const comment = withId(
      call.tracker.items.flatMap(({ comments }) => comments),
      call.id,
    );
    return comment && textReply(call, json.comment(comment));
  }),
  get("/issues/{number}", undefined, (call, json) =>
    withItem(call, (item) => textReply(call, json.issue(item))),
  ),
  get("/issues/{number}/comments", undefined, (call, json) =>
    withItem(call, (item) => pageReply(call, item.comments, json.comment)),
  ),
  get("/pulls", "pulls", (call, json) => feed(call, "pulls", ["pull"], json.listedPull)),
  get("/pulls/comments", "pulls", (call, json) =>
    feed(call, "review comments", ["pull"], json.reviewComment, (item) => item.reviewComments),
  ),
  get("/pulls/{number}", "pulls", (call, json) =>
    withItem(call, (item) => jsonReply(json.pull(item)), "pull"),
  ),
  get("/pulls/{number}/reviews", "pulls", (call, json) =>
    withItem(call, (item) => pageReply(call, item.reviews, json.review), "pull"),
  ),
  get("/pulls/{number}/comments", "pulls", (call, json) =>
    withItem(call, (item) => pageReply(call, item.reviewComments, json.reviewComment), "pull"),
  ),
  get("/labels", undefined, (call, json) => pageReply(call, call.tracker.labels, json.label)),
  get("/milestones", undefined, (call, json) => {
    const state = call.url.searchParams.get("state") ?? "open";
    return pageReply(
      call,
      call.tracker.milestones.filter((each) => state === "all" || each.state === state),
      json.milestone,
    );
  }),
  get("/releases", "releases", (call, json) =>
    pageReply(call, call.tracker.releases, json.release, { isReversed: true }),
  ),
  get("/releases/assets/{id}", "releases", ({ forge, tracker, request, id }) => {
    if (!withId(allFiles(tracker), id)) return undefined;
    if (request.headers.accept !== "application/octet-stream") return jsonReply({ id: Number(id) });
    return {
      status: 302,
      headers: { location: `${forge.origin}/storage/releases/${id}?X-Amz-Signature=signed` },
    };
  }),
  route(
    "GET /storage/releases/{id}",
    undefined,
    ({ forge, id }) => {
      const file = withId(
        forge.repositories.flatMap(({ tracker }) => allFiles(tracker)),
        id,
      );
      if (file) file.downloads++;
      return fileReply(file);
    },
    { isOpen: true },
  ),
  get("/branches", undefined, (call) =>
    pageReply(call, call.tracker.protections, ({ name }) => ({
      name,
      protected: true,
      protection: { enabled: true },
    })),
  ),
  get("/branches/{branch}/protection", "protections", ({ tracker, branch }, json) => {
    const protection = tracker.protections.find(({ name }) => name === branch);
    return protection ? jsonReply(json.protection(protection)) : refuse(404, "Branch not protected");
  }),
  get("/rulesets", undefined, (call, json) =>
    pageReply(call, call.tracker.rulesets, (each) => ({
      ...json.ruleset(each),
      rules: undefined,
      conditions: undefined,
    })),
  ),
  get(
    "/rulesets/{id}",
    undefined,
    ({ tracker, id }, json) =>
      withId(tracker.rulesets, id) && jsonReply(json.ruleset(withId(tracker.rulesets, id))),
  ),
  route(
    "GET /storage/user/7/files/{key}",
    undefined,
    (call) => call.url.search === "?token=signed&v=1" && fileReply(attachmentOf(call)),
    { isOpen: true },
  ),
  route("GET /user-attachments/assets/{key}", "attachments", (call) => fileReply(attachmentOf(call))),
  route("GET /user-attachments/files/{key}/{name}", "attachments", (call) => fileReply(attachmentOf(call))),
];

export const github = {
  routes: [...routes, ...githubWrites],
  refusal,
  features: ({ tracker }) => ({ has_issues: tracker.has.issues, has_pull_requests: tracker.has.pulls }),
  linkTo: ({ id, key, name }, { origin }) =>
    `${origin}/user-attachments/${/\.(png|jpg|gif|mp4)$/.test(name) ? `assets/${key}` : `files/${id}/${encodeURIComponent(name)}`}`,
};
