import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../lib/archive/archive.ts";
import { entryKey, lfsKey } from "../../lib/archive/log/keys.ts";
import { purge } from "../../lib/archive/purge.ts";
import { repair } from "../../lib/archive/repair.ts";
import { sweep } from "../../lib/archive/sweep.ts";
import { verify } from "../../lib/archive/verify.ts";
import { ArchiveSetup, inDays } from "../archive/support/archive-setup.ts";
import { watched } from "../archive/support/watched-store.ts";
import { git, refsOf, TestRepository } from "../support/git.ts";
import { Cli } from "./support/run.ts";

/** Snapshots 2 to 4 reach the secret, 4 only from a pull request. Snapshot 1 has a branch that was deleted. */
async function leaked() {
  const setup = await ArchiveSetup.start();
  const { source } = setup;
  const base = source.commit();
  const before = await setup.advance({ ref: "refs/heads/old", parents: [base] });
  source.git("branch", "-D", "old");
  const leak = await setup.advance({ files: { ".env": "password=hunter2\n" } });
  const secret = source.git("rev-parse", "main:.env");
  const meanwhile = await setup.advance({ ref: "refs/heads/short", parents: [base] });
  source.git("branch", "-D", "short");
  source.git("update-ref", "refs/pull/1/head", leak.id);
  await setup.advance({ parents: [base] });
  const cli = new Cli({ ...setup.server.env, PACKVAULT_STORE: setup.store.location });
  const clean = async () => (source.git("update-ref", "-d", "refs/pull/1/head"), setup.advance());
  return { setup, cli, secret, before, leak, meanwhile, clean };
}

test("purge refuses while a pull request has the secret, and then expires only the snapshots that reach it", async () => {
  const { setup, cli, secret, before, meanwhile, clean } = await leaked();
  let keys = setup.keys();
  const refusal = await cli.run(["purge", setup.url, secret]);
  expect(refusal).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("still reaches it, from refs/pull/1/head."),
  });
  expect(setup.keys()).toEqual(keys);

  await clean();
  keys = setup.keys();
  const plan = await cli.json(["purge", setup.url, secret, "--dry-run"]);
  expect(plan).toMatchObject({
    expired: [2, 3, 4],
    refs: ["refs/heads/main", "refs/pull/1/head"],
    alsoLost: [{ ref: "refs/heads/short", id: meanwhile.id, snapshot: 3 }],
    copies: [{ state: "waiting" }],
  });
  expect(setup.keys()).toEqual(keys);
  const text = await cli.ok(["purge", setup.url, secret], { env: { PACKVAULT_REPLICA: "s3://second/git" } });
  expect(text).toContain(`deletes them:\n    ${setup.dir}/${plan.copies[0].key}`);
  expect(text).toContain(`packvault purge ${setup.url} ${secret} --store s3://second/git`);
  expect(setup.holds(secret)).toBe(true);

  expect((await cli.json(["purge", setup.url, secret, "--grace", "0s"])).copies).toMatchObject([
    { state: "deleted" },
  ]);
  expect(setup.holds(secret)).toBe(false);
  expect((await cli.run(["purge", setup.url, secret])).stderr).toContain("does not hold");
  expect((await verify(setup.url, setup.options)).status).toBe("ok");
  await setup.expectRestores(before.shown, before.at);
  await setup.advance();
  await setup.expectRestores();
});

test("purge --all finds a fork, and goes on past one that it must refuse and one that is damaged", async () => {
  const { setup, cli, secret, leak, clean } = await leaked();
  const others = [new TestRepository(), new TestRepository(), new TestRepository()];
  git(others[0].dir, ["fetch", "--quiet", setup.source.dir, `${leak.id}:refs/heads/fix`]);
  const urls = others.map((each, nth) => (each.commit(), setup.server.serve(each.dir, `other-${nth}.git`)));
  const [, damaged] = await Promise.all(urls.map((url) => archive(url, setup.options)));
  const packs = join(damaged.location, "objects/pack");
  rmSync(
    join(
      packs,
      readdirSync(packs).find((name) => name.endsWith(".idx")),
    ),
  );
  await clean();
  const { code, stdout, stderr } = await cli.run(["purge", "--all", secret, "--grace", "0s", "--json"]);
  expect(code).toBe(1);
  expect(stderr).toContain(`${urls[0]} still reaches it, from refs/heads/fix`);
  const { archives, failed } = JSON.parse(stdout);
  expect(archives.map(({ status }) => status).sort()).toEqual(["purged", "refused"]);
  expect(failed).toMatchObject([{ repository: urls[1], error: { code: "damaged" } }]);
  expect(setup.holds(secret)).toBe(false);
});

