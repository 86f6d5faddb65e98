/** Renames, transfers and reused names, as `sync` and single jobs meet them. */
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../../lib/archive/archive.ts";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { resolveTarget } from "../../../lib/fleet/credentials/target.ts";
import { discover } from "../../../lib/fleet/discovery/discover.ts";
import { runTarget } from "../../../lib/fleet/jobs/run-target.ts";
import { git, refsOf, tryGit } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { fleetOn, moment } from "../support/fleet-setup.ts";
import { failure } from "../support/settings.ts";

const prefixOf = (fleet, path: string) => join(fleet.dir, archiveKey(fleet.forge.url(path)));
const statesOf = async (fleet) =>
  (await fleet.status()).repositories
    .map(({ repository, state }) => `${state} ${repository.slice(fleet.forge.origin.length + 1)}`)
    .sort();

/** Archives as the library does, which asks no forge for an id. */
const archiveWithoutId = ({ forge, options }, path: string) =>
  archive(forge.url(path), {
    ...options,
    credentials: async () => ({ username: "u", password: forge.reader }),
  });

const runJob = ({ settings, options }, { repository, ...job }) =>
  runTarget(resolveTarget(settings, repository, options), settings, { store: options.store, ...job });

const jobsOf = async ({ settings }) =>
  [...(await discover(settings))[0].jobs.values()].filter(({ optional }) => !optional);

test.each(["github", "gitlab"])(
  "on %s, the log records each change of a repository's settings",
  async (kind) => {
    const fleet = await fleetOn(kind);
    const api = fleet.forge.create("acme/api", {
      visibility: "public",
      description: "One\n\x1b[2J",
      topics: ["b", "a"],
    });
    await fleet.sync();
    await fleet.sync();
    Object.assign(api, { visibility: "private", description: null, archived: true });
    expect((await fleet.sync()).counts).toMatchObject({ unchanged: 1, archived: 0 });

    expect(readdirSync(join(prefixOf(fleet, "acme/api"), "log"))).toHaveLength(2);
    expect((await fleet.status()).repositories[0].summary).toMatchObject({
      snapshot: 1,
      profile: {
        forge: kind,
        id: "1",
        visibility: "private",
        description: "",
        topics: ["a", "b"],
        defaultBranch: "main",
        archived: true,
      },
    });
    const [{ settings }] = await fleet.events();
    expect(settings.map(({ name, old }) => [name, old])).toEqual([
      ["visibility", "public"],
      ["description", "One\n\x1b[2J"],
      ["archived", false],
    ]);
    expect(await verify(fleet.forge.url("acme/api"), fleet.options)).toMatchObject({ status: "ok" });
  },
);

test.each([
  ["a rename", "acme/core", true],
  ["a change of case", "acme/API", true],
  ["a transfer", "labs/api", true],
  ["a rename while the API answers only listings", "acme/core", false],
  ["GitLab's rename before deletion", "acme/api-deletion_scheduled-1", true],
])("%s keeps one history with its wiki, and raises no alarm", async (_, path, hasLookups) => {
  const fleet = await fleetOn("gitlab", ["acme", "labs"]);
  const { forge, options } = fleet;
  const api = forge.create("acme/api");
  forge.startWiki(api);
  for (const other of ["acme/other", "labs/other"]) forge.create(other);
  await fleet.sync();

  forge.rename(api, path);
  forge.hasLookups = hasLookups;
  api.git.commit();
  const { repositories, alerts } = await fleet.sync();
  expect(repositories.find(({ repository }) => repository === forge.url(path)).result).toMatchObject({
    previousSnapshot: 1,
    received: { objects: 3 },
    location: prefixOf(fleet, "acme/api"),
  });
  await fleet.sync();
  expect([alerts, fleet.warnings]).toEqual([[], []]);
  for (const name of ["acme/api", path]) {
    expect((await history(forge.url(name), options)).snapshots).toHaveLength(2);
    expect((await fleet.restored(forge.url(name))).refs).toEqual(refsOf(api.git.dir));
    expect((await fleet.restored(forge.url(`${name}.wiki`))).refs).toEqual(refsOf(api.wiki.dir));
  }
  expect(await fleet.status()).toMatchObject({ ok: true, counts: { current: 4, gone: 0, unlisted: 0 } });

  // A person with only the files finds the archive, and git clones it.
  const { archives } = JSON.parse(readFileSync(join(prefixOf(fleet, path), "archives.json"), "utf8"));
  git(tempDir(), ["clone", "--mirror", join(fleet.dir, archives.at(-1).archive), "."]);
});

