/** Issues, pull requests and releases go from one real Gitea through the store to another, by the built CLI. */
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { until } from "../../infra/local/processes.ts";
import { Cli } from "../cli/support/run.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { createRepository, withToken } from "./support/gitea.ts";

const [zip, png] = [randomBytes(300_000), Buffer.from("\x89PNG a picture", "latin1")];
const source = new TestRepository();
let from, to, cli: Cli, url: string, firstComment, beforeEdit: string;

const api = (gitea, method: string, path: string, body?: object, repository = "acme/web") =>
  gitea.api(method, `repos/${repository}${path}`, body);

/** Calls the API of the first Gitea as bob, who has no rights but to read. */
async function asBob(gitea, path: string, body: object) {
  const headers = { authorization: `token ${gitea.token}`, sudo: "bob", "content-type": "application/json" };
  const address = `${gitea.origin}/api/v1/repos/acme/web${path}`;
  const reply = await fetch(address, { method: "POST", headers, body: JSON.stringify(body) });
  expect(reply.status).toBeLessThan(300);
  return reply.json();
}

async function upload(path: string, name: string, bytes: Buffer) {
  const body = new FormData();
  body.set("attachment", new Blob([bytes]), name);
  const headers = { authorization: `token ${from.token}` };
  return (
    await fetch(`${from.origin}/api/v1/repos/acme/web${path}/assets`, { method: "POST", headers, body })
  ).json();
}

async function download(gitea, link: string) {
  const reply = await fetch(new URL(link, gitea.origin), {
    headers: { authorization: `token ${gitea.token}` },
  });
  return Buffer.from(await reply.arrayBuffer());
}

async function itemsOn(gitea, repository?: string) {
  const items = await api(gitea, "GET", "/issues?state=all", undefined, repository);
  return items
    .reverse()
    .map(({ number, title, state, labels, milestone, pull_request: pull, is_locked: isLocked }) => ({
      ...{ number, title, state, isLocked, isPull: Boolean(pull), milestone: milestone?.title },
      labels: labels.map(({ name, color }) => `${name} ${color}`),
    }));
}

/** Runs a command that must succeed, and returns its result with the requests that it made to an API. */
async function traced(args: string[], env = {}) {
  const { code, stdout, stderr } = await cli.run([...args, "--json", "-v"], { env });
  expect({ code, stderr }).toMatchObject({ code: 0 });
  const requests = stderr.match(/[A-Z]+ http:\S+\/api\/v1\/\S+/g);
  return { result: JSON.parse(stdout), requests, writes: requests.filter((line) => !line.startsWith("GET")) };
}

