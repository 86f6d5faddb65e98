/** The part of GitHub's API that a restore writes to. It refuses what GitHub's documentation says that it refuses. */
import { jsonReply } from "../fake-forge.ts";
import { refuse } from "../stateful-forge.ts";
import { githubJson } from "./github-json.ts";
import { accountId, defined, pageReply, route, withId, writer } from "./routes.ts";
import { notifyMentioned } from "./texts.ts";

const on = (template: string, area: string | undefined, answer) =>
  route(template.replace(" ", " /api/v3/repos/{owner}/{repo}"), area, (call) =>
    answer(call, githubJson(call)),
  );
const invalid = (problem: string) => refuse(422, `Validation Failed: ${problem}`);
const created = (json) => jsonReply(json, {}, 201);
const isLonger = (text: string | undefined, length: number) => [...(text ?? "")].length > length;
const labelNamed = ({ labels }, name: string) =>
  labels.find((each) => each.name.toLowerCase() === name.toLowerCase());

/** Returns the refusal of an item's or a comment's fields, or else notifies whom they name. */
function checked({ forge, tracker, body: { title, body, milestone, assignees = [] } }) {
  if (title?.trim() === "" || isLonger(title, 256)) return invalid("title is blank or too long");
  if (isLonger(body, 65_536)) return invalid("body is too long (maximum is 65536 characters)");
  if (milestone && !tracker.milestones.some(({ number }) => number === milestone))
    return invalid("milestone");
  notifyMentioned(forge, title, body);
  forge.notified.push(...assignees);
  return undefined;
}

/** A label that does not exist is created. */
const itemFields = ({ tracker, body: { title, body, labels, milestone, state, state_reason } }) =>
  defined({
    ...{ title, body, state, reason: state_reason },
    labels: labels?.map((name) => labelNamed(tracker, name) ?? tracker.addLabel({ name, color: "ededed" })),
    milestone: tracker.milestones.find(({ number }) => number === milestone),
  });

function pullProblem({ tracker, hosted, body: { head, base } }) {
  if (![head, base].every((branch) => tracker.tipOf(`refs/heads/${branch}`)))
    return "head or base is invalid";
  if (tracker.items.some((each) => each.state === "open" && each.head === head && each.base === base))
    return `A pull request already exists for ${head}`;
  return hosted.git.git("rev-list", `refs/heads/${base}..refs/heads/${head}`)
    ? undefined
    : `No commits between ${base} and ${head}`;
}

/** Publishing a release makes its tag, if that is missing. */
function saveRelease({ forge, tracker, hosted, body }, release?) {
  const {
    tag_name: tag = "untagged-1",
    name,
    draft: isDraft = false,
    prerelease: isPrerelease,
    target_commitish: target,
  } = body;
  if (isLonger(body.body, 125_000)) return invalid("body is too long (maximum is 125000 characters)");
  if (target && !/^[0-9a-f]{40}$/.test(target) && !tracker.tipOf(`refs/heads/${target}`))
    return invalid("target_commitish");
  if (!isDraft && tracker.releases.some((each) => each !== release && each.tag === tag && !each.isDraft))
    return invalid("tag_name already_exists");
  if (!isDraft && !tracker.tipOf(`refs/tags/${tag}`)) hosted.git.git("tag", tag);
  notifyMentioned(forge, body.body);
  const fields = defined({ tag, name, body: body.body, isDraft, isPrerelease, target, author: writer });
  const json = githubJson({ forge, tracker, hosted });
  return release
    ? jsonReply(json.release(tracker.edit(release, fields)))
    : created(json.release(tracker.addRelease(fields)));
}

/** Returns a request for a protection as GitHub shows it. It drops a user without access, and refuses an unknown team. */
function protectionRules(
  { required_status_checks: checks, required_pull_request_reviews: reviews, restrictions, ...switches },
  forge,
) {
  const named = (list) =>
    list && {
      users: list.users
        .filter((login) => login in forge.members)
        .map((login) => ({ login, id: accountId(login) })),
      ...{ teams: [], apps: [] },
    };
  return defined({
    ...Object.fromEntries(Object.entries(switches).map(([field, enabled]) => [field, { enabled }])),
    required_status_checks: checks && {
      strict: checks.strict,
      contexts: checks.contexts ?? checks.checks.map(({ context }) => context),
      checks: checks.checks ?? checks.contexts.map((context) => ({ context, app_id: null })),
    },
    required_pull_request_reviews: reviews && {
      ...reviews,
      dismissal_restrictions: named(reviews.dismissal_restrictions),
      bypass_pull_request_allowances: named(reviews.bypass_pull_request_allowances),
    },
    restrictions: named(restrictions),
  });
}

const issueOf = ({ tracker, number }) => tracker.issues.get(Number(number));
const protectionOf = ({ tracker, branch }) => tracker.protections.find(({ name }) => name === branch);
const signatures = "/branches/{branch}/protection/required_signatures";

