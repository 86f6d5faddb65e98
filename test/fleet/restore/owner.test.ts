/** Restoring an owner to stand-ins for GitHub and GitLab, to a plain server and to a directory. */
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../../lib/archive/archive.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { restoreAll } from "../../../lib/archive/restore/restore-all.ts";
import { restoreRepository } from "../../../lib/fleet/restore/restore-one.ts";
import { restoreOwner } from "../../../lib/fleet/restore/restore-owner.ts";
import { fsck, refsOf, TestRepository } from "../../support/git.ts";
import { GitServer } from "../../support/git-server.ts";
import { tempDir } from "../../support/temp.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { fleetOn, moment, startForge } from "../support/fleet-setup.ts";
import { failure, settingsOf } from "../support/settings.ts";

const writing = (fleet, token = "writer-token") => settingsOf(fleet.config, { PACKVAULT_PUSH_TOKEN: token });

async function push(fleet, owner: string, more = {}) {
  return restoreOwner(`${fleet.forge.origin}/acme`, owner, await writing(fleet), {
    ...fleet.options,
    ...more,
  });
}

function expectCopy(copy, original) {
  fsck(copy.dir);
  expect(refsOf(copy.dir)).toEqual(refsOf(original.dir));
}

const settingsOn = (forge) =>
  Object.fromEntries(
    forge.repositories.map(({ path, visibility, description, topics, archived }) => [
      path,
      { visibility, description, topics, archived },
    ]),
  );

const plain = { visibility: "private", description: null, topics: [], archived: false };
const writesOn = (forge) =>
  forge.server.requests.filter(({ method, path }) => method !== "GET" && !/upload-pack/.test(path));

test("from GitLab to GitHub: subgroups join the name, settings are fitted, and a wiki waits for its first page", async () => {
  const [fleet, github] = [await fleetOn("gitlab"), await startForge("github")];
  const api = fleet.forge.create("acme/team/api", {
    visibility: "internal",
    description: "Two\nlines",
    topics: ["Node.js"],
    archived: true,
  });
  api.git.commit({ ref: "refs/heads/trunk" });
  api.git.git("symbolic-ref", "HEAD", "refs/heads/trunk");
  fleet.forge.startWiki(api);
  fleet.forge.create("acme/site", { visibility: "public" });
  await fleet.sync();

  const first = await push(fleet, `${github.origin}/neu`);
  expect(first).toMatchObject({
    createdOwners: [`${github.origin}/neu`],
    failed: [{ error: failure("unsupported", `Save any page at ${github.origin}/neu/team-api/wiki`) }],
  });
  const copy = github.find("neu/team-api");
  expect(copy.archived).toBe(false);

  github.startWiki(copy, "Initial Home page");
  expect((await push(fleet, `${github.origin}/neu`)).failed).toEqual([]);
  expect(settingsOn(github)).toEqual({
    "neu/site": { ...plain, visibility: "public" },
    "neu/team-api": { visibility: "private", description: "Two lines", topics: ["node-js"], archived: true },
  });
  expectCopy(copy.git, api.git);
  expectCopy(copy.wiki, api.wiki);
  expect(JSON.stringify(fleet.forge.server.requests)).not.toMatch(
    new RegExp(`writer-token|${btoa("x-access-token:writer-token")}`),
  );

  github.server.clearLog();
  expect((await push(fleet, `${github.origin}/neu`)).failed).toEqual([]);
  expect(writesOn(github)).toEqual([]);
});

test("from GitLab to GitLab: subgroups are created, and a private group makes its projects private", async () => {
  const [fleet, gitlab] = [await fleetOn("gitlab"), await startForge("gitlab")];
  const api = fleet.forge.create("acme/team/deep/api", { visibility: "public", topics: ["Node.js"] });
  fleet.forge.startWiki(api);
  await fleet.sync();
  gitlab.addOwner("neu", "private");
  const { restored, failed, createdOwners } = await push(fleet, `${gitlab.origin}/neu`);
  expect([failed, createdOwners]).toEqual([
    [],
    ["team", "team/deep"].map((path) => `${gitlab.origin}/neu/${path}`),
  ]);
  expect(restored[0].settings).toEqual([
    { name: "visibility", old: "private", new: "public", status: "kept" },
  ]);
  expect(settingsOn(gitlab)["neu/team/deep/api"].topics).toEqual(["Node.js"]);
  expectCopy(gitlab.find("neu/team/deep/api").git, api.git);
  expect(gitlab.find("neu/team/deep/api").wiki.git("rev-parse", "master")).toBe(
    api.wiki.git("rev-parse", "master"),
  );
});

