/** Which refs a push selects, and what it does with those that the remote has already. */
import { archive } from "../../../../lib/archive/archive.ts";
import {
  didNotArrive,
  UnrelatedRemoteError,
  wikiPlaceholderMessage,
} from "../../../../lib/archive/restore/push-types.ts";
import { fsck, refsOf, TestRepository } from "../../../support/git.ts";
import { watched } from "../../support/watched-store.ts";
import { isPush, largeCommits, pushSetup, statusesOf, updateOf } from "./push-setup.ts";

/** A restored target on which one branch was then rewritten, one advanced, one rewound and one added. */
async function diverged() {
  const context = await pushSetup();
  const { setup, source, target, push } = context;
  const [root] = source.commitAll([{}, {}]);
  for (const ref of ["heads/ahead", "heads/behind", "heads/gone", "tags/v1"])
    source.git("update-ref", `refs/${ref}`, "main");
  await setup.archive();
  await push();
  target.commitAll([
    { parents: [root], message: "rewritten" },
    { ref: "refs/heads/ahead", message: "later" },
    { ref: "refs/heads/extra", parents: [root] },
  ]);
  target.git("update-ref", "refs/heads/behind", root);
  target.git("update-ref", "refs/tags/v1", root);
  target.git("update-ref", "-d", "refs/heads/gone");
  return context;
}

const unforced = {
  "heads/ahead": "ahead",
  "heads/behind": "fast-forward",
  "heads/gone": "created",
  "heads/main": "rewritten",
  "tags/v1": "rewritten",
};
const forced = { ...unforced, "heads/main": "forced", "tags/v1": "forced" };

test("a dry run plans, a push forces nothing, and force moves back what was archived", async () => {
  const { server, source, target, push, preserve } = await diverged();
  const before = refsOf(target.dir);
  const beforeWrite = jest.fn(async () => {});
  const plan = await push({ dryRun: true, force: true, preserve, beforeWrite });
  expect(plan).toMatchObject({ dryRun: true, extraRefs: ["refs/heads/extra"] });
  expect(statusesOf(plan)).toEqual(forced);
  expect(server.requests.filter(({ path }) => path.includes("receive-pack"))).toEqual([]);
  expect(refsOf(target.dir)).toEqual(before);

  const result = await push({ preserve });
  expect(statusesOf(result)).toEqual(unforced);
  expect(result.updates.filter(didNotArrive).map(({ remedy }) => remedy)).toEqual(
    Array(2).fill(expect.stringContaining("--force")),
  );
  expect([preserve.mock.calls, beforeWrite.mock.calls]).toEqual([[], []]);

  const [old, ahead] = target.git("rev-parse", "main", "ahead").split("\n");
  const last = await push({ force: true, preserve, beforeWrite });
  expect(updateOf(last, "heads/main")).toMatchObject({ old, status: "forced" });
  expect([preserve.mock.calls.length, beforeWrite.mock.calls.length]).toEqual([1, 1]);
  expect(target.git("rev-parse", "main", "v1")).toBe(source.git("rev-parse", "main", "v1"));
  expect(target.git("rev-parse", "ahead")).toBe(ahead);
  expect(last.extraRefs).toEqual(["refs/heads/extra"]);

  expect(statusesOf(await push({ refs: ["ahead"] }))).toEqual({ "heads/ahead": "rewritten" });
  expect(await push({ refs: ["ahead"], force: true, preserve })).toMatchObject({
    updates: [{ status: "forced" }],
    extraRefs: [],
  });
  expect(target.git("rev-parse", "ahead")).toBe(source.git("rev-parse", "ahead"));
  fsck(target.dir);
});