test("two repositories that swap their names keep their own histories", async () => {
  const fleet = await fleetOn();
  const [a, b] = [fleet.forge.create("acme/a"), fleet.forge.create("acme/b")];
  await fleet.sync();
  const before = await moment();
  [a.path, b.path] = [b.path, a.path];
  expect(await fleet.sync()).toMatchObject({ counts: { unchanged: 2 }, alerts: [] });
  expect((await fleet.restored(fleet.forge.url("acme/a"))).refs).toEqual(refsOf(b.git.dir));
  expect((await fleet.restored(fleet.forge.url("acme/a"), before)).refs).toEqual(refsOf(a.git.dir));
  expect(await fleet.status()).toMatchObject({ ok: true, counts: { current: 2, gone: 0 }, incidents: [] });
});

test("a transfer out of the fleet is recorded as one, and the old name can be used again", async () => {
  const fleet = await fleetOn();
  const api = fleet.forge.create("acme/api");
  fleet.forge.create("acme/other");
  await fleet.sync();
  fleet.forge.rename(api, "elsewhere/api");
  const next = fleet.forge.create("acme/api");
  await fleet.sync();
  expect(fleet.warnings).toEqual([]);
  expect(await statesOf(fleet)).toEqual([
    "current acme/api.git",
    "current acme/other.git",
    "unlisted elsewhere/api.git",
  ]);
  expect((await fleet.restored(fleet.forge.url("elsewhere/api"))).refs).toEqual(refsOf(api.git.dir));
  expect((await fleet.restored(fleet.forge.url("acme/api"))).refs).toEqual(refsOf(next.git.dir));
});

test("a new repository under an old name neither receives nor prunes the deleted one's objects", async () => {
  const fleet = await fleetOn();
  const { forge, options } = fleet;
  const url = forge.url("acme/api");
  const old = forge.create("acme/api");
  const secret = old.git.commit({ files: { "secret.txt": "private" } });
  await fleet.sync();
  const before = await moment();
  forge.delete(old);
  forge.create("acme/api", { visibility: "public" });
  expect(await statesOf(fleet)).toEqual(["gone acme/api.git", "missing acme/api.git"]);
  expect(await fleet.sync()).toMatchObject({ counts: { archived: 1 }, alerts: [] });

  expect(tryGit((await fleet.restored(url)).gitDir, ["cat-file", "-e", secret]).status).not.toBe(0);
  await prune(url, { ...options, keepLast: 1, graceMs: 0 });
  expect((await fleet.restored(url, before)).refs).toEqual(refsOf(old.git.dir));
  expect((await history(url, options)).earlierArchives).toEqual([prefixOf(fleet, "acme/api")]);
  expect(await statesOf(fleet)).toEqual(["current acme/api.git", "gone acme/api.git"]);
  expect((await archiveWithoutId(fleet, "acme/api")).location).toMatch(/api@2\.git$/);
});

test("a job that was queued before its name was reused does not mix the two", async () => {
  const fleet = await fleetOn();
  const old = fleet.forge.create("acme/api");
  await fleet.sync();
  const [late] = await jobsOf(fleet);
  fleet.forge.delete(old);
  fleet.forge.create("acme/api");
  expect((await runJob(fleet, late)).outcome.result).toMatchObject({
    snapshot: 1,
    location: expect.stringMatching(/api@2\.git$/),
  });
  fleet.forge.hasLookups = false;
  expect((await runJob(fleet, late)).outcome).toMatchObject({ status: "unchanged" });
  expect((await fleet.restored({ key: archiveKey(late.repository) })).refs).toEqual(refsOf(old.git.dir));
});

test("a late job does not make a repository public again", async () => {
  const fleet = await fleetOn();
  const api = fleet.forge.create("acme/api", { visibility: "public" });
  await fleet.sync();
  const [late] = await jobsOf(fleet);
  await moment();
  api.visibility = "private";
  await fleet.sync();
  for (const hasLookups of [true, false]) {
    fleet.forge.hasLookups = hasLookups;
    await runJob(fleet, late);
    expect((await fleet.status()).repositories[0].summary.profile.visibility).toBe("private");
  }
});

test.each([true, false])(
  "a delivery that claims another repository's id moves nothing (lookups: %s)",
  async (hasLookups) => {
    const fleet = await fleetOn();
    const [api] = [fleet.forge.create("acme/api"), fleet.forge.create("acme/web")];
    await fleet.sync();
    const [{ sighting }, { repository }] = await jobsOf(fleet);
    fleet.forge.hasLookups = hasLookups;
    const forged = {
      profile: { ...sighting.profile, url: repository },
      atMs: Date.now() + 1,
      isDelivered: true,
    };
    expect((await runJob(fleet, { repository, sighting: forged })).outcome).toMatchObject({
      status: "unchanged",
    });
    expect((await fleet.restored(fleet.forge.url("acme/api"))).refs).toEqual(refsOf(api.git.dir));
  },
);