test("an archive with no profile comes back private, and a lost reply to its creation does no harm", async () => {
  const [fleet, gitlab] = [await fleetOn(), await startForge("gitlab")];
  const api = fleet.forge.create("acme/api", { visibility: "public" });
  const credentials = async () => ({ username: "u", password: fleet.forge.reader });
  await archive(fleet.forge.url("acme/api"), { ...fleet.options, credentials });
  gitlab.intercept = (request, next) => {
    if (request.method !== "POST" || !request.path.endsWith("/projects")) return undefined;
    gitlab.intercept = undefined;
    gitlab["answer"](request, next);
    return { status: 502 };
  };
  expect((await push(fleet, `${gitlab.origin}/neu`)).failed).toEqual([]);
  expect([gitlab.owners[0].visibility, gitlab.find("neu/api").visibility]).toEqual(["private", "private"]);
  expectCopy(gitlab.find("neu/api").git, api.git);
});

test("an owner that cannot be created stops the restore with the remedy", async () => {
  const [fleet, gitlab] = [await fleetOn(), await startForge("gitlab")];
  fleet.forge.create("acme/api");
  await fleet.sync();
  gitlab.intercept = ({ method }) =>
    method === "POST" ? jsonReply({ message: "403 Forbidden" }, {}, 403) : undefined;
  await expect(push(fleet, `${gitlab.origin}/neu`)).rejects.toMatchObject(
    failure("auth", "Create it in the browser"),
  );
});

test("a repository that is more visible, or has another history, is left alone", async () => {
  const [fleet, github] = [await fleetOn(), await startForge("github")];
  const [api, web] = [fleet.forge.create("acme/api"), fleet.forge.create("acme/web")];
  web.git.git("branch", "topic");
  await fleet.sync();
  const theirs = [github.create("neu/api", { visibility: "public" }), github.create("neu/web")];
  expect((await push(fleet, `${github.origin}/neu`)).failed.map(({ error }) => error)).toEqual([
    failure("usage", "is public, and the archived repository was not known to be"),
    failure("usage", "add --force"),
  ]);
  expect(writesOn(github)).toEqual([]);

  const overwritten = refsOf(theirs[0].git.dir);
  const { restored, failed } = await push(fleet, `${github.origin}/neu`, { force: true });
  expect([failed, theirs[0].visibility]).toEqual([[], "private"]);
  expectCopy(theirs[0].git, api.git);
  expect((await fleet.restored(github.url("neu/api"), restored[0].preserved.snapshot)).refs).toEqual(
    overwritten,
  );
});

