/** Remotes that limit the size of a push. */
import { fsck, refsOf } from "../../../support/git.ts";
import { isPush, largeCommits, pushSetup, statusesOf, updateOf } from "./push-setup.ts";

const cap = 50_000;
const over = (reply) => (request) => (isPush(request) && request.body.length > cap ? reply() : undefined);

test.each([
  ["receive.maxInputSize", { config: { "receive.maxInputSize": String(cap) } }],
  ["HTTP 413", { intercept: over(() => ({ status: 413 })) }],
  ["HTTP 500", { intercept: over(() => ({ status: 500 })) }],
  ["hanging up", { intercept: over(() => Promise.reject(new Error())) }],
])("a limit that shows as %s lets in all but a commit that is over it", async (_, limit) => {
  const { setup, server, source, target, push } = await pushSetup();
  source.commitAll(largeCommits(7, 12_000));
  const stuck = { ref: "refs/heads/stuck" };
  const [before, large] = source.commitAll([stuck, ...largeCommits(1, 60_000, stuck), stuck]);
  await setup.archive();
  Object.assign(server.options, limit);
  if (limit.config) target.git("config", "receive.maxInputSize", String(cap));

  const result = await push();
  expect(statusesOf(result)).toEqual({ "heads/main": "created", "heads/stuck": "refused" });
  expect(updateOf(result, "heads/stuck")).toMatchObject({
    reason: expect.stringMatching(`commit ${large} .*arrived up to ${before}`),
    remedy: expect.stringContaining("receive.maxInputSize"),
  });
  expect(refsOf(target.dir).refs).toEqual([
    `${source.git("rev-parse", "main")} refs/heads/main`,
    `${before} refs/heads/stuck`,
  ]);
  fsck(target.dir);
});

test("a push near the known limit is divided before it is sent", async () => {
  const { setup, source, push, pushes, expectRestored } = await pushSetup();
  source.commitAll(largeCommits(8, 12_000));
  await setup.archive();
  await push({ maxPushBytes: cap });
  expect(pushes().map(({ body }) => body.length <= cap)).toEqual([true, true]);
  expectRestored();
});

test.each(["false", "true"])(
  "a merge of a large history arrives (denyNonFastForwards: %s)",
  async (denies) => {
    const { setup, source, target, push, expectRestored } = await pushSetup();
    const [root, main] = source.commitAll([{}, {}]);
    const side = { ref: "refs/heads/side" };
    const tip = source.commitAll([{ ...side, parents: [root] }, ...largeCommits(6, 20_000, side)]).at(-1);
    source.commitAll([{ parents: [main, tip] }, {}]);
    source.git("update-ref", "-d", side.ref);
    await setup.archive();
    target.git("config", "receive.maxInputSize", String(cap));
    target.git("config", "receive.denyNonFastForwards", denies);
    expect(statusesOf(await push())).toEqual({ "heads/main": "created" });
    expectRestored();
  },
);

test("no step of a fast-forward drops the commit that the branch had", async () => {
  const { setup, source, target, push, hook, expectRestored } = await pushSetup();
  const [root, old] = source.commitAll([{}, {}]);
  await setup.archive();
  await push();
  const line = source.commitAll([{ parents: [root] }, ...largeCommits(5, 20_000)]).at(-1);
  source.commitAll([{ parents: [line, old] }, {}]);
  await setup.archive();
  target.git("config", "receive.maxInputSize", String(cap));
  hook("post-receive", `git merge-base --is-ancestor ${old} main || git update-ref refs/dropped/it ${old}`);
  expect(statusesOf(await push())).toEqual({ "heads/main": "fast-forward" });
  expectRestored();
});

test("a tag on a large history resumes without force, after a run is stopped between steps", async () => {
  const { setup, server, source, target, push, pushes, expectRestored } = await pushSetup();
  source.commitAll([{}, ...largeCommits(6, 20_000, { ref: "refs/heads/old" })]);
  source.git("tag", "-m", "Release", "v1", "old");
  source.git("update-ref", "-d", "refs/heads/old");
  await setup.archive();
  const stop = new AbortController();
  server.options.intercept = (request) => {
    if (!isPush(request) || pushes().length < 3) return undefined;
    stop.abort();
    return { status: 503 };
  };
  await expect(push({ maxPushBytes: cap, signal: stop.signal })).rejects.toMatchObject({ code: "aborted" });
  expect(target.git("cat-file", "tag", "v1")).toContain("Unfinished");
  server.options.intercept = undefined;
  const result = await push({ maxPushBytes: cap });
  expect(statusesOf(result)).toEqual({ "heads/main": "current", "tags/v1": "fast-forward" });
  expect(result.bytes).toBeLessThan(110_000);
  expectRestored();
});

test("a forced ref goes in steps, and gets its value back if a step cannot arrive", async () => {
  const { setup, source, target, push, preserve, expectRestored } = await pushSetup();
  const stuck = { ref: "refs/tags/stuck" };
  source.commitAll([...largeCommits(5, 20_000), stuck, ...largeCommits(1, 60_000, stuck)]);
  await setup.archive();
  const [, old] = target.commitAll([{ message: "other" }, { ...stuck, message: "another" }]);
  target.git("config", "receive.maxInputSize", String(cap));
  const result = await push({ force: true, preserve });
  expect(statusesOf(result)).toEqual({ "heads/main": "forced", "tags/stuck": "refused" });
  expect(target.git("rev-parse", stuck.ref)).toBe(old);
  target.git("update-ref", "-d", stuck.ref);
  expectRestored(/stuck/);
});

test("a local repository's limit is met in the same way", async () => {
  const { setup, source, target, push, expectRestored } = await pushSetup();
  source.commitAll(largeCommits(6, 100_000));
  await setup.archive();
  target.git("config", "receive.maxInputSize", "250k");
  expect(statusesOf(await push({}, target.dir))).toEqual({ "heads/main": "created" });
  expectRestored();
});

test("a hook's limit on the commits of a push is met by steps", async () => {
  const { setup, source, push, hook, expectRestored } = await pushSetup();
  source.commitAll(Array(7).fill({}));
  await setup.archive();
  const count = "$(git rev-list --count $new --not --all)";
  hook("pre-receive", `read old new ref; test ${count} -le 4 || { echo Too many commits; exit 1; }`);
  expect(statusesOf(await push())).toEqual({ "heads/main": "created" });
  expectRestored();
});
