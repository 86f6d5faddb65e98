/** The shipped template, deployed by the SAM CLI to ministack, guarding a real Gitea. */
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { startMinistack } from "../../infra/local/ministack.ts";
import { freePort, run, until } from "../../infra/local/processes.ts";
import { Sam } from "../../infra/local/sam.ts";
import { mapParallel } from "../../lib/base/parallel.ts";
import { refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault, restoredRefs } from "./support/cli.ts";
import { createRepository, push, withToken } from "./support/gitea.ts";
import { longBranch, withBranchesAndTags } from "./support/histories.ts";
import { deployStack } from "./support/stack.ts";

let gitea, ministack, stack, env;

beforeAll(async () => {
  [gitea, ministack] = await Promise.all([
    startGitea(tempDir()),
    startMinistack(tempDir(), await freePort()),
  ]);
  await gitea.api("POST", "orgs", { username: "acme" });
  stack = await deployStack(ministack, { Sources: `${gitea.origin}/acme`, Token: gitea.token });
  env = { ...stack.env, PACKVAULT_SOURCES: `${gitea.origin}/acme`, PACKVAULT_TOKEN: gitea.token };
});
afterAll(() => Promise.all([gitea?.stop(), ministack?.stop()]));

/** Waits until a restore gives the same refs as `dir` has. */
function untilArchived(url: string, dir: string) {
  const expected = JSON.stringify(refsOf(dir));
  return until("the push is archived", async () => {
    await stack.idle();
    return JSON.stringify(await restoredRefs(env, url).catch(() => {})) === expected;
  });
}

function addWebhook() {
  return gitea.api("POST", "orgs/acme/hooks", {
    type: "gitea",
    active: true,
    events: ["push", "create", "delete", "repository"],
    config: { url: stack.outputs.WebhookUrl, content_type: "json", secret: stack.webhookSecret },
  });
}

test("the template passes sam validate --lint", async () => {
  const verdict = await new Sam(tempDir(), ministack.endpoint).run("validate", "--lint");
  expect(verdict).toContain("is a valid SAM Template");
});

test("a push to a private repository travels webhook, queue, function and bucket", async () => {
  const hook = await addWebhook();
  const url = await createRepository(gitea, "acme/demo");
  const source = withBranchesAndTags(longBranch(20, 1000));
  await push(gitea, source.dir, url);
  await untilArchived(url, source.dir);

  const before = refsOf(source.dir);
  const [{ snapshot }] = (await packvault(env, "log", url)).snapshots;
  source.commit({ parents: [] });
  source.git("branch", "--delete", "--force", "topic");
  await push(gitea, source.dir, url);
  await untilArchived(url, source.dir);
  expect(await restoredRefs(env, url, "--at", `${snapshot}`)).toEqual(before);
  await gitea.api("DELETE", `orgs/acme/hooks/${hook.id}`);
});

test("the webhook refuses a delivery that is not signed", async () => {
  const body = JSON.stringify({ repository: { clone_url: `${gitea.origin}/acme/demo.git` } });
  const headers = { "content-type": "application/json", "x-gitea-event": "push" };
  expect((await fetch(stack.outputs.WebhookUrl, { method: "POST", headers, body })).status).toBe(401);
});

test("a scheduled run archives 120 repositories, and a push that sent no webhook", async () => {
  const quiet = await createRepository(gitea, "acme/quiet");
  const source = withBranchesAndTags(longBranch(5, 1000));
  await push(gitea, source.dir, quiet);
  const more = 120 - (await gitea.api("GET", "orgs/acme/repos")).length;
  const others = await mapParallel([...Array(more).keys()], 2, (n) =>
    createRepository(gitea, `acme/repo-${n}`, { auto_init: true, readme: "Default" }),
  );
  await expect(restoredRefs(env, quiet)).rejects.toThrow("no archive");

  await stack.invoke("Schedule");
  await stack.idle();

  // This compares every archive's refs with the source's. The force-pushes of the test before were meant.
  expect(await packvault(env, "status", "--since", new Date().toISOString())).toMatchObject({
    ok: true,
    live: true,
    counts: { expected: 120, current: 120 },
  });
  expect(await restoredRefs(env, quiet)).toEqual(refsOf(source.dir));
  const clone = join(tempDir(), "clone.git");
  await run("git", ["clone", "--mirror", withToken(gitea, others.at(-1)), clone]);
  expect(await restoredRefs(env, others.at(-1))).toEqual(refsOf(clone));
}, 400_000);

test("20 pushes and force-pushes in a burst each restore, with their pushers, beside a scheduled pass", async () => {
  const url = await createRepository(gitea, "acme/busy");
  const source = new TestRepository();
  const root = source.commit();
  await push(gitea, source.dir, url);
  await stack.invoke("Archive", { repository: url });
  const password = "a-test-password";
  await gitea.api("POST", "admin/users", {
    ...{ username: "rewriter", email: "rewriter@example.com", password, must_change_password: false },
  });
  await gitea.api("PUT", "repos/acme/busy/collaborators/rewriter", { permission: "write" });
  const remotes = { tester: withToken(gitea, url), rewriter: url.replace("//", `//rewriter:${password}@`) };
  // Each force-push drops the push before it, and the force-push before that.
  const pushes = Array.from({ length: 20 }, (_, nth) =>
    nth % 2 === 0
      ? { pusher: "tester", kind: "fast-forward", id: source.commit() }
      : { pusher: "rewriter", kind: "forced", id: source.commit({ parents: [root] }) },
  );
  await addWebhook();

  expect((await stack.invoke("Schedule", { all: true })).queued).toBeGreaterThanOrEqual(120);
  expect(await stack.queue.size()).toBeGreaterThan(100);
  for (const { pusher, id } of pushes)
    await run("git", ["-C", source.dir, "push", "--force", remotes[pusher], `${id}:refs/heads/main`]);
  const listed = async () => (await packvault(env, "log", url)).snapshots.filter(({ pusher }) => pusher);
  const isBurst = ({ changes }) => changes[0].new !== root;
  await until("every push is listed", async () => (await listed()).filter(isBurst).length >= pushes.length);
  await stack.idle();

  const snapshots = (await listed()).filter(isBurst);
  expect(snapshots).toHaveLength(pushes.length);
  for (const { pusher, kind, id } of pushes) {
    const own = snapshots.find(({ changes }) => changes[0].new === id);
    expect(own).toMatchObject({ pusher, changes: [{ ref: "refs/heads/main", kind }] });
    expect((await restoredRefs(env, url, "--at", `${own.snapshot}`)).refs).toEqual([`${id} refs/heads/main`]);
  }
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
  expect(await packvault(env, "verify", url)).toMatchObject({ status: "ok" });
}, 400_000);