test("a ref is not forced unless its present value is archived", async () => {
  const { server, target, push, preserve } = await diverged();
  const main = target.git("rev-parse", "main");
  const failed = await push({ force: true, preserve: () => Promise.reject(new Error("the store is full")) });
  expect(statusesOf(failed)).toEqual(unforced);
  expect(updateOf(failed, "heads/main").reason).toContain("the store is full");

  const lacking = async () => new Map([...(await preserve())].filter(([ref]) => ref !== "refs/heads/main"));
  expect(statusesOf(await push({ force: true, preserve: lacking }))).toMatchObject({
    "heads/main": "rewritten",
    "tags/v1": "forced",
  });
  expect(target.git("rev-parse", "main")).toBe(main);

  let late;
  const thenPushed = () => preserve().finally(() => (late = target.commit()));
  expect(updateOf(await push({ force: true, preserve: thenPushed }), "heads/main").status).toBe("rewritten");
  expect(target.git("rev-parse", "main")).toBe(late);

  server.options.intercept = (request) => void (isPush(request) && (late = target.commit()));
  expect(updateOf(await push({ force: true, preserve }), "heads/main")).toMatchObject({
    status: "rewritten",
    reason: expect.stringContaining(late),
  });
  expect(target.git("rev-parse", "main")).toBe(late);
});

test("a branch that cannot be compared is not forced, since it may be ahead", async () => {
  const { server, push, preserve } = await diverged();
  server.options.intercept = ({ body }) => (body.includes("command=fetch") ? { status: 500 } : undefined);
  expect(updateOf(await push({ force: true, preserve }), "heads/ahead")).toMatchObject({
    status: "rewritten",
    reason: expect.stringContaining("could not be read"),
  });
});

test("names and globs select refs, from the last snapshot that had them", async () => {
  const { setup, server, source, target, push, pushes } = await pushSetup();
  const [video, other] = [server.lfs.add("a video"), server.lfs.add("another")];
  source.commitAll([
    { files: { other: other.text } },
    { ref: "refs/heads/feature", files: { video: video.text } },
    ...["heads/twin", "tags/twin", "tags/v1.0", "tags/v1x0", "pull/1/head"].map((ref) => ({
      ref: `refs/${ref}`,
    })),
  ]);
  await setup.archive();
  const { id: feature, at } = await setup.advance({ ref: "refs/heads/feature" });
  source.git("update-ref", "-d", "refs/heads/feature");
  const { snapshot: latest } = await setup.archive();
  server.lfs.objects.clear();

  for (const [options, code, message] of [
    [{ refs: ["main", "nothing"] }, "not-found", /"nothing"/],
    [{ refs: ["twin"] }, "usage", /refs\/heads\/twin and refs\/tags\/twin/],
    [{ refs: ["main", "feature"] }, "not-found", `"main" with --at ${latest}, and "feature" with --at ${at}`],
    [{ refs: ["feature"], at: latest }, "not-found", `--at ${at}`],
    [{ refs: ["refs/pull/*"] }, "usage", /forges own/],
  ]) {
    await expect(push(options)).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
    expect(pushes()).toEqual([]);
  }
  expect(await push({ refs: ["feature"] })).toMatchObject({ snapshot: at, refs: 1, lfsObjects: 1, gaps: [] });
  expect(refsOf(target.dir).refs).toEqual([`${feature} refs/heads/feature`]);
  expect([...server.lfs.objects.keys()]).toEqual([video.oid]);
  expect(statusesOf(await push({ refs: ["v1.*", "tags/twin", "refs/heads/twin"] }))).toEqual({
    "heads/twin": "created",
    "tags/twin": "created",
    "tags/v1.0": "created",
  });
  fsck(target.dir);
});

test("history that the remote has is not sent, though its branch has moved on", async () => {
  const { setup, source, target, push } = await pushSetup();
  const tip = source.commitAll(largeCommits(2, 50_000)).at(-1);
  source.commit({ ref: "refs/heads/feature", parents: [tip] });
  await setup.archive();
  await push({ refs: ["main"] });
  target.commit();
  const result = await push({ refs: ["feature"], requireRelated: true });
  expect(result.updates).toMatchObject([{ status: "created" }]);
  expect(result.bytes).toBeLessThan(2000);
  fsck(target.dir);
});

test("another repository is recognised before anything is written", async () => {
  const { setup, source, target, push, pushes } = await pushSetup();
  source.commitAll([{}, { ref: "refs/heads/pages" }]);
  await setup.archive();
  target.commit({ ref: "refs/heads/trunk", message: "unrelated" });
  const beforeWrite = jest.fn();
  await expect(push({ requireRelated: true, beforeWrite })).rejects.toBeInstanceOf(UnrelatedRemoteError);
  expect([pushes(), beforeWrite.mock.calls]).toEqual([[], []]);

  // One branch of the snapshot is enough, even if it is not among those that are pushed.
  await push({ refs: ["main"] });
  target.commit({ message: "later" });
  expect(statusesOf(await push({ refs: ["pages"], requireRelated: true }))).toEqual({
    "heads/pages": "created",
  });
});

