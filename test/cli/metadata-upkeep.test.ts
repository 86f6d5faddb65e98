import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { lfsKey } from "../../lib/archive/log/keys.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { restoreAll } from "../../lib/archive/restore/restore-all.ts";
import { sync } from "../../lib/fleet/jobs/sync.ts";
import { maintain } from "../../lib/fleet/jobs/maintain.ts";
import { openStore } from "../../lib/store/open.ts";
import { blobId, MetadataSetup, sha256Of } from "../archive/support/metadata-setup.ts";
import { archivedOn } from "../fleet/support/issues/archived.ts";
import { settingsOf } from "../fleet/support/settings.ts";
import { tempDir } from "../support/temp.ts";
import { GitUser } from "./support/remote-helper.ts";
import { Cli } from "./support/run.ts";

const [issue, file] = ["issues/0xx/1.json", "releases/1.files/1-app.zip"];

/** The archive of acme/web, which has since become acme/site, with two snapshots of metadata. */
async function renamed() {
  const { forge, hosted, options, url } = await archivedOn("github");
  const sources = [{ url: `${forge.origin}/acme`, token: forge.reader, forge: "github" }];
  const setup = new MetadataSetup(options.store, url);
  const beforeMetadata = new Date();
  await setup.write({ [issue]: "old wording", [file]: "release file" });
  await setup.write({ [issue]: "new wording" });
  forge.rename(hosted, "acme/site");
  await sync(await settingsOf({ sources }), options);
  const env = { PACKVAULT_STORE: options.store.location };
  const site = `${forge.origin}/acme/site`;
  return {
    forge,
    hosted,
    setup,
    options,
    sources,
    beforeMetadata,
    site,
    cli: new Cli(env),
    user: new GitUser(env),
  };
}

test("<URL>@metadata names the metadata archive, also after a rename, for all but archive", async () => {
  const { setup, site, cli, user } = await renamed();
  const clone = await user.clone("old", `packvault::${site}@metadata#1`);
  expect(readFileSync(join(clone, issue), "utf8")).toBe("old wording");
  const [log, refusal] = await Promise.all([
    cli.json(["log", `${site}@metadata.git`]),
    cli.run(["archive", `${site}@metadata`]),
  ]);
  expect(log).toMatchObject({ location: setup.dir, snapshots: { length: 2 } });
  expect(refusal).toMatchObject({ code: 2, stderr: expect.stringContaining(`archive --metadata ${site}`) });
});

test("a command on a repository covers its metadata, and damage there fails it without hiding the code's result", async () => {
  const { setup, site, cli, forge, hosted, sources, options } = await renamed();
  const refusal = await cli.run(["purge", site, blobId("new wording")]);
  expect(refusal.code).toBe(1);
  expect(refusal.stderr).toContain(
    `web@metadata still has it, at ${issue}. Edit or delete that on the forge`,
  );
  expect(await cli.json(["purge", site, blobId("old wording"), "--grace", "0s"])).toMatchObject({
    status: "purged",
    gitStatus: "absent",
    metadata: { status: "purged", rewrittenAs: 3 },
  });
  expect(setup.holds("old wording")).toBe(false);
  const { archives } = await cli.json(["copy", site, "--to", tempDir()]);
  expect(archives.map(({ location }) => location.split("/").at(-1))).toEqual(["web.git", "web@metadata.git"]);

  rmSync(join(setup.dir, setup.keys(/\.pack$/)[0]));
  const [verified, pruned] = await Promise.all([
    cli.run(["verify", site, "--json"]),
    cli.run(["prune", site, "--keep-last", "1", "--json"]),
  ]);
  expect(verified).toMatchObject({ code: 1, stderr: expect.stringContaining(`repair ${setup.dir}`) });
  expect(JSON.parse(verified.stdout)).toMatchObject({ status: "ok", metadata: { status: "damaged" } });
  expect(pruned.code).toBe(1);
  expect(JSON.parse(pruned.stdout)).toMatchObject({ kept: 1, metadata: { error: { code: "damaged" } } });
  const repaired = await cli.run(["repair", site, "--json"]);
  expect(repaired).toMatchObject({ code: 1, stderr: expect.stringContaining("to the metadata archive") });
  expect(JSON.parse(repaired.stdout)).toMatchObject({ status: "ok", metadata: { lostSnapshots: [3] } });

  forge.delete(hosted);
  await sync(await settingsOf({ sources }), options);
  expect(await cli.json(["forget", site, "--yes", "--grace", "0s"])).toMatchObject({
    metadata: { location: setup.dir },
  });
  expect(setup.keys(/\.pack$|^lfs/)).toEqual([]);
});

test("upkeep visits it once, copies it, and gives it the rules of all its repository's names", async () => {
  const { setup, options, sources, site } = await renamed();
  const replica = await openStore(tempDir());
  const run = async (keepLast) => {
    const config = { defaults: { keepLast: 1 }, sources: [...sources, { url: site, keepLast }] };
    return maintain(await settingsOf({ ...config, replica: replica.location }), { ...options, graceMs: 0 });
  };
  const { archives, counts } = await run(2);
  expect(archives.map(({ location }) => location.split("/").at(-1))).toEqual(["web.git", "web@metadata.git"]);
  expect(counts).toMatchObject({ verified: 2, copied: 2, expired: 0 });

  expect(await run(1)).toMatchObject({ status: "ok", alerts: [] });
  expect(setup.holds("old wording")).toBe(false);
  expect(await setup.in(replica).kept()).toEqual([1, 2, 3]);
  await setup.in(replica).expectWhole();
});

test("restoreAll writes it beside its repository's present name, and never fails the code for it", async () => {
  const { setup, options, site, beforeMetadata } = await renamed();
  const all = (more = {}, root = tempDir()) => restoreAll(undefined, root, { ...options, ...more });
  const root = tempDir();
  const dir = join(root, archiveKey(site).replace(/\.git$/, "@metadata.git"));
  const code = { restored: { length: 1 }, failed: [] };
  expect(await all({}, root)).toMatchObject({ ...code, metadata: { restored: [{ destination: dir }] } });
  expect(existsSync(join(dir, lfsKey(sha256Of("release file"))))).toBe(true);
  expect(await all({}, root)).toMatchObject({ metadata: { skipped: [dir] } });
  expect(await all({ metadata: false })).not.toHaveProperty("metadata");
  expect(await all({ at: beforeMetadata })).toMatchObject({
    ...code,
    metadata: { restored: [], failed: [], leftOut: [{ location: setup.dir }] },
  });

  for (const key of setup.keys().filter((each) => each !== "status.json")) rmSync(join(setup.dir, key));
  expect(await all()).toMatchObject({ ...code, metadata: { failed: [{ location: setup.dir }] } });
});
