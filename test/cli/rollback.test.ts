/** What `restore --push` and `log --all` print, and their exit codes. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { entryKey } from "../../lib/archive/log/keys.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { fleetOn, moment } from "../fleet/support/fleet-setup.ts";
import { fileOf } from "../fleet/support/settings.ts";
import { refsOf } from "../support/git.ts";
import { Cli } from "./support/run.ts";

test("the timeline gives the time, a restore names what it could not do, and --force does it", async () => {
  const fleet = await fleetOn();
  const { forge } = fleet;
  const cli = new Cli({
    PACKVAULT_CONFIG: fileOf(fleet.config),
    PACKVAULT_STORE: fleet.dir,
    PACKVAULT_PUSH_TOKEN: forge.token,
  });
  const [api, web] = [forge.create("acme/api"), forge.create("acme/web", { description: "\x1b[2J" })];
  const good = refsOf(api.git.dir);
  await fleet.sync();
  await moment();
  api.git.commit({ parents: [] });
  web.description = "Pay up";
  await fleet.sync();

  const log = await cli.ok(["log", "--all", "--since", "1 hour ago"]);
  expect(log).toMatch(/api\.git {2}REWRITE {2}snapshot 2/);
  expect(log).not.toContain("\x1b");
  const owner = `${forge.origin}/acme`;
  const restore = ["restore", "--all", owner, "--push", owner, "--at", /--at (\S+)/.exec(log)[1]];
  const refused = await cli.run(restore);
  expect(refused).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("1 repository did not come back whole"),
  });
  expect(refused.stdout).toMatch(/Incomplete \S+api\.git.*rewritten .* refs\/heads\/main.*--force/s);

  const forced = await cli.run([...restore, "--force", "--verbose"]);
  expect(forced).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("What was overwritten is snapshot 2"),
  });
  expect(forced.stdout + forced.stderr).not.toContain(forge.token);
  expect(refsOf(api.git.dir)).toEqual(good);
  await cli.ok(["status"]);
});

/** Runs the command that `status` gives for each loss, and then `sync`. Returns the losses that are left. */
async function undoAll(fleet) {
  const cli = new Cli({ PACKVAULT_CONFIG: fileOf(fleet.config), PACKVAULT_PUSH_TOKEN: fleet.forge.token });
  for (const { undo } of (await fleet.status()).incidents) await cli.ok(undo.split(" ").slice(1));
  await fleet.sync();
  return (await fleet.status()).incidents;
}

test("the command for a repository that was rewritten, published and deleted brings it back as it was", async () => {
  const fleet = await fleetOn("gitlab");
  const api = fleet.forge.create("acme/api");
  fleet.forge.create("acme/web");
  fleet.forge.startWiki(api);
  const good = refsOf(api.git.dir);
  await fleet.sync();
  await moment();
  api.git.commit({ parents: [] });
  api.visibility = "public";
  await fleet.sync();
  fleet.forge.delete(api);
  await fleet.sync();
  expect(await fleet.status()).toMatchObject({ ok: false, incidents: [{ kind: "vanished" }] });
  expect(await undoAll(fleet)).toEqual([]);
  const copy = fleet.forge.find("acme/api");
  expect([refsOf(copy.git.dir), copy.visibility]).toEqual([good, "private"]);
  expect(copy.wiki.git("rev-parse", "master")).toBe(api.wiki.git("rev-parse", "master"));
});

test("a repository that came back as its attacker left it is still a loss, and can be rolled back", async () => {
  const fleet = await fleetOn();
  const api = fleet.forge.create("acme/api");
  fleet.forge.create("acme/web");
  const good = refsOf(api.git.dir);
  await fleet.sync();
  api.git.commit({ parents: [] });
  await fleet.sync();
  fleet.forge.delete(api);
  const copy = fleet.forge.create("acme/api");
  copy.git.git("fetch", "--force", api.git.dir, "main:main");
  await fleet.sync();
  expect(await fleet.status()).toMatchObject({ ok: false, incidents: [{ kind: "rewrite" }] });
  expect(await undoAll(fleet)).toEqual([]);
  expect(refsOf(copy.git.dir)).toEqual(good);
});

test("a repository whose name is taken comes back beside the other, with its wiki", async () => {
  const fleet = await fleetOn("gitlab");
  const api = fleet.forge.create("acme/api");
  fleet.forge.startWiki(api);
  await fleet.sync();
  await moment();
  fleet.forge.delete(api);
  fleet.forge.create("acme/api", { visibility: "public" });
  await fleet.sync();
  expect(await undoAll(fleet)).toEqual([]);
  const copy = fleet.forge.find("acme/api-restored");
  expect([refsOf(copy.git.dir), copy.visibility]).toEqual([refsOf(api.git.dir), "private"]);
  expect(copy.wiki.git("rev-parse", "master")).toBe(api.wiki.git("rev-parse", "master"));
});

test.each([
  [["restore", "https://example.com/a/b", "out", "--force"], "--force applies only to a push"],
  [
    ["restore", "--all", "https://example.com/a", "--push", "https://example.com/b", "--ref", "main"],
    "cannot be used with",
  ],
  [["restore", "--all", "https://example.com/a", "--push", "https://example.com/b/c.git"], "an owner's URL"],
  [
    ["restore", "--all", "https://example.com/a", "--push", "https://example.com/b", "--at", "3"],
    "Give a time",
  ],
  [["log"], "--all"],
])("%j is wrong usage", async (args, words) => {
  expect(await new Cli().run(args)).toMatchObject({ code: 2, stderr: expect.stringContaining(words) });
});

test("status fails while a log entry that may hold a loss cannot be read", async () => {
  const fleet = await fleetOn();
  const cli = new Cli({ PACKVAULT_CONFIG: fileOf(fleet.config), PACKVAULT_STORE: fleet.dir });
  const { git } = fleet.forge.create("acme/api");
  await fleet.sync();
  for (const commit of [{ parents: [] }, {}]) {
    git.commit(commit);
    await fleet.sync();
  }
  const url = fleet.forge.url("acme/api");
  const location = join(fleet.dir, archiveKey(url));
  writeFileSync(join(location, entryKey(2)), "junk");

  expect(await fleet.status()).toMatchObject({
    ok: false,
    counts: { current: 1, damaged: 0 },
    incidents: [],
    unreadLogs: [{ location, error: { code: "damaged" } }],
  });
  expect(await cli.run(["status"])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(
      /Recent losses are unknown in .*0002\.json cannot be read.*packvault repair/,
    ),
    stderr: expect.stringContaining("1 log could not be read"),
  });
  expect((await cli.run(["status", "--html"])).stdout).toContain("Recent losses are unknown in");

  await cli.run(["repair", url]);
  const repaired = await fleet.status();
  expect([repaired.ok, repaired.unreadLogs]).toEqual([true, undefined]);
});