describe("in place", () => {
  test("a renamed, published and archived repository is rolled back where it is", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api", { description: "Ours" });
    const good = refsOf(api.git.dir);
    await fleet.sync();
    const at = await moment();
    api.git.commit({ parents: [] });
    fleet.forge.rename(api, "acme/pay-up");
    Object.assign(api, { visibility: "public", description: "Pay up", archived: true });
    const owner = `${fleet.forge.origin}/acme`;
    expect((await push(fleet, owner, { at })).restored[0].updates).toMatchObject([{ status: "rewritten" }]);
    expect(writesOn(fleet.forge)).toEqual([]);

    expect((await push(fleet, owner, { at, force: true })).failed).toEqual([]);
    expect(settingsOn(fleet.forge)).toEqual({ "acme/pay-up": { ...plain, description: "Ours" } });
    expect(refsOf(api.git.dir)).toEqual(good);
  });

  test("another repository under the name is never overwritten, and never gets the old one's wiki", async () => {
    const fleet = await fleetOn();
    const old = fleet.forge.create("acme/api");
    fleet.forge.startWiki(old);
    await fleet.sync();
    const at = await moment();
    fleet.forge.delete(old);
    const next = fleet.forge.create("acme/api", { visibility: "public" });
    await fleet.sync();
    const owner = `${fleet.forge.origin}/acme`;
    expect((await push(fleet, owner, { at, force: true })).failed[0].error).toEqual(
      failure("usage", "Another repository has this name now"),
    );
    const latest = await push(fleet, owner, { force: true });
    expect([latest.restored.length, latest.failed, latest.leftOut.length]).toEqual([1, [], 2]);
    expect([writesOn(fleet.forge), next.visibility]).toEqual([[], "public"]);
  });

  test("without a time, a rollback that was cut short goes on, and a repeat does not bring the attack back", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    const good = refsOf(api.git.dir);
    await fleet.sync();
    api.git.commit({ parents: [] });
    api.description = "Pay up";
    const url = fleet.forge.url("acme/api");
    const rollBack = async (more = {}) =>
      restoreRepository(url, url, await writing(fleet), { ...fleet.options, force: true, ...more });
    const killer = new AbortController();
    fleet.forge.intercept = ({ method, path }) => {
      if (method !== "POST" || !path.endsWith("receive-pack")) return undefined;
      killer.abort();
      return { status: 500 };
    };
    await expect(rollBack({ signal: killer.signal })).rejects.toMatchObject({ code: "aborted" });
    fleet.forge.intercept = undefined;
    expect(await rollBack()).toMatchObject({ snapshot: 1, updates: [{ status: "forced" }] });
    expect(await rollBack()).toMatchObject({ updates: [{ status: "current" }] });
    expect(refsOf(api.git.dir)).toEqual(good);
    expect(api.description).toBe("");
    expect(readFileSync(join(fleet.dir, archiveKey(url), "status.json"), "utf8")).not.toMatch(
      /rollback|-token/,
    );
  });

  test("without --force a rewritten wiki stays, and a repository that was empty then is no failure", async () => {
    const fleet = await fleetOn();
    const [api, empty] = [fleet.forge.create("acme/api"), fleet.forge.create("acme/empty")];
    fleet.forge.startWiki(api);
    empty.git.git("update-ref", "-d", "refs/heads/main");
    await fleet.sync();
    const at = await moment();
    fleet.forge.startWiki(api, "Pay up");
    empty.git.commit();
    await fleet.sync();
    expect(await push(fleet, `${fleet.forge.origin}/acme`, { at })).toMatchObject({
      failed: [],
      restored: [{}, { updates: [{ status: "rewritten" }] }, { updates: [], extraRefs: ["refs/heads/main"] }],
    });
    expect(writesOn(fleet.forge)).toEqual([]);
  });

  test.each(["an owner", "one repository"])(
    "the restore of %s finishes, though a sync has archived its first half",
    async (what) => {
      const fleet = await fleetOn();
      const { forge } = fleet;
      const api = forge.create("acme/api");
      api.git.commit({ ref: "refs/heads/dev" });
      forge.create("acme/web");
      await fleet.sync();
      forge.delete(api);
      await fleet.sync();
      const url = forge.url("acme/api");
      const restore = async () =>
        what === "an owner"
          ? push(fleet, `${forge.origin}/acme`)
          : restoreRepository(url, url, await writing(fleet), fleet.options);
      forge.intercept = ({ body }) => (body.includes(" refs/heads/dev") ? { status: 400 } : undefined);
      await restore();
      forge.intercept = undefined;
      await fleet.sync();
      expect(refsOf(forge.find("acme/api").git.dir).refs).toHaveLength(1);
      expect((await fleet.status()).incidents).toMatchObject([{ kind: "vanished" }]);

      await restore();
      expectCopy(forge.find("acme/api").git, api.git);
      await fleet.sync();
      expect((await fleet.status()).incidents).toEqual([]);
    },
  );

  test("an empty repository that was made to restore into does not pass for the deleted one", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    await fleet.sync();
    const at = await moment();
    fleet.forge.delete(api);
    const { git } = fleet.forge.create("acme/api");
    git.git("update-ref", "-d", "refs/heads/main");
    await fleet.sync();
    const owner = `${fleet.forge.origin}/acme`;
    expect((await push(fleet, owner)).failed).toMatchObject([
      { error: failure("usage", "an empty repository has its name") },
    ]);
    expect((await push(fleet, owner, { at })).failed).toEqual([]);
    expectCopy(git, api.git);
  });

  test("a rollback that was given up is not taken up again over newer work", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    await fleet.sync();
    api.git.commit({ parents: [] });
    api.git.git("config", "receive.denyNonFastForwards", "true");
    const owner = `${fleet.forge.origin}/acme`;
    expect((await push(fleet, owner, { force: true })).restored[0].updates).toMatchObject([
      { status: "refused" },
    ]);
    api.git.git("config", "receive.denyNonFastForwards", "false");
    const newer = api.git.commit();
    await fleet.sync();
    expect((await push(fleet, owner, { force: true })).failed[0].error).toEqual(
      failure("usage", "has changed since"),
    );
    expect((await push(fleet, owner, { force: true, at: await moment() })).failed).toEqual([]);
    expect((await push(fleet, owner, { force: true })).failed).toEqual([]);
    expect(api.git.git("rev-parse", "main")).toBe(newer);
  });

  test("what was private stays out of a repository that has been published", async () => {
    const fleet = await fleetOn();
    const { forge } = fleet;
    const api = forge.create("acme/api");
    api.git.commit({ ref: "refs/heads/internal" });
    forge.startWiki(api);
    await fleet.sync();
    const at = await moment();
    api.git.git("branch", "-D", "internal");
    Object.assign(api, { wiki: undefined, visibility: "public" });
    await fleet.sync();
    const owner = `${forge.origin}/acme`;
    expect(await push(fleet, owner)).toMatchObject({
      failed: [],
      leftOut: [{ repository: forge.url("acme/api.wiki") }],
    });
    expect((await push(fleet, owner, { at })).failed[0].error).toEqual(
      failure("usage", "restore it by itself"),
    );
    expect(writesOn(forge)).toEqual([]);

    const url = forge.url("acme/api");
    await restoreRepository(url, url, await writing(fleet), { ...fleet.options, refs: ["internal"] });
    expect(fleet.warnings.at(-1)).toContain("is public, and the archived repository was not known to be");
  });

  test("an archive of unknown visibility does not fill the public repository that took its name", async () => {
    const fleet = await fleetOn();
    const { forge } = fleet;
    const old = forge.create("acme/api");
    const credentials = async () => ({ username: "u", password: forge.reader });
    await archive(forge.url("acme/api"), { ...fleet.options, credentials });
    const at = await moment();
    forge.delete(old);
    const createdAt = new Date(Date.now() + 2000).toISOString();
    forge
      .create("acme/api", { visibility: "public", createdAt })
      .git.git("update-ref", "-d", "refs/heads/main");
    await fleet.sync();
    expect((await push(fleet, `${forge.origin}/acme`, { at })).failed[0].error).toEqual(
      failure("usage", "Another repository has this name"),
    );
    expect(writesOn(forge)).toEqual([]);
  });

  test("a branch goes back to its repository, also when that is named as it once was", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    api.git.git("branch", "fix");
    await fleet.sync();
    fleet.forge.rename(api, "acme/core");
    await fleet.sync();
    api.git.commit();
    await fleet.sync();
    api.git.git("branch", "-D", "fix");
    await fleet.sync();
    const url = fleet.forge.url("acme/api");
    await restoreRepository(url, url, await writing(fleet), { ...fleet.options, refs: ["fix"] });
    expect([fleet.forge.repositories.length, refsOf(api.git.dir).refs.length]).toEqual([1, 2]);
  });

  test("a project that GitLab is about to delete comes back under its own name", async () => {
    const fleet = await fleetOn("gitlab");
    const api = fleet.forge.create("acme/api");
    await fleet.sync();
    fleet.forge.rename(api, "acme/api-deletion_scheduled-1");
    await fleet.sync();
    expect(await fleet.status()).toMatchObject({
      ok: true,
      incidents: [{ kind: "scheduled-deletion", undo: expect.stringContaining("--all") }],
    });
    expect((await push(fleet, `${fleet.forge.origin}/acme`)).restored).toMatchObject([{ created: true }]);
    expectCopy(fleet.forge.find("acme/api").git, api.git);
    await fleet.sync();
    expect((await fleet.status()).incidents).toEqual([]);
  });

  test("a mistyped ref creates nothing, and a token for git alone still pushes", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    api.git.git("branch", "fix");
    await fleet.sync();
    const [url, settings] = [fleet.forge.url("acme/api"), await writing(fleet)];
    await expect(
      restoreRepository(url, fleet.forge.url("acme/new"), settings, { ...fleet.options, refs: ["fxi"] }),
    ).rejects.toMatchObject({ code: "not-found" });
    expect(fleet.forge.repositories).toHaveLength(1);
    api.git.git("branch", "-D", "fix");
    fleet.forge.intercept = ({ path }) => (path.startsWith("/api/") ? { status: 403 } : undefined);
    expect(
      (await restoreRepository(url, url, settings, { ...fleet.options, refs: ["fix"] })).updates,
    ).toMatchObject([{ status: "created" }]);
  });
});

