/** The part of GitLab's API that a restore writes to, as on the free tier. It refuses what GitLab's documentation says. */
import { jsonReply } from "../fake-forge.ts";
import { refuse } from "../stateful-forge.ts";
import { gitlabJson, notesOf } from "./gitlab-json.ts";
import { accountId, defined, pageReply, route, withId, writer } from "./routes.ts";
import { notifyMentioned, runQuickActions } from "./texts.ts";

const on = (template: string, area: string | undefined, answer) =>
  route(template.replace(" ", " /api/v4/projects/{project}"), area, (call) =>
    call.tracker.has[area] === false ? refuse(403, "403 Forbidden") : answer(call, gitlabJson(call)),
  );
const created = (json) => jsonReply(json, {}, 201);
const levels = { developer: 30, maintainer: 40, owner: 50 };
const userId = (name: string) => (name === writer ? 1 : accountId(name));
const isOwner = ({ forge }) => forge.members[writer] === "owner";
const badTitle = ({ body: { title } }) =>
  title?.trim() === "" || [...(title ?? "")].length > 255
    ? refuse(400, "title is blank or too long")
    : undefined;

/** Sets a request's fields on an item. A label that does not exist is created, and an unknown milestone is ignored. */
function update(call, item) {
  const { forge, tracker } = call;
  const {
    title,
    description,
    add_labels,
    labels = add_labels,
    milestone_id,
    state_event,
    discussion_locked,
    confidential,
  } = call.body;
  notifyMentioned(forge, title, description);
  const labelNamed = (name: string) =>
    tracker.labels.find((each) => each.name === name) ?? tracker.addLabel({ name, color: "6699cc" });
  const fields = {
    ...{
      isLocked: discussion_locked,
      isConfidential: confidential,
      state: state_event === "close" ? "closed" : undefined,
    },
    body: runQuickActions(call, item, description),
    labels: labels && [
      ...new Set([...item.labels, ...labels.split(",").map((name) => labelNamed(name.trim()))]),
    ],
    milestone: tracker.milestones.find(({ id }) => id === milestone_id),
  };
  return tracker.edit(item, defined(fields));
}

function itemRoutes(path: string, area: "issues" | "pulls", type: string) {
  const onItem = (template: string, answer) =>
    on(template.replace(" ", ` ${path}/{number}`), area, (call, json) => {
      const item = call.tracker[area].get(Number(call.number));
      return item && answer(call, item, json);
    });
  return [
    onItem("PUT ", (call, item, json) => jsonReply(json[type](update(call, item)))),
    onItem("GET /notes", (call, item, json) =>
      pageReply(call, notesOf(item), json.note, { isReversed: call.url.searchParams.get("sort") !== "asc" }),
    ),
    onItem("POST /notes", (call, item, json) => {
      if (!call.body.body?.trim()) return refuse(400, "note can't be blank");
      notifyMentioned(call.forge, call.body.body);
      const fields = {
        body: runQuickActions(call, item, call.body.body),
        isInternal: call.body.internal,
        author: writer,
      };
      return created(json.note(call.tracker.addComment(item, fields)));
    }),
    onItem("PUT /notes/{id}", (call, item, json) => {
      const note = withId(item.comments, call.id);
      notifyMentioned(call.forge, call.body.body);
      return (
        note &&
        jsonReply(json.note(call.tracker.edit(note, { body: runQuickActions(call, item, call.body.body) })))
      );
    }),
  ];
}

/** Returns the file of a multipart form, if its field is `file`. */
function fileIn({ body }) {
  const start = body.indexOf("\r\n\r\n");
  const name = /name="file"; filename="(.*)"/.exec(body.toString("utf8", 0, start))?.[1];
  return (
    name && {
      name: name.replace(/[^\p{L}\d_.+-]/gu, "_"),
      bytes: body.subarray(start + 4, body.lastIndexOf("\r\n--")),
    }
  );
}

const releaseOf = ({ tracker, tag }) => tracker.releases.find((each) => each.tag === tag);
const protectionOf = ({ tracker }, name: string) => tracker.protections.find((each) => each.name === name);