test("purge does not repeat what is no id, which may be the secret", async () => {
  const { code, stderr } = await new Cli().run(["purge", "--all", "hunter2"]);
  expect([code, stderr.includes("hunter2"), stderr.includes("git rev-parse")]).toEqual([2, false, true]);
});

test("a push that brings the secret back makes a purge refuse", async () => {
  const { setup, secret, leak, clean } = await leaked();
  await clean();
  let pushed;
  const store = watched(setup.store, async ({ method }, perform) => {
    if (method === "create")
      await (pushed ??= (setup.source.git("branch", "back", leak.id), setup.archive()));
    return perform();
  });
  expect(await purge(setup.url, secret, { ...setup.options, store, graceMs: 0 })).toMatchObject({
    status: "refused",
    refs: ["refs/heads/back"],
  });
  await setup.expectRestores(leak.shown, leak.at);
});

test("a lost snapshot stops a purge, unless it may expire too", async () => {
  const { setup, secret, before, clean } = await leaked();
  await clean();
  setup.source.prune();
  setup.takeAway(setup.packs[2]);
  expect((await repair(setup.url, setup.options)).lostSnapshots).toEqual([3]);
  const options = { ...setup.options, graceMs: 0 };
  await expect(purge(setup.url, secret, options)).rejects.toThrow("damage has touched (3)");
  expect((await purge(setup.url, secret, { ...options, force: true })).expired).toEqual([2, 3, 4]);
  expect(setup.holds(secret)).toBe(false);
  await setup.expectRestores(before.shown, before.at);
});

test.each(["its oid", "its pointer's id"])("an LFS object is purged by %s", async (by) => {
  const setup = await ArchiveSetup.start();
  const [kept, dump] = ["a video", "a database"].map((content) => setup.server.lfs.add(content));
  const first = await setup.advance({ files: { video: kept.text } });
  await setup.advance({ files: { dump: dump.text } });
  const id = by === "its oid" ? dump.oid : setup.source.git("rev-parse", "main:dump");
  const options = { ...setup.options, graceMs: 0 };
  expect((await purge(setup.url, id, options)).status).toBe("refused");
  await setup.advance({ parents: [first.id] });
  expect(await purge(setup.url, id, options)).toMatchObject({
    expired: [3],
    copies: [{ key: lfsKey(dump.oid), state: "deleted" }, { state: "deleted" }],
  });
  expect(setup.keys(/^lfs/)).toEqual([lfsKey(kept.oid)]);
  expect((await setup.restore()).result).toMatchObject({ lfsObjects: 1, gaps: [] });
});

test("in a shallow archive, a secret goes although the next commit has it as a parent", async () => {
  const setup = await ArchiveSetup.start();
  const taken = [];
  for (const content of [null, "hunter2", null, null])
    taken.push(await setup.advance({ files: { ".env": content, file: `${taken.length}` } }, { depth: 1 }));
  const secret = setup.source.git("rev-parse", `${taken[1].id}:.env`);
  expect((await purge(setup.url, secret, { ...setup.options, graceMs: 0 })).expired).toEqual([2]);
  expect(setup.holds(secret)).toBe(false);
  for (const { shown, at } of taken.toSpliced(1, 1)) await setup.expectRestores(shown, at);
  await setup.advance({}, { depth: 1 });
  expect((await verify(setup.url, setup.options)).status).toBe("ok");
  expect(setup.cloneOfCopy()).toEqual(refsOf(setup.source.dir));
});