beforeAll(async () => {
  [from, to] = await Promise.all([startGitea(tempDir()), startGitea(tempDir())]);
  const bob = {
    username: "bob",
    email: "bob@example.com",
    password: "test-pass-123",
    must_change_password: false,
  };
  await Promise.all([from, to].map((gitea) => gitea.api("POST", "admin/users", bob)));
  await from.api("POST", "orgs", { username: "acme" });
  await to.api("POST", "user/repos", { name: "lib" });
  await api(to, "POST", "/issues", { title: "Another project's" }, "tester/lib");
  url = await createRepository(from, "acme/web", { private: false });
  source.commitAll([{ files: { "a.txt": "one\n" } }, { ref: "refs/tags/v1" }]);
  for (const branch of ["topic", "dropped"]) {
    source.git("branch", branch, "main");
    source.commit({ ref: `refs/heads/${branch}`, files: { "a.txt": `${branch}\n` } });
  }
  source.git("push", "--mirror", withToken(from, url));
  await until("Gitea has read the push", async () => !(await api(from, "GET", "")).empty);

  const bug = await api(from, "POST", "/labels", { name: "bug", color: "#d73a4a" });
  const milestone = await api(from, "POST", "/milestones", { title: "1.0", state: "closed" });
  const fields = { labels: [bug.id], milestone: milestone.id, assignees: ["tester"] };
  await api(from, "POST", "/issues", { title: "It is slow", body: "@bob, see `@here` and #4", ...fields });
  await api(from, "POST", "/issues", { title: "Spam" });
  await asBob(from, "/issues", {
    title: "It crashes",
    body: `tester/lib#1, [it](${to.origin}/tester/lib/issues/1)`,
  });
  await api(from, "POST", "/pulls", {
    title: "Make it fast",
    body: "Fixes #1",
    head: "topic",
    base: "main",
    ...fields,
  });
  await api(from, "POST", "/pulls", { title: "Make it slower", head: "dropped", base: "main" });
  await api(from, "DELETE", "/issues/2");
  for (const number of [3, 5]) await api(from, "PATCH", `/issues/${number}`, { state: "closed" });
  await api(from, "PUT", "/issues/3/lock", {});
  firstComment = await asBob(from, "/issues/1/comments", { body: "The first wording" });
  const shown = await api(from, "POST", "/issues/1/comments", { body: "A picture follows" });
  const { uuid } = await upload(`/issues/comments/${shown.id}`, "shot.png", png);
  await api(from, "PATCH", `/issues/comments/${shown.id}`, { body: `![shot](/attachments/${uuid})` });
  const comments = [{ path: "a.txt", new_position: 1, body: "Why this word?" }];
  await asBob(from, "/pulls/4/reviews", { event: "REQUEST_CHANGES", body: "Not yet", comments });
  const release = await api(from, "POST", "/releases", {
    tag_name: "v1",
    name: "One",
    body: "By @bob",
    prerelease: true,
  });
  await upload(`/releases/${release.id}`, "app.zip", zip);
  await api(from, "POST", "/releases", { tag_name: "v2", name: "Two", draft: true });
  const pushers = { enable_push: true, enable_push_whitelist: true, push_whitelist_teams: ["Owners"] };
  await api(from, "POST", "/branch_protections", { rule_name: "main", required_approvals: 2, ...pushers });

  cli = new Cli({
    PACKVAULT_SOURCES: `${from.origin}/acme`,
    PACKVAULT_TOKEN: from.token,
    PACKVAULT_METADATA: "true",
  });
  await cli.ok(["sync"]);
  beforeEdit = new Date().toISOString();
  await api(from, "PATCH", `/issues/comments/${firstComment.id}`, { body: "The second wording" });
  await cli.ok(["sync"]);
});
afterAll(() => Promise.all([from?.stop(), to?.stop()]));

test("stock git reads a comment's first wording from the earlier snapshot", () => {
  const clone = tempDir();
  const archive = join(cli.store, new URL(url).host.replace(":", "_"), "acme/web@metadata.git");
  git(clone, ["clone", "--bare", archive, "."]);
  fsck(clone);
  const wording = (commit: string) =>
    JSON.parse(git(clone, ["show", `${commit}:issues/0xx/1.comment-${firstComment.id}.json`])).body;
  expect([wording("main~"), wording("main")]).toEqual(["The first wording", "The second wording"]);
});

test("a quiet repository costs at most 3 requests, and makes no snapshot", async () => {
  const { result, requests } = await traced(["archive", url]);
  expect(result.metadata).toMatchObject({ status: "unchanged", result: { snapshot: 2 } });
  expect(requests.filter((line) => line.includes("/acme/web/")).length).toBeLessThanOrEqual(3);
  expect(result.metadata.result.requests).toBeLessThanOrEqual(3);
});