test("on a plain git server, the repositories that exist are filled, and the rest are named", async () => {
  const fleet = await fleetOn();
  const [api] = [fleet.forge.create("acme/api"), fleet.forge.create("acme/web")];
  await fleet.sync();
  const [server, copy] = [
    await GitServer.start({ tls: false, auth: { password: "writer-token" } }),
    new TestRepository(),
  ];
  server.serve(copy.dir, "git/api.git");
  const { failed } = await push(fleet, `${server.origin}/git`).finally(() => server.close());
  expect(failed).toMatchObject([
    {
      destination: `${server.origin}/git/web.git`,
      error: failure("not-found", "Create an empty repository"),
    },
  ]);
  expectCopy(copy, api.git);
});

describe("to a directory", () => {
  async function namesAt(fleet, owner: string, at?: Date) {
    const dir = tempDir();
    const { failed, leftOut = [] } = await restoreAll(`${fleet.forge.origin}/${owner}`, dir, {
      ...fleet.options,
      at,
    });
    const names = readdirSync(join(dir, readdirSync(dir)[0], owner));
    return { names, leftOut: leftOut.map(({ repository }) => repository.split("/").at(-1)), failed };
  }

  test("a time gives the fleet as it was then", async () => {
    const fleet = await fleetOn("github", ["acme", "labs"]);
    const { forge } = fleet;
    const [deleted, renamed, moved, reused] = ["deleted", "old", "moved", "reused"].map((name) =>
      forge.create(`acme/${name}`),
    );
    forge.create("labs/notes");
    forge.startWiki(renamed);
    await fleet.sync();
    const first = await moment();
    forge.delete(deleted);
    forge.delete(reused);
    forge.create("acme/reused");
    forge.rename(renamed, "acme/new");
    forge.rename(moved, "labs/moved");
    await fleet.sync();
    const second = await moment();
    forge.create("acme/later");
    await fleet.sync();

    expect(await namesAt(fleet, "acme", first)).toEqual({
      names: ["deleted.git", "moved.git", "old.git", "old.wiki.git", "reused.git"],
      leftOut: ["later.git", "reused.git"],
      failed: [],
    });
    expect(await namesAt(fleet, "acme", second)).toEqual({
      names: ["new.git", "new.wiki.git", "reused.git"],
      leftOut: ["deleted.git", "later.git", "reused.git", "moved.git"],
      failed: [],
    });
    expect((await namesAt(fleet, "labs", first)).names).toEqual(["notes.git"]);
    expect((await namesAt(fleet, "labs", second)).names).toEqual(["moved.git", "notes.git"]);
    expect((await namesAt(fleet, "acme")).names).toEqual([
      "deleted.git",
      "later.git",
      "new.git",
      "new.wiki.git",
      "reused.git",
      "reused@4.git",
    ]);
    await expect(namesAt(fleet, "labs", new Date(0))).rejects.toMatchObject(
      failure("not-found", "packvault log --all"),
    );
  });

  test("a repository that existed then, and was archived only later, is a failure", async () => {
    const fleet = await fleetOn();
    fleet.forge.create("acme/api");
    await fleet.sync();
    const at = await moment();
    fleet.forge.create("acme/missed", { createdAt: "2020-01-01T00:00:00Z" });
    await fleet.sync();
    expect(await namesAt(fleet, "acme", at)).toMatchObject({
      names: ["api.git"],
      failed: [{ error: failure("not-found", "existed then") }],
    });
  });

  test("a lost entry of a rename costs the old name, and not the repository", async () => {
    const fleet = await fleetOn();
    const api = fleet.forge.create("acme/api");
    await fleet.sync();
    const at = await moment();
    fleet.forge.rename(api, "acme/core");
    await fleet.sync();
    api.git.commit();
    await fleet.sync();
    rmSync(join(fleet.dir, archiveKey(fleet.forge.url("acme/api")), "log/0000000002.json"));
    expect(await namesAt(fleet, "acme", at)).toMatchObject({ names: ["core.git"], failed: [] });
  });
});
