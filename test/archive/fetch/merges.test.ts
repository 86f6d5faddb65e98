import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Random } from "../../support/random.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";

const largeBytes = 4_000_000;

/** An archive of 600 refs, in which the branch `a` is too old to be offered. Its first commit adds a file of `bytes`. */
async function withOldBranch(bytes: number, options = {}) {
  const setup = await ArchiveSetup.start(options);
  const main = setup.source.commit();
  const files = { "large.bin": new Random(1).bytes(bytes) };
  const [middle, tip] = setup.source.commitAll([
    { ref: "refs/heads/a", parents: [main], files },
    { ref: "refs/heads/a" },
    ...Array.from({ length: 600 }, (_, nth) => ({ ref: `refs/heads/b${nth}`, parents: [main], files: {} })),
  ]);
  await setup.archive();
  const merge = (commit: string) => setup.source.commit({ parents: [main, commit], files });
  return { setup, middle, tip, merge };
}

const havesIn = (fetch: string) => fetch.match(/have /g).length;

describe.each([2, 0])("over protocol %i", (protocolVersion) => {
  test.each([
    ["the tip of a large branch", largeBytes, "tip"],
    ["the middle of a large branch", largeBytes, "middle"],
    ["a small branch", 10, "tip"],
  ])("a merge of %s stores the merge alone", async (_, bytes, merged) => {
    const old = await withOldBranch(bytes, { protocolVersion });
    const { setup } = old;
    old.merge(old[merged]);
    const { received } = await setup.archive();
    expect(received).toMatchObject({ packs: 1, objects: merged === "tip" ? 2 : 1 });
    expect(received.bytes).toBeLessThan(largeBytes / 10);
    expect(setup.fetches.map((fetch) => havesIn(fetch) < 200)).toEqual([true, true]);
    await setup.expectRestores();
  });
});

test("a fast-forward onto an old branch and past it stores the new commit alone", async () => {
  const { setup, tip } = await withOldBranch(largeBytes);
  setup.source.commit({ parents: [tip] });
  expect((await setup.archive()).received.objects).toBe(3);
  await setup.expectRestores();
});

test("a branch that an earlier snapshot deleted is not stored again", async () => {
  const { setup, tip } = await withOldBranch(largeBytes);
  setup.source.git("branch", "-D", "a");
  await setup.archive();
  setup.source.commit({ ref: "refs/heads/revived", parents: [tip] });
  expect((await setup.archive()).received.objects).toBe(3);
  await setup.expectRestores();
});

test("a brief run finishes the merge of a branch that is larger than its pack may be", async () => {
  const { setup, merge, tip } = await withOldBranch(largeBytes);
  merge(tip);
  const result = await setup.archive({ isBrief: true, maxPackBytes: 100_000 });
  expect(result).toMatchObject({ status: "archived", received: { objects: 2 } });
  await setup.expectRestores();
});

test("archived commits are noticed behind many new ones", async () => {
  const { setup, tip } = await withOldBranch(10);
  const random = new Random(2);
  const long = () => ({ message: random.bytes(50_000).toString("hex"), files: {} });
  setup.source.commitAll([{ ...long(), parents: [tip] }, ...Array.from({ length: 9 }, long)]);
  expect((await setup.archive()).received.objects).toBe(10);
  await setup.expectRestores();
});

test("a fetch in steps offers every tip", async () => {
  const { setup, merge, tip } = await withOldBranch(largeBytes);
  merge(tip);
  const fetching = { since: new Date().toISOString(), steps: 0, stalls: 0 };
  writeFileSync(join(setup.dir, "status.json"), JSON.stringify({ ...setup.json("status.json"), fetching }));
  expect((await setup.archive()).received.bytes).toBeLessThan(10_000);
  await setup.expectRestores();
});

test("a large push of new commits is downloaded once", async () => {
  const { setup } = await withOldBranch(10);
  setup.source.commitAll([{ files: { "new.bin": new Random(3).bytes(largeBytes) } }, {}]);
  expect((await setup.archive()).received.objects).toBe(6);
  expect(setup.fetches).toHaveLength(1);
});

test("a server that ignores haves is asked once", async () => {
  const { setup, merge, tip } = await withOldBranch(10);
  merge(tip);
  setup.server.options.intercept = (request, next) => {
    if (!request.body.includes("0009done")) return;
    const body = Buffer.from(request.body.toString().replace(/0032have \w{40}\n/g, ""));
    const { "content-encoding": _, ...headers } = request.headers;
    return next({ ...request, body, headers: { ...headers, "content-length": `${body.length}` } });
  };
  expect((await setup.archive()).received.objects).toBeGreaterThan(2);
  expect(setup.fetches).toHaveLength(1);
  await setup.expectRestores();
});