test("a purge names every line of history that goes with it", async () => {
  const setup = await ArchiveSetup.start();
  const base = setup.source.commit();
  setup.source.commit({ files: { ".env": "hunter2" } });
  const secret = setup.source.git("rev-parse", "main:.env");
  const ref = "refs/heads/topic";
  const tips = [];
  for (const parents of [[base], undefined, [base]]) tips.push((await setup.advance({ ref, parents })).id);
  setup.source.git("branch", "-D", "topic");
  await setup.advance({ parents: [base] });
  const { alsoLost } = await purge(setup.url, secret, { ...setup.options, dryRun: true });
  expect(alsoLost.map(({ id }) => id)).toEqual([tips[2], tips[1]]);
});

test("a repair does not fetch a purged secret again, though the purge's entry and the manifest are lost", async () => {
  const { setup, secret, clean } = await leaked();
  const { at } = await clean();
  await purge(setup.url, secret, { ...setup.options, graceMs: 0 });
  await setup.advance();
  setup.takeAway(entryKey(at + 1), "manifest.json");
  expect(await repair(setup.url, setup.options)).toMatchObject({ status: "repaired", lostSnapshots: [] });
  expect(setup.holds(secret)).toBe(false);
  await setup.expectRestores();
});

test("purge --all fails for a pack of a first run that never committed", async () => {
  const setup = await ArchiveSetup.start();
  const id = setup.source.commit();
  const store = watched(setup.store, ({ method, key }, perform) =>
    method === "create" && key === entryKey(1) ? Promise.reject(new Error("down")) : perform(),
  );
  await expect(setup.archive({ store })).rejects.toThrow("down");
  const { code, stdout } = await new Cli({ PACKVAULT_STORE: setup.store.location }).run([
    "purge",
    "--all",
    id,
  ]);
  expect([code, stdout]).toEqual([1, expect.stringContaining(setup.keys(/\.pack$/)[0])]);
});

test("forget refuses a repository that exists, asks first, and deletes after the grace period", async () => {
  const setup = await ArchiveSetup.start();
  const [{ id }] = await setup.advanceBy(2, { files: { video: setup.server.lfs.add("a video").text } });
  const cli = new Cli({ ...setup.server.env, PACKVAULT_STORE: setup.store.location });
  expect(await cli.run(["forget", setup.url, "--yes"])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("still exists"),
  });
  setup.server.options.intercept = () => ({ status: 403 });
  expect((await cli.run(["forget", setup.url, "--yes"])).stderr).toContain("it is unknown whether");
  setup.server.options.intercept = () => ({ status: 404 });
  for (const input of ["", "no\n"]) expect((await cli.run(["forget", setup.url], { input })).code).toBe(1);
  await setup.expectRestores();

  const { code, stderr } = await cli.run(["forget", setup.url], { input: "yes\n" });
  expect([code, stderr]).toEqual([0, expect.stringContaining("This drops 2 snapshots of")]);
  await expect(setup.restore()).rejects.toThrow("was forgotten");
  expect(setup.holds(id)).toBe(true);
  await sweep(setup.url, { ...setup.options, now: inDays(2) });
  expect(setup.keys(/^(objects\/pack|lfs)/)).toEqual([]);
  expect((await verify(setup.url, setup.options)).status).toBe("ok");
  expect(JSON.parse((await cli.run(["status", "--json"])).stdout).repositories).toEqual([]);

  setup.server.options.intercept = undefined;
  await setup.archive({ now: inDays(4) });
  await setup.expectRestores();
  expect((await verify(setup.url, setup.options)).status).toBe("ok");
});

test("prune applies the configured rules, to one archive or all, unless it is given others", async () => {
  const setup = await ArchiveSetup.start();
  await setup.advanceBy(5);
  const cli = new Cli({ PACKVAULT_STORE: setup.store.location, PACKVAULT_KEEP_LAST: "2" });
  expect((await cli.json(["prune", setup.url, "--keep-last", "4"])).expired).toEqual([1]);
  expect((await cli.json(["prune", setup.url, "--dry-run"])).expired).toEqual([2, 3]);
  const withReplica = { env: { PACKVAULT_REPLICA: cli.path("never-copied-to") } };
  expect((await cli.json(["prune", "--all"], withReplica)).archives).toMatchObject([{ expired: [] }]);
  expect(await cli.json(["prune", "--all"])).toMatchObject({
    status: "ok",
    archives: [{ expired: [2, 3], kept: 2 }],
  });
  await setup.expectRestores();
});