test("a remote that is current costs no pack and no write access, and an absent one is only planned for", async () => {
  const { setup, server, source, push } = await pushSetup();
  source.commit();
  source.git("update-ref", "refs/stash", "main");
  await setup.archive();
  await push();
  const keys = [];
  const store = watched(setup.store, ({ key }, perform) => (keys.push(key), perform()));
  const beforeWrite = jest.fn();
  expect(statusesOf(await push({ store, beforeWrite, requireRelated: true }))).toEqual({
    "heads/main": "current",
    stash: "left-out",
  });
  expect(keys.filter((key) => key.endsWith(".pack"))).toEqual([]);
  expect(server.requests.filter(({ path }) => path.includes("receive-pack"))).toEqual([]);
  expect(beforeWrite).not.toHaveBeenCalled();

  const absent = `${server.origin}/absent.git`;
  await expect(push({ dryRun: true }, absent)).rejects.toMatchObject({ code: "not-found" });
  expect(statusesOf(await push({ dryRun: true, isAbsent: true }, absent))["heads/main"]).toBe("created");
  expect(server.requests).toEqual([]);
});

test("a restore in place archives the rewrite into the same archive, and undoes it", async () => {
  const { setup, source, push } = await pushSetup();
  const { id, shown } = await setup.advance();
  const rewritten = source.commit({ parents: [] });
  source.prune();
  const preserve = async () => {
    const { changes } = await archive(setup.url, setup.options);
    return new Map(changes.map((change) => [change.ref, change.new]));
  };
  const { updates } = await push({ force: true, preserve }, setup.url);
  expect(updates).toEqual([{ ref: "refs/heads/main", old: rewritten, new: id, status: "forced" }]);
  expect(refsOf(source.dir)).toEqual(shown);
  expect(setup.holds(rewritten)).toBe(true);
  fsck(source.dir);
});

test("a damaged pack does not stop a snapshot that is whole, and stops one that is not", async () => {
  const { setup, target, push, pushes } = await pushSetup();
  const { shown } = await setup.advance();
  const [first] = setup.packs;
  await setup.advance(largeCommits(1, 5000)[0]);
  setup.corrupt(setup.packs.find((key) => key !== first));
  await expect(push()).rejects.toMatchObject({ code: "damaged" });
  expect(pushes()).toEqual([]);
  await push({ at: 1 });
  expect(refsOf(target.dir)).toEqual(shown);
  fsck(target.dir);
});

describe("a wiki", () => {
  test.each([
    ["refs/heads/master", wikiPlaceholderMessage, 0],
    ["refs/heads/main", "Initial Home page", 1],
  ])("on %s replaces the first page %j, and is then current", async (ref, message, archivings) => {
    const { setup, source, target, push, preserve } = await pushSetup();
    source.git("symbolic-ref", "HEAD", ref);
    const id = source.commitAll([{ ref }, { ref }]).at(-1);
    await setup.archive();
    target.commit({ message: `${message}\n` });
    const options = { isWiki: true, requireRelated: true, preserve };
    expect(updateOf(await push(options), "heads/main").status).toBe("forced");
    expect(target.git("rev-parse", "HEAD", ref)).toBe(`${id}\n${id}`);
    const again = await push(options);
    expect(new Set(Object.values(statusesOf(again)))).toEqual(new Set(["current"]));
    expect(again.extraRefs).toEqual([]);
    expect(preserve).toHaveBeenCalledTimes(archivings);
    fsck(target.dir);
  });

  test("with a history of its own is not replaced", async () => {
    const { setup, server, push, preserve } = await pushSetup();
    await setup.advance();
    const used = new TestRepository();
    used.commitAll([{ message: wikiPlaceholderMessage }, { message: "An edit" }]);
    const result = await push({ isWiki: true, preserve }, server.serve(used.dir, "used.wiki.git"));
    expect(statusesOf(result)).toEqual({ "heads/main": "rewritten" });
  });
});
