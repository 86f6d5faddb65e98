/** Two owners on a real Gitea are attacked, and brought back in place and on a second Gitea. The tests run in order. */
import { execSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { until } from "../../infra/local/processes.ts";
import { bin, Cli } from "../cli/support/run.ts";
import { fileOf } from "../fleet/support/settings.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { gitWithLfs } from "./support/git-lfs.ts";
import { createRepository, push, withToken } from "./support/gitea.ts";
import { noise } from "./support/histories.ts";

const owners = ["acme", "labs"];
const film = noise("film", 300_000);
let first, second, cli: Cli, lfsGit, goodTime: string, good;

const urlOf = (path: string, gitea = first) => `${gitea.origin}/${path}.git`;

async function seed(path: string, settings = {}) {
  const source = new TestRepository();
  const [tagged] = source.commitAll([
    { message: path },
    {},
    { ref: "refs/heads/topic", message: `${path} topic` },
  ]);
  source.git("tag", "-a", "-m", "One", "v1", tagged);
  await push(first, source.dir, await createRepository(first, path, settings));
  await until("Gitea has read the push", async () => !(await first.api("GET", `repos/${path}`)).empty);
  return source;
}

/** Returns the refs of a fresh clone, which git has checked. */
function clonedRefs(gitea, path: string) {
  const dir = tempDir();
  git(dir, ["clone", "--quiet", "--mirror", withToken(gitea, urlOf(path, gitea)), "."]);
  fsck(dir);
  return refsOf(dir);
}

/** Returns each repository's settings and refs, and the refs of the wiki of `acme/api`. */
async function stateOf(gitea) {
  const state = { wiki: clonedRefs(gitea, "acme/api.wiki") };
  for (const owner of owners) {
    for (const each of await gitea.api("GET", `orgs/${owner}/repos?limit=50`)) {
      const { full_name, private: isPrivate, internal, description, topics, default_branch, archived } = each;
      const { refs } = clonedRefs(gitea, full_name);
      state[full_name] = { isPrivate, internal, description, topics, default_branch, archived, refs };
    }
  }
  return state;
}

function filmOn(gitea) {
  const dir = tempDir();
  lfsGit(dir, "clone", "--quiet", withToken(gitea, urlOf("acme/assets", gitea)), ".");
  return readFileSync(join(dir, "film.bin"));
}

function restoreArgs(owner: string, gitea, ...flags: string[]) {
  return [
    "restore",
    "--all",
    `${first.origin}/${owner}`,
    "--push",
    `${gitea.origin}/${owner}`,
    "--at",
    goodTime,
    ...flags,
  ];
}

const writing = (gitea) => ({ env: { PACKVAULT_PUSH_TOKEN: gitea.token } });

/** Starts a restore, and kills it as soon as its first repository is done. */
async function killedHalfWay(args: string[], gitea) {
  const { child, ended } = cli.start([...args, "--jobs", "2"], writing(gitea));
  child.stderr.on("data", (text) => /^\d+\/\d+ /m.test(`${text}`) && child.kill("SIGKILL"));
  expect(await ended).toMatchObject({ signal: "SIGKILL" });
}

beforeAll(async () => {
  [first, second, lfsGit] = await Promise.all([startGitea(tempDir()), startGitea(tempDir()), gitWithLfs()]);
  const reply = await fetch(`${first.origin}/api/v1/users/tester/tokens`, {
    method: "POST",
    headers: { authorization: `Basic ${btoa("tester:test-pass-123")}`, "content-type": "application/json" },
    body: JSON.stringify({ name: "backup", scopes: ["read:repository", "read:organization"] }),
  });
  const { sha1: token } = await reply.json();
  const sources = owners.map((owner) => ({ url: `${first.origin}/${owner}`, token }));
  cli = new Cli({ PACKVAULT_CONFIG: fileOf({ sources }) });
});
afterAll(() => Promise.all([first?.stop(), second?.stop()]));

test("renames, a transfer and a reused name raise no alarm, and fetch nothing twice", async () => {
  await first.api("POST", "orgs", { username: "acme" });
  await first.api("POST", "orgs", { username: "labs", visibility: "private" });
  await seed("acme/api", { description: "The API" });
  await first.api("PUT", "repos/acme/api/topics", { topics: ["backend", "go"] });
  await first.api("PATCH", "repos/acme/api", { default_branch: "topic" });
  await first.api("POST", "repos/acme/api/wiki/new", { title: "Guide", content_base64: btoa("Welcome") });
  await Promise.all([seed("acme/old-name"), seed("acme/site"), seed("acme/Tools"), seed("acme/research")]);
  await seed("acme/legacy", { private: false });
  await first.api("PATCH", "repos/acme/legacy", { archived: true });
  await seed("labs/notes", { private: false });
  await createRepository(first, "labs/empty");
  const work = tempDir();
  lfsGit(work, "init", "--initial-branch=main");
  lfsGit(work, "lfs", "track", "*.bin");
  writeFileSync(join(work, "film.bin"), film);
  lfsGit(work, "add", ".");
  lfsGit(work, "commit", "--message", "Add a film");
  lfsGit(work, "push", withToken(first, await createRepository(first, "acme/assets")), "main");
  await cli.ok(["sync"]);

  await first.api("PATCH", "repos/acme/old-name", { name: "new-name" });
  await first.api("PATCH", "repos/acme/Tools", { name: "tools" });
  await first.api("POST", "repos/acme/research/transfer", { new_owner: "labs" });
  const renamed = await cli.run(["sync", "--quiet", "--json"]);
  expect(renamed.stderr).toBe("");
  expect(JSON.parse(renamed.stdout)).toMatchObject({ counts: { archived: 0, unchanged: 10 }, alerts: [] });
  for (const path of ["acme/old-name", "acme/new-name", "acme/Tools", "acme/tools", "labs/research"])
    expect((await cli.json(["log", urlOf(path)])).snapshots).toMatchObject([{ snapshot: 1 }]);

  await first.api("DELETE", "repos/acme/site");
  await createRepository(first, "acme/site", { private: false, auto_init: true });
  expect(await cli.json(["sync"])).toMatchObject({ counts: { archived: 1 }, alerts: [] });
  expect(await cli.run(["sync", "--quiet"])).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect(await cli.json(["status"])).toMatchObject({ counts: { current: 10, gone: 1, unlisted: 0 } });
  good = await stateOf(first);
  goodTime = new Date().toISOString();
});

test("status and the timeline show an attack, and a command that status prints undoes its part", async () => {
  const evil = new TestRepository();
  evil.commit({ message: "Pay up" });
  const attack = (path: string, ...refspecs: string[]) =>
    evil.git("push", "--quiet", "--force", withToken(first, urlOf(path)), ...refspecs);
  attack("acme/api", "main:topic", ":refs/heads/main", "main:refs/tags/v1");
  attack("acme/api.wiki", "main:main");
  attack("acme/tools", ":refs/heads/topic");
  attack("labs/research", "main:main");
  await first.api("PATCH", "repos/acme/api", { private: false, description: "Pay up" });
  for (const path of ["acme/assets", "acme/new-name", "acme/legacy", "labs/empty"])
    await first.api("DELETE", `repos/${path}`);
  await createRepository(first, "acme/ransom", { auto_init: true });
  await cli.ok(["sync"]);

  const { events } = await cli.json(["log", "--all", "--since", goodTime]);
  const marked = events.flatMap(({ marks, repository }) =>
    marks.map((mark) => `${mark} ${repository.slice(first.origin.length + 1)}`),
  );
  expect([...new Set(marked)].sort()).toEqual([
    ...["deletion acme/api.git", "deletion acme/tools.git"],
    ...["rewrite acme/api.git", "rewrite acme/api.wiki.git", "rewrite labs/research.git"],
    ...["acme/assets", "acme/legacy", "acme/new-name", "labs/empty"].map((path) => `vanished ${path}.git`),
  ]);

  const status = await cli.run(["status"]);
  expect(status).toMatchObject({ code: 1, stderr: expect.stringContaining("not been undone") });
  const undo = /packvault (restore \S+tools\.git .*)/.exec(status.stdout)[1];
  execSync(`"${process.execPath}" "${bin}" ${undo}`, {
    env: { ...process.env, ...cli.env, ...writing(first).env },
  });
  expect(clonedRefs(first, "acme/tools").refs).toEqual(good["acme/tools"].refs);
});

test("a dry run and a read-only token change nothing", async () => {
  const [attacked, timeline] = [await stateOf(first), await cli.json(["log", "--all"])];
  const plan = await cli.ok(restoreArgs("acme", first, "--force", "--dry-run"));
  expect(plan).toMatch(/Would create \S+assets\.git/);
  expect(plan).toMatch(/forced .* refs\/heads\/topic/);
  expect(await cli.json(["log", "--all"])).toEqual(timeline);
  expect(await cli.run(restoreArgs("acme", first, "--force"))).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("PACKVAULT_PUSH_TOKEN"),
  });
  expect(await stateOf(first)).toEqual(attacked);
});