test("without an id, a name that has passed on is refused, and an old name still leads to its repository", async () => {
  const fleet = await fleetOn();
  const [api, web] = [fleet.forge.create("acme/api"), fleet.forge.create("acme/web")];
  await fleet.sync();
  fleet.forge.delete(api);
  fleet.forge.rename(web, "acme/site");
  await fleet.sync();
  fleet.forge.create("acme/api");
  await expect(archiveWithoutId(fleet, "acme/api")).rejects.toMatchObject(
    failure("unsupported", "may be another repository"),
  );
  expect(await archiveWithoutId(fleet, "acme/web")).toMatchObject({ status: "unchanged" });
  expect((await history(fleet.forge.url("acme/web"), fleet.options)).repository).toBe(
    fleet.forge.url("acme/site"),
  );
});

test("a forge that is set up afresh gives its old ids to other repositories", async () => {
  const fleet = await fleetOn();
  const createdAt = "2020-01-01T00:00:00Z";
  const [api] = [
    fleet.forge.create("acme/api", { createdAt }),
    fleet.forge.create("acme/web", { createdAt }),
  ];
  await fleet.sync();
  fleet.forge.reinstall();
  const web = fleet.forge.create("acme/web");
  expect(web.id).toBe(api.id);
  await fleet.sync();
  expect(await statesOf(fleet)).toEqual(["current acme/web.git", "gone acme/api.git", "gone acme/web.git"]);
  expect((await fleet.restored(fleet.forge.url("acme/api"))).refs).toEqual(refsOf(api.git.dir));
});

describe("an archive without an id", () => {
  test("takes it at the next run, and moves to format 2", async () => {
    const fleet = await fleetOn();
    fleet.forge.create("acme/api");
    await archiveWithoutId(fleet, "acme/api");
    // This job names only the repository, and no setting names the forge.
    expect((await runJob(fleet, { repository: fleet.forge.url("acme/api") })).outcome.status).toBe(
      "unchanged",
    );
    const log = join(prefixOf(fleet, "acme/api"), "log");
    expect(readdirSync(log).map((name) => JSON.parse(readFileSync(join(log, name), "utf8")))).toMatchObject([
      { format: 1, kind: "snapshot" },
      { format: 2, kind: "profile", profile: { new: { id: "1" } } },
    ]);
  });

  test("follows a rename that came before that run", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    await archiveWithoutId(fleet, "acme/api");
    fleet.forge.rename(api, "acme/core");
    expect((await fleet.sync()).counts).toMatchObject({ unchanged: 1 });
    expect([await statesOf(fleet), fleet.warnings]).toEqual([["current acme/core.git"], []]);
  });

  test("is not given to a repository that was created after its last snapshot", async () => {
    const fleet = await fleetOn();
    const old = fleet.forge.create("acme/api");
    await archiveWithoutId(fleet, "acme/api");
    fleet.forge.delete(old);
    fleet.forge.create("acme/api", { createdAt: new Date(Date.now() + 2000).toISOString() });
    await fleet.sync();
    expect(await statesOf(fleet)).toEqual(["current acme/api.git", "gone acme/api.git"]);
  });
});

test("a lost index and a damaged name file are written again", async () => {
  const fleet = await fleetOn();
  const api = fleet.forge.create("acme/api");
  await fleet.sync();
  rmSync(join(fleet.dir, "_ids"), { recursive: true });
  fleet.forge.rename(api, "acme/core");
  expect((await fleet.sync()).counts).toMatchObject({ unchanged: 1, archived: 0 });

  writeFileSync(
    join(prefixOf(fleet, "acme/core"), "archives.json"),
    '{"archives": [{"archive": "../x.git"}]}',
  );
  rmSync(join(fleet.dir, "_ids"), { recursive: true });
  await expect(fleet.restored(fleet.forge.url("acme/core"))).rejects.toMatchObject(
    failure("damaged", "packvault sync"),
  );
  expect((await fleet.sync()).counts).toMatchObject({ unchanged: 1, archived: 0 });
  expect((await fleet.restored(fleet.forge.url("acme/core"))).refs).toEqual(refsOf(api.git.dir));
  expect(existsSync(join(prefixOf(fleet, "acme/core"), "log"))).toBe(false);
});
