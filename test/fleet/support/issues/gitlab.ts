/** The part of GitLab's API that reads issues, merge requests and releases. */
import { jsonReply } from "../fake-forge.ts";
import { refuse } from "../stateful-forge.ts";
import { gitlabJson, threadsOf } from "./gitlab-json.ts";
import { gitlabWrites } from "./gitlab-writes.ts";
import { feedReply, fileReply, pageReply, route } from "./routes.ts";

const refusal = "403 Forbidden";

const get = (path: string, area: string | undefined, answer) =>
  route(`GET /api/v4/projects/{project}${path}`, area, (call) =>
    call.tracker.has[area] === false ? refuse(403, refusal) : answer(call, gitlabJson(call)),
  );

function feed(call, area: "issues" | "pulls", toJson) {
  const { state = "all", order_by, sort, updated_after } = Object.fromEntries(call.url.searchParams);
  const collect = () =>
    [...call.tracker[area].values()].filter((item) => state === "all" || state.startsWith(item.state));
  const field = order_by === "updated_at" ? "updatedMs" : "createdMs";
  return feedReply(call, `${area} ${state}`, collect, toJson, {
    field,
    isReversed: sort !== "asc",
    since: updated_after,
  });
}

function withItem({ tracker, number }, area: "issues" | "pulls", answer) {
  const item = tracker[area].get(Number(number));
  return item && answer(item);
}

const secretOf = ({ key }) => key.replaceAll("-", "");

const itemRoutes = (path: string, area: "issues" | "pulls", type: string) => [
  get(path, area, (call, json) => feed(call, area, json[type])),
  get(`${path}/{number}`, area, (call, json) => withItem(call, area, (item) => jsonReply(json[type](item)))),
  get(`${path}/{number}/discussions`, area, (call, json) =>
    withItem(call, area, (item) => pageReply(call, threadsOf(item), json.thread)),
  ),
];

const routes = [
  ...itemRoutes("/issues", "issues", "issue"),
  ...itemRoutes("/merge_requests", "pulls", "pull"),
  get("/merge_requests/{number}/approvals", "pulls", (call, json) =>
    withItem(call, "pulls", (item) => jsonReply(json.approvals(item))),
  ),
  get("/labels", undefined, (call, json) => pageReply(call, call.tracker.labels, json.label)),
  get("/milestones", undefined, (call, json) =>
    pageReply(call, call.tracker.milestones, json.milestone, { isReversed: true }),
  ),
  get("/releases", "releases", (call, json) =>
    pageReply(call, call.tracker.releases, json.release, { isReversed: true }),
  ),
  get("/protected_branches", "protections", (call, json) =>
    pageReply(call, call.tracker.protections, json.protection),
  ),
  get("/uploads/{secret}/{name}", "attachments", ({ tracker, secret, name }) =>
    fileReply(tracker.attachments.find((each) => secretOf(each) === secret && each.name === name)),
  ),
  get("/packages/generic/{name}/{version}/{file}", "packages", ({ tracker, name, version, file }) => {
    const path = [name, version, file].map(encodeURIComponent).join("/");
    return fileReply(tracker.packages.findLast(({ packagePath }) => packagePath === path));
  }),
];

const level = (isOn: boolean | "private") => (isOn === "private" ? isOn : isOn ? "enabled" : "disabled");

export const gitlab = {
  routes: [...routes, ...gitlabWrites],
  refusal,
  features: ({ tracker: { has } }) => ({
    issues_access_level: level(has.issues),
    merge_requests_access_level: level(has.pulls),
  }),
  linkTo: (attachment) => `/uploads/${secretOf(attachment)}/${encodeURIComponent(attachment.name)}`,
};