export const gitlabWrites = [
  route("GET /api/v4/users", undefined, ({ url }) => {
    const username = url.searchParams.get("username");
    return jsonReply([{ id: userId(username), username }]);
  }),
  on("GET /members/all/{id}", undefined, ({ forge, id }) => {
    const name = Object.keys(forge.members).find((each) => `${userId(each)}` === id);
    return name && jsonReply({ id: Number(id), username: name, access_level: levels[forge.members[name]] });
  }),
  on(
    "PUT ",
    undefined,
    ({
      forge,
      hosted,
      tracker,
      body: { issues_access_level: issues, merge_requests_access_level: pulls },
    }) => {
      if (!issues && !pulls) return "elsewhere";
      tracker.has[issues ? "issues" : "pulls"] = (issues ?? pulls) !== "disabled";
      return jsonReply(forge.json(hosted));
    },
  ),
  on("POST /labels", undefined, ({ tracker, body: { name, color, description = null } }, json) => {
    if (tracker.labels.some((each) => each.name === name)) return refuse(409, "Label already exists");
    if (name.includes(",") || !/^#[0-9a-f]{6}$/i.test(color)) return refuse(400, "title or color is invalid");
    return created(json.label(tracker.addLabel({ name, color: color.slice(1), description })));
  }),
  on("POST /milestones", undefined, ({ tracker, body: { title, description, due_date = null } }, json) =>
    tracker.milestones.some((each) => each.title === title)
      ? refuse(400, "title is already being used for another group or project milestone")
      : created(json.milestone(tracker.addMilestone({ title, description, dueOn: due_date }))),
  ),
  on("PUT /milestones/{id}", undefined, ({ tracker, id, body: { description, state_event } }, json) => {
    const fields = defined({ description, state: state_event === "close" ? "closed" : undefined });
    return (
      withId(tracker.milestones, id) &&
      jsonReply(json.milestone(tracker.edit(withId(tracker.milestones, id), fields)))
    );
  }),
  on("POST /issues", "issues", (call, json) => {
    // GitLab ignores the number that anyone but an owner asks for.
    const number = isOwner(call) ? call.body.iid : undefined;
    if (call.tracker.issues.has(number)) return refuse(409, "Duplicated issue");
    return (
      badTitle(call) ??
      created(
        json.issue(
          update(call, call.tracker.addIssue(defined({ number, title: call.body.title, author: writer }))),
        ),
      )
    );
  }),
  on("DELETE /issues/{number}", "issues", (call) => {
    const issue = call.tracker.issues.get(Number(call.number));
    if (!isOwner(call)) return refuse(403, "403 Forbidden");
    if (issue) call.tracker.remove(issue);
    return issue && { status: 204 };
  }),
  on("POST /merge_requests", "pulls", (call, json) => {
    const {
      tracker,
      body: { title, source_branch: head, target_branch: base },
    } = call;
    if (head === base || ![head, base].every((branch) => tracker.tipOf(`refs/heads/${branch}`)))
      return refuse(400, "branch is invalid");
    if (tracker.items.some((each) => each.state === "open" && each.head === head && each.base === base))
      return refuse(409, "Another open merge request already exists for this source branch");
    const fields = {
      title: title.replace(/^Draft: /, ""),
      isDraft: title.startsWith("Draft: "),
      head,
      base,
      author: writer,
    };
    return badTitle(call) ?? created(json.pull(update(call, tracker.addPull(fields))));
  }),
  ...itemRoutes("/issues", "issues", "issue"),
  ...itemRoutes("/merge_requests", "pulls", "pull"),
  on("POST /uploads", "attachments", ({ hosted, tracker, request }) => {
    const file = fileIn(request);
    const url = file && tracker.attach(file.name, file.bytes);
    return file
      ? created({ url, full_path: `/-/project/${hosted.id}${url}` })
      : refuse(400, "file is missing");
  }),
  on(
    "PUT /packages/generic/{name}/{version}/{file}",
    "packages",
    ({ tracker, name, version, file, request }) => {
      if (![name, version, file].every((each) => /^[\w.+-]+$/.test(each) && !each.includes("..")))
        return refuse(400, "file_name is invalid");
      tracker.packages.push({
        packagePath: [name, version, file].map(encodeURIComponent).join("/"),
        bytes: request.body,
      });
      return created({ message: "201 Created" });
    },
  ),
  on(
    "POST /releases",
    "releases",
    ({ forge, tracker, body: { tag_name: tag, name, description: body } }, json) => {
      if (releaseOf({ tracker, tag })) return refuse(409, "Release already exists");
      if (!tracker.tipOf(`refs/tags/${tag}`)) return refuse(422, "Ref is not specified");
      notifyMentioned(forge, body);
      return created(json.release(tracker.addRelease({ tag, name, body, author: writer })));
    },
  ),
  on("PUT /releases/{tag}", "releases", (call, json) => {
    notifyMentioned(call.forge, call.body.description);
    return (
      releaseOf(call) &&
      jsonReply(json.release(call.tracker.edit(releaseOf(call), { body: call.body.description })))
    );
  }),
  on("POST /releases/{tag}/assets/links", "releases", (call, json) => {
    const [release, { name, url }] = [releaseOf(call), call.body];
    if (release?.files.some((each) => each.name === name || each.url === url))
      return refuse(400, "Name or URL has already been taken");
    return release && created(json.link(call.tracker.addLink(release, name, url)));
  }),
  on(
    "GET /protected_branches/{name}",
    "protections",
    (call, json) =>
      protectionOf(call, call.name) && jsonReply(json.protection(protectionOf(call, call.name))),
  ),
  on("DELETE /protected_branches/{name}", "protections", (call) => {
    const protection = protectionOf(call, call.name);
    if (protection) call.tracker.remove(protection);
    return protection && { status: 204 };
  }),
  on("POST /protected_branches", "protections", (call, json) => {
    const { name, push_access_level = 40, merge_access_level = 40, allow_force_push = false } = call.body;
    if (protectionOf(call, name)) return refuse(409, `Protected branch '${name}' already exists`);
    const [push_access_levels, merge_access_levels] = [push_access_level, merge_access_level].map(
      (access_level) => [{ access_level }],
    );
    return created(
      json.protection(
        call.tracker.protect(name, { push_access_levels, merge_access_levels, allow_force_push }),
      ),
    );
  }),
];