export const githubWrites = [
  on("PATCH ", undefined, ({ forge, hosted, tracker, body: { has_issues, has_pull_requests } }) => {
    if ((has_issues ?? has_pull_requests) === undefined) return "elsewhere";
    Object.assign(tracker.has, defined({ issues: has_issues, pulls: has_pull_requests }));
    return jsonReply(forge.json(hosted));
  }),
  on("GET /collaborators/{login}/permission", undefined, ({ forge, login }) =>
    jsonReply({
      permission: { owner: "admin", maintainer: "write", developer: "write" }[forge.members[login]] ?? "none",
    }),
  ),
  on("POST /labels", "issues", ({ tracker, body: { name, color = "ededed", description = null } }, json) => {
    if (labelNamed(tracker, name)) return invalid("name already_exists");
    if (isLonger(name, 50) || isLonger(description, 100) || !/^[0-9a-f]{6}$/i.test(color))
      return invalid("label");
    return created(json.label(tracker.addLabel({ name, color, description })));
  }),
  on("POST /milestones", "issues", ({ tracker, body: { due_on, ...fields } }, json) =>
    tracker.milestones.some(({ title }) => title === fields.title)
      ? invalid("title already_exists")
      : created(
          json.milestone(
            tracker.addMilestone({ ...fields, dueOn: due_on?.slice(0, 10) ?? null, author: writer }),
          ),
        ),
  ),
  on("POST /issues", "issues", (call, json) =>
    call.tracker.has.issues
      ? (checked(call) ?? created(json.issue(call.tracker.addIssue({ ...itemFields(call), author: writer }))))
      : refuse(410, "Issues has been disabled in this repository."),
  ),
  on("POST /pulls", "pulls", (call, json) => {
    const [{ title, body, head, base, draft }, problem] = [call.body, pullProblem(call)];
    if (problem) return invalid(problem);
    return (
      checked(call) ??
      created(json.pull(call.tracker.addPull({ title, body, head, base, isDraft: draft, author: writer })))
    );
  }),
  on("PATCH /issues/comments/{id}", "issues", (call, json) => {
    const comment = withId(
      call.tracker.items.flatMap(({ comments }) => comments),
      call.id,
    );
    return comment && (checked(call) ?? jsonReply(json.comment(call.tracker.edit(comment, call.body))));
  }),
  on(
    "PATCH /issues/{number}",
    "issues",
    (call, json) =>
      issueOf(call) &&
      (checked(call) ?? jsonReply(json.issue(call.tracker.edit(issueOf(call), itemFields(call))))),
  ),
  on(
    "PUT /issues/{number}/lock",
    "issues",
    (call) => issueOf(call) && call.tracker.edit(issueOf(call), { isLocked: true }) && { status: 204 },
  ),
  on("POST /issues/{number}/comments", "issues", (call, json) => {
    if (!call.body.body?.trim()) return invalid("body cannot be blank");
    return (
      issueOf(call) &&
      (checked(call) ??
        created(json.comment(call.tracker.addComment(issueOf(call), { ...call.body, author: writer }))))
    );
  }),
  on("POST /releases", "releases", (call) => saveRelease(call)),
  on(
    "GET /releases/{id}",
    "releases",
    ({ tracker, id }, json) =>
      withId(tracker.releases, id) && jsonReply(json.release(withId(tracker.releases, id))),
  ),
  on(
    "PATCH /releases/{id}",
    "releases",
    (call) =>
      withId(call.tracker.releases, call.id) && saveRelease(call, withId(call.tracker.releases, call.id)),
  ),
  on("GET /releases/{id}/assets", "releases", (call, json) => {
    const release = withId(call.tracker.releases, call.id);
    return release && pageReply(call, release.files, (file) => json.asset(release, file));
  }),
  on("DELETE /releases/assets/{id}", "releases", ({ tracker, id }) => {
    const file = withId(
      tracker.releases.flatMap(({ files }) => files),
      id,
    );
    if (file) tracker.remove(file);
    return file && { status: 204 };
  }),
  route("POST /api/uploads/repos/{owner}/{repo}/releases/{id}/assets", "releases", (call) => {
    const release = withId(call.tracker.releases, call.id);
    const name = call.url.searchParams.get("name").replace(/[^\w.+@-]/g, ".");
    if (release.files.some((file) => file.name === name)) return invalid("name already_exists");
    if (call.request.body.length === 0) return invalid("size must be greater than or equal to 1");
    return created(githubJson(call).asset(release, call.tracker.addFile(release, name, call.request.body)));
  }),
  on("PUT /branches/{branch}/protection", "protections", (call, json) => {
    const { forge, tracker, branch, body } = call;
    if (!tracker.tipOf(`refs/heads/${branch}`)) return refuse(404, "Branch not found");
    const needed = [
      "required_status_checks",
      "enforce_admins",
      "required_pull_request_reviews",
      "restrictions",
    ];
    if (needed.some((field) => !(field in body))) return invalid("a field was not supplied");
    if (body.required_status_checks?.contexts && body.required_status_checks.checks)
      return invalid("checks and contexts");
    if (/"(teams|apps)":\["/.test(JSON.stringify(body))) return invalid("no such team or app");
    if (protectionOf(call)) tracker.remove(protectionOf(call));
    return jsonReply(json.protection(tracker.protect(branch, protectionRules(body, forge))));
  }),
  on(
    `GET ${signatures}`,
    "protections",
    (call) =>
      protectionOf(call) && jsonReply(protectionOf(call).rules.required_signatures ?? { enabled: false }),
  ),
  on(
    `POST ${signatures}`,
    "protections",
    (call) =>
      protectionOf(call) && jsonReply((protectionOf(call).rules.required_signatures = { enabled: true })),
  ),
  on("POST /rulesets", "protections", ({ tracker, body: { name, ...rules } }, json) =>
    tracker.rulesets.some((each) => each.name === name)
      ? invalid("Name must be unique")
      : created(json.ruleset(tracker.addRuleset(name, rules))),
  ),
];