test("one command for each owner fills an empty Gitea, and finishes on the second try after a kill", async () => {
  await killedHalfWay(restoreArgs("acme", second), second);
  for (const owner of owners) await cli.ok(restoreArgs(owner, second), writing(second));
  expect(await stateOf(second)).toEqual(good);
  expect(filmOn(second).equals(film)).toBe(true);
  expect(await second.api("GET", "repos/acme/api/wiki/pages")).toMatchObject([{ title: "Guide" }]);
  expect(await cli.ok(restoreArgs("acme", second), writing(second))).toContain(
    "0 restored, 7 current already",
  );
});

test("one command for each owner rolls back in place, and finishes on the second try after a kill", async () => {
  await killedHalfWay(restoreArgs("acme", first, "--force"), first);
  for (const owner of owners) await cli.ok(restoreArgs(owner, first, "--force"), writing(first));
  const { "acme/ransom": ransom, ...restored } = await stateOf(first);
  expect(restored).toEqual(good);
  expect(ransom.refs).toHaveLength(1);
  expect(filmOn(first).equals(film)).toBe(true);

  await cli.ok(["sync"]);
  const { incidents } = await cli.json(["status"]);
  expect(incidents).toMatchObject([{ kind: "vanished", repository: urlOf("acme/site"), isSerious: false }]);
  // The private repository that had the name is still to be had, and only by asking for it.
  await cli.ok(["restore", incidents[0].location, "site.git"]);
  expect(git(cli.path("site.git"), ["log", "--format=%s", "topic"])).toBe("acme/site topic");
  await cli.ok(["restore", urlOf("acme/site"), "new-site.git"]);
  expect(git(cli.path("new-site.git"), ["cat-file", "--batch-all-objects", "--batch"])).not.toContain(
    "acme/site topic",
  );
});
