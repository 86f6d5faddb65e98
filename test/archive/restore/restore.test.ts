import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../../lib/archive/archive.ts";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { restoreToRemote } from "../../../lib/archive/restore/push.ts";
import { restoreAll } from "../../../lib/archive/restore/restore-all.ts";
import { fsck, git, refsOf, TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { counted } from "../support/watched-store.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";

const day = (number) => new Date(Date.UTC(2026, 0, number));

/** Three snapshots: a tag and a branch appear, then move by force, then the branch goes. */
async function rewritten(format?) {
  const setup = await ArchiveSetup.start({}, format);
  const { source } = setup;
  const base = source.commit();
  source.git("tag", "-a", "-m", "one", "v1", source.commit({ ref: "refs/heads/dev", parents: [base] }));
  const first = await setup.advance({}, { now: () => day(1) });
  source.git("tag", "-f", "v1", base);
  const second = await setup.advance({ parents: [base] }, { now: () => day(3) });
  source.git("branch", "-D", "dev");
  source.prune();
  return { setup, first, second, third: await setup.advance({}, { now: () => day(5) }) };
}

test("brings back any snapshot exactly, by number or by time", async () => {
  const { setup, first, second, third } = await rewritten();
  for (const [at, { shown }] of [
    [1, first],
    [2, second],
    [3, third],
    [day(1), first],
    [day(4), second],
    [day(9), third],
  ]) {
    await setup.expectRestores(shown, at);
  }
  const { dir } = await setup.restore({ at: 1 });
  expect(() => git(dir, ["cat-file", "-p", second.id])).toThrow(`Not a valid object name ${second.id}`);
  await expect(setup.restore({ at: day(0) })).rejects.toThrow(/no snapshot at or before/);
  await expect(setup.restore({ at: 4 })).rejects.toThrow(/no snapshot 4/);
});

test("the log marks forced updates and deletions, and filters by ref", async () => {
  const { setup } = await rewritten();
  const kinds = async (options) =>
    (await history(setup.url, { ...setup.options, ...options })).snapshots.map(
      ({ snapshot, changes }) => `${snapshot}: ${changes.map(({ kind }) => kind)}`,
    );
  expect(await kinds({})).toEqual(["3: deleted,fast-forward", "2: forced,forced", "1: new,new,new"]);
  expect(await kinds({ ref: "dev" })).toEqual(["3: deleted", "1: new"]);
  expect(await kinds({ ref: "refs/tags/*", limit: 1 })).toEqual(["2: forced"]);
});

test.each(["sha1", "sha256"])("git clones a %s bundle, on the right branch", async (format) => {
  const { setup } = await rewritten(format);
  for (const name of ["a", "z"]) setup.source.git("branch", name, "main");
  setup.source.git("branch", "m", "main");
  setup.source.git("branch", "-m", "main", "trunk");
  await setup.archive();
  const dir = tempDir();
  await restore(setup.url, join(dir, "demo.bundle"), { ...setup.options, bundle: true });
  expect(readdirSync(dir)).toEqual(["demo.bundle"]);
  git(dir, ["clone", "--quiet", "--mirror", "demo.bundle", "clone"]);
  fsck(join(dir, "clone"));
  expect(refsOf(join(dir, "clone"))).toEqual(refsOf(setup.source.dir));
});

test("fills an empty directory, and refuses one that holds anything", async () => {
  const { setup, third } = await rewritten();
  const dir = tempDir();
  await restore(setup.url, dir, setup.options);
  expect(refsOf(dir)).toEqual(third.shown);
  await expect(restore(setup.url, dir, { ...setup.options, at: 1 })).rejects.toThrow(/not empty/);
  await expect(restore(setup.url, join(dir, "HEAD"), { ...setup.options, bundle: true })).rejects.toThrow(
    /not empty/,
  );
  expect(refsOf(dir)).toEqual(third.shown);
});

test("never passes damage on, and leaves nothing behind; snapshots that it spares still restore", async () => {
  const { setup, first } = await rewritten();
  setup.corrupt(setup.packs[2], 40);
  const parent = tempDir();
  await expect(restore(setup.url, join(parent, "a/b/restored"), setup.options)).rejects.toMatchObject({
    code: "damaged",
  });
  expect(readdirSync(parent)).toEqual([]);
  await setup.expectRestores(first.shown, 1);
});

test("needs neither an idx, nor the manifest, nor an early log entry", async () => {
  const { setup, first, second, third } = await rewritten();
  rmSync(join(setup.dir, setup.packs[0].replace(/pack$/, "idx")));
  rmSync(join(setup.dir, "log/0000000001.json"));
  for (const { at, shown } of [first, second, third]) await setup.expectRestores(shown, at);
});

test("a time that a damaged entry makes ambiguous is refused", async () => {
  const { setup, first } = await rewritten();
  setup.corrupt("log/0000000002.json");
  await expect(setup.restore({ at: day(4) })).rejects.toThrow(/snapshot 2 is lost, so it or 1/);
  await setup.expectRestores(first.shown, 1);
});

test("checkpoints bound the entries read for an old snapshot", async () => {
  const setup = await ArchiveSetup.start({ protocolVersion: 0 });
  const ids = setup.source.commitAll([{}, {}]);
  for (let run = 1; run <= 140; run++) {
    writeFileSync(join(setup.source.dir, "refs/heads/moving"), `${ids[run % 2]}\n`);
    await setup.archive();
  }
  const { store, calls } = counted(setup.store);
  expect((await setup.restore({ at: 131, store })).shown.refs).toContain(`${ids[1]} refs/heads/moving`);
  expect(calls.filter(({ key }) => key.startsWith("log/0")).length).toBeLessThan(10);
});

test("pushes to a new remote, without the refs that forges own", async () => {
  const { setup, first } = await rewritten();
  setup.source.git("update-ref", "refs/pull/1/head", "main");
  await setup.archive();
  const [latest, earlier] = [new TestRepository(), new TestRepository()];
  latest.git("config", "receive.hideRefs", "refs/pull");
  setup.server.options.auth = { username: "me", password: "p'a $ss" };
  const options = { ...setup.options, credentials: async () => ({ username: "me", password: "p'a $ss" }) };

  const url = setup.server.serve(latest.dir, "new/demo.git");
  await expect(restoreToRemote(setup.url, url, setup.options)).rejects.toMatchObject({ code: "auth" });
  expect((await restoreToRemote(setup.url, url, options)).skippedRefs).toEqual(["refs/pull/1/head"]);
  expect(refsOf(latest.dir).refs).toEqual(
    refsOf(setup.source.dir).refs.filter((line) => !line.includes("pull")),
  );
  await restoreToRemote(setup.url, earlier.dir, { ...options, at: 1 });
  expect(refsOf(earlier.dir)).toEqual(first.shown);
  const { updates } = await restoreToRemote(setup.url, url, { ...options, at: 1 });
  expect(updates.map(({ status }) => status)).toEqual(["created", "rewritten", "rewritten"]);
});

test.each(["Bearer secret", `Basic ${btoa("me:secret")}`])(
  "pushes to a server that takes only %s",
  async (wanted) => {
    const setup = await ArchiveSetup.start();
    await setup.advance();
    const target = new TestRepository();
    const url = setup.server.serve(target.dir, "new/demo.git");
    setup.server.options.intercept = ({ headers }) =>
      headers.authorization === wanted
        ? undefined
        : { status: 401, headers: { "www-authenticate": "Basic" } };
    const credentials = async (_, rejected) => ({ username: "me", password: "secret", isBearer: !rejected });
    await restoreToRemote(setup.url, url, { ...setup.options, credentials });
    expect(refsOf(target.dir)).toEqual(refsOf(setup.source.dir));
  },
);

test("restores every archive under a prefix, past a failure, and resumes", async () => {
  const { setup } = await rewritten();
  const urls = ["acme/api.git", "acme/group/api.git", "other/api.git"].map((path) =>
    setup.server.serve(setup.source.dir, path),
  );
  for (const url of urls) await archive(url, setup.options);
  const dir = tempDir();
  const blocked = join(dir, archiveKey(urls[0]));
  mkdirSync(join(blocked, "in the way"), { recursive: true });
  const all = () => restoreAll(`${setup.server.origin}/acme`, dir, setup.options);

  expect(await all()).toMatchObject({
    restored: [{}, {}],
    skipped: [],
    failed: [{ error: { code: "usage" } }],
  });
  rmSync(blocked, { recursive: true });
  expect(await all()).toMatchObject({
    restored: [{ destination: blocked }],
    skipped: { length: 2 },
    failed: [],
  });
  expect(refsOf(blocked)).toEqual(refsOf(setup.source.dir));
  expect(existsSync(join(dir, archiveKey(urls[2])))).toBe(false);
  await setup.advance();
  expect((await all()).failed[0].error.message).toMatch(/not the snapshot that was asked for/);

  for (const [nth, one] of [setup.url, archiveKey(setup.url)].entries())
    expect((await restoreAll(one, join(dir, `one-${nth}`), setup.options)).restored).toHaveLength(1);

  const bundles = () => restoreAll("", join(dir, "bundles"), { ...setup.options, bundle: true });
  expect((await bundles()).restored).toHaveLength(4);
  await setup.advance();
  expect(await bundles()).toMatchObject({ skipped: { length: 3 }, failed: { length: 1 } });
});