test("an empty Gitea gets the same numbers, states, labels and bytes, and a second restore writes nothing", async () => {
  const env = { PACKVAULT_PUSH_TOKEN: to.token };
  const restore = ["restore", "--all", `${from.origin}/acme`, "--push", `${to.origin}/acme`];
  const created = {
    issues: 3,
    pullRequests: 1,
    comments: 4,
    labels: 1,
    milestones: 1,
    releases: 2,
    files: 2,
    protections: 1,
  };
  const planned = await traced([...restore, "--dry-run"], env);
  expect(planned).toMatchObject({ writes: [], result: { restored: [{ metadata: { created } }] } });
  const { result, requests } = await traced(restore, env);
  // Had Gitea not read the push before the first issue, `Fixes #1` in an old commit would close that.
  const firstIssue = requests.findIndex((line) => /^POST .*\/issues\W?$/.test(line));
  expect(requests[firstIssue - 1]).toMatch(/^GET .*\/repos\/acme\/web\W?$/);
  expect(result.restored).toMatchObject([
    { metadata: { status: "restored", snapshot: 2, created, renumbered: [], gaps: [] } },
  ]);

  const clone = tempDir();
  source.git("clone", "--mirror", withToken(to, `${to.origin}/acme/web.git`), clone);
  fsck(clone);
  expect(refsOf(clone).refs.filter((line) => !line.includes("refs/pull/4/"))).toEqual(
    refsOf(source.dir).refs,
  );
  const expected = (await itemsOn(from)).map((item) => ({ ...item, isPull: item.number === 4 }));
  expect(expected.map(({ number, state }) => `${number} ${state}`)).toEqual([
    "1 open",
    "3 closed",
    "4 open",
    "5 closed",
  ]);
  expect(await itemsOn(to)).toEqual(expected);
  expect(await api(to, "GET", "/milestones?state=all")).toMatchObject([{ title: "1.0", state: "closed" }]);

  const [first, third, closedPull] = await Promise.all(
    [1, 3, 5].map((number) => api(to, "GET", `/issues/${number}`)),
  );
  expect(first).toMatchObject({
    assignees: null,
    body: expect.stringContaining("@\u2060bob, see `@here` and #4"),
  });
  expect(third.body).toMatch(/`bob` opened this on \d{4}-\d\d-\d\d [\d:]+ UTC, as issue `#3`/);
  expect(closedPull.body).toContain(
    `merge \`dropped\`, at ${source.git("rev-parse", "dropped")}, into \`main\`. It was closed`,
  );
  const [edited, pictured] = await api(to, "GET", "/issues/1/comments");
  expect(edited.body).toMatch(/`bob` commented on .*\n\nThe second wording$/);
  expect(await download(to, /!\[shot\]\((.*)\)/.exec(pictured.body)[1])).toEqual(png);
  expect(
    (await api(to, "GET", "/issues/4/comments")).map(({ body }) => body).sort((a, b) => a.length - b.length),
  ).toEqual([
    expect.stringMatching(/`bob` requested changes on .*\n\nNot yet$/),
    expect.stringMatching(/`bob` commented on `a.txt`, line 1 at .*\+topic.*Why this word\?$/s),
  ]);

  const releases = (await api(to, "GET", "/releases")).sort((a, b) => a.id - b.id);
  expect(releases).toMatchObject([
    { tag_name: "v1", name: "One", prerelease: true, draft: false, assets: [{ name: "app.zip" }] },
    { tag_name: "v2", name: "Two", draft: true, assets: [] },
  ]);
  expect((await download(to, releases[0].assets[0].browser_download_url)).equals(zip)).toBe(true);
  expect(await api(to, "GET", "/branch_protections")).toMatchObject([
    { rule_name: "main", required_approvals: 2, push_whitelist_teams: ["Owners"] },
  ]);
  expect(await to.api("GET", "notifications?all=true&sudo=bob")).toEqual([]);
  expect(await api(to, "GET", "/issues/1/timeline", undefined, "tester/lib")).toBeNull();

  expect(await traced(restore, env)).toMatchObject({
    writes: [],
    result: { restored: [{ metadata: { existing: 6 } }] },
  });
});

test("a time restores the first wording, to a repository that has its issues turned off", async () => {
  await to.api("POST", "orgs", { username: "earlier" });
  const destination = await createRepository(to, "earlier/web");
  await api(
    to,
    "PATCH",
    "",
    { has_issues: false, has_pull_requests: false, has_releases: false },
    "earlier/web",
  );
  const output = await cli.ok(["restore", url, "--push", destination, "--at", beforeEdit], {
    env: { PACKVAULT_PUSH_TOKEN: to.token },
  });
  expect(output).toContain(
    "Restored 3 issues, 1 pull request, 4 comments, 1 label, 1 milestone, 2 releases, 2 files",
  );
  const [comment] = await api(to, "GET", "/issues/1/comments", undefined, "earlier/web");
  expect(comment.body).toContain("The first wording");
});

test("in place, only a deleted issue comes back, once and under a new number, whatever marker somebody pastes", async () => {
  const restore = ["restore", url, "--push", url];
  const [{ body: marked }, [label]] = [await api(to, "GET", "/issues/3"), await api(from, "GET", "/labels")];
  await api(from, "PATCH", "/issues/1", { title: "Edited since" });
  await api(from, "PATCH", `/labels/${label.id}`, { name: "defect" });
  expect((await traced(restore)).writes).toEqual([]);

  await api(from, "DELETE", "/issues/3");
  await asBob(from, "/issues", { title: "It crashes", body: marked });
  expect((await traced(restore)).result.metadata).toMatchObject({
    status: "restored",
    created: { issues: 1, labels: 0, releases: 0 },
    renumbered: [{ from: "#3", to: "#7" }],
  });
  expect(await api(from, "GET", "/issues/7")).toMatchObject({
    state: "closed",
    body: expect.stringContaining("as issue `#3`"),
  });
  expect((await traced(restore)).writes).toEqual([]);
});
