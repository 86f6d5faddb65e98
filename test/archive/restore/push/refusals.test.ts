/** Remotes that refuse some refs, or some pushes. */
import { didNotArrive } from "../../../../lib/archive/restore/push-types.ts";
import { explainRefusal } from "../../../../lib/archive/restore/push/refusals.ts";
import { bodyOf } from "../../../support/git-server.ts";
import { fsck, TestRepository } from "../../../support/git.ts";
import { addRefs, isPush, pushSetup, statusesOf, updateOf } from "./push-setup.ts";

const numbered = (prefix, amount) => Array.from({ length: amount }, (_, nth) => `refs/${prefix}${nth}`);

async function withRefs(names) {
  const context = await pushSetup();
  addRefs(context.source, context.source.commit(), names);
  await context.setup.archive();
  return context;
}

test("a hook that refuses a whole push for one ref keeps out only that ref", async () => {
  const { push, hook, expectRestored } = await withRefs([...numbered("heads/b", 6), "refs/tags/v1"]);
  hook("pre-receive", `if grep -q heads/b4; then printf 'error: GH006: Protected \\033[2J' >&2; exit 1; fi`);
  const { updates } = await push();
  expect(updates.filter(didNotArrive)).toMatchObject([
    {
      ref: "refs/heads/b4",
      status: "refused",
      reason: "pre-receive hook declined: error: GH006: Protected \\x1b[2J",
      remedy: expect.stringContaining("Lift the protection"),
    },
  ]);
  expectRestored(/b4/);
});

test("each ref that an update hook refuses gets its own reason", async () => {
  const { push, hook, expectRestored } = await withRefs(numbered("heads/b", 3));
  hook("update", `case $1 in *b0) echo GH001; exit 1;; *b2) echo GH008; exit 1;; esac`);
  expect((await push()).updates.filter(didNotArrive).map(({ remedy }) => remedy)).toEqual([
    expect.stringContaining("git lfs migrate"),
    expect.stringContaining("LFS objects first"),
  ]);
  expectRestored(/b[02]$/);
});

test("a limit on the refs of a push is learnt", async () => {
  const { push, pushes, hook, expectRestored } = await withRefs(numbered("heads/b", 40));
  hook("pre-receive", "test $(wc -l) -le 5");
  expect((await push()).updates.filter(didNotArrive)).toEqual([]);
  expect(pushes().length).toBeLessThanOrEqual(13);
  expectRestored();
});

test("thousands of refused refs take few pushes, and do not hide one that is accepted", async () => {
  const { push, pushes, hook, expectRestored } = await withRefs([
    ...numbered("github-services/pull/", 2000),
    ...numbered("tags/build-", 130),
    "refs/notes/commits",
    "refs/stash",
    "refs/tags/build-5-final",
  ]);
  hook("pre-receive", "! grep -Eq 'github-services|build-[0-9]+$'");
  const result = await push();
  expect(statusesOf(result)).toMatchObject({
    "github-services/pull/77": "left-out",
    "tags/build-7": "refused",
    stash: "left-out",
  });
  expect(pushes().length).toBeLessThan(50);
  expectRestored(/github-services|stash|build-\d+$/);
});

test("a name that clashes with one on the remote, or that it hides, is named", async () => {
  const { target, push } = await withRefs(["refs/heads/a", "refs/heads/b/c", "refs/remotes/origin/x"]);
  target.commitAll([{ ref: "refs/heads/a/b" }, { ref: "refs/heads/b" }]);
  target.git("config", "receive.hideRefs", "refs/remotes");
  expect((await push()).updates).toMatchObject([
    { status: "refused", reason: expect.stringContaining("refs/heads/a/b") },
    { status: "refused", remedy: expect.stringContaining("Rename") },
    { status: "created" },
    { status: "left-out", reason: expect.stringContaining("hidden ref") },
  ]);
});

test("temporary failures are retried, and a push whose answer is lost is seen to have arrived", async () => {
  const { server, push, pushes, expectRestored } = await withRefs(["refs/tags/v1"]);
  const lose = async (next) => Promise.reject(await bodyOf(await next()));
  const faults = [() => ({ status: 503 }), () => ({ status: 429 }), lose];
  server.options.intercept = (request, next) => (isPush(request) ? faults.shift()?.(next) : undefined);
  expect(statusesOf(await push())).toEqual({ "heads/main": "created", "tags/v1": "created" });
  expect(pushes()).toHaveLength(4);
  expectRestored();
});

test.each([
  [{ status: 503 }, /failing.*again/, 8],
  [{ status: 429, headers: { "retry-after": "600" } }, /again in 600 s/, 1],
])("a remote that keeps answering %j is not tried for each ref", async (reply, remedy, maxPushes) => {
  const { server, push, pushes } = await withRefs(numbered("heads/b", 40));
  server.options.intercept = (request) => (isPush(request) ? reply : undefined);
  const { updates } = await push();
  expect(updates).toMatchObject(Array(41).fill({ status: "refused", remedy: expect.stringMatching(remedy) }));
  expect(pushes().length).toBeLessThanOrEqual(maxPushes);
});

test("a shallow archive arrives only where the remote allows it, and says so", async () => {
  const { setup, source, target, push, expectRestored } = await pushSetup();
  source.commitAll([{}, {}, {}]);
  await setup.archive({ depth: 2 });
  expect(updateOf(await push(), "heads/main")).toMatchObject({
    status: "refused",
    remedy: expect.stringContaining("receive.shallowUpdate"),
  });
  target.git("config", "receive.shallowUpdate", "true");
  expect(statusesOf(await push())).toEqual({ "heads/main": "created" });
  expectRestored();
  target.commit();
  expect(statusesOf(await push({ requireRelated: true }))).toEqual({ "heads/main": "ahead" });
});

test("a SHA-256 archive goes only to a SHA-256 repository", async () => {
  const { setup, server, push, expectRestored } = await pushSetup("sha256");
  await setup.advance();
  const other = new TestRepository();
  const beforeWrite = jest.fn();
  await expect(push({ beforeWrite }, server.serve(other.dir, "sha1.git"))).rejects.toMatchObject({
    code: "unsupported",
    message: expect.stringContaining("object format sha256"),
  });
  expect(beforeWrite).not.toHaveBeenCalled();
  fsck(other.dir);
  await push();
  expectRestored();
});

test.each([
  [
    "refusing to allow a Personal Access Token to create or update workflow `.github/workflows/ci.yml` without `workflow` scope",
    [],
    /workflow scope/,
  ],
  [
    "pre-receive hook declined",
    ["GitLab: LFS objects are missing. Ensure LFS is set up"],
    /LFS objects first/,
  ],
  ["pre-receive hook declined", ["error: GH002: Sorry, names of 40 hex characters"], /another name/],
  ["push declined due to repository rule violations", ["GH013", "- Push cannot contain secrets"], /secret/],
  ["push declined due to repository rule violations", ["GH013", "- Cannot create ref"], /ruleset/],
  ["protected branch hook declined", ["GH006", "Cannot force-push to this branch"], /Allow force pushes/],
  ["hook declined", ["no: refs/heads/quota"], /administrator/],
])("the refusal %j %j has a remedy that is not to try again", (status, messages, remedy) => {
  const refusal = explainRefusal("refs/heads/quota", status, messages);
  expect(refusal.remedy).toMatch(remedy);
  expect(refusal.remedy).not.toMatch(/again/);
});
