/** The timeline, and the losses that `status` shows. */
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { renderPage } from "../../../lib/cli/report/page.ts";
import { loadSettings } from "../../../lib/fleet/config/settings.ts";
import { fleetStatus } from "../../../lib/fleet/health/status.ts";
import { timeline } from "../../../lib/fleet/health/timeline.ts";
import { fleetOn, moment } from "../support/fleet-setup.ts";
import { fileOf } from "../support/settings.ts";

test("a rewrite of the default branch fails status until it is rolled back, and the rollback is no loss", async () => {
  const fleet = await fleetOn();
  const { git } = fleet.forge.create("acme/api");
  const good = git.commit();
  await fleet.sync();
  for (const message of ["first attack", "second attack"]) {
    git.commit({ parents: [], message });
    await fleet.sync();
  }
  const url = fleet.forge.url("acme/api");
  const undo = (at) =>
    `packvault restore ${url} --push ${url} --at ${at} --ref refs/heads/main --force --store ${fleet.dir}`;
  expect(await fleet.status({ live: false })).toMatchObject({
    ok: false,
    incidents: [2, 1].map((at) => ({ kind: "rewrite", isSerious: true, undo: undo(at) })),
  });
  expect(await fleet.status({ since: await moment().then(moment) })).toMatchObject({
    ok: true,
    incidents: [],
  });

  git.git("update-ref", "refs/heads/main", good);
  await fleet.sync();
  expect(await fleet.status()).toMatchObject({ ok: true, incidents: [] });
  expect((await fleet.events()).map(({ marks }) => marks)).toEqual([
    ["rewrite"],
    ["rewrite"],
    ["rewrite"],
    [],
  ]);
});

test("a deleted branch is shown without failing status, and its name stays text", async () => {
  const fleet = await fleetOn();
  const { git } = fleet.forge.create("acme/api");
  const ref = "refs/heads/<b>$(id)'";
  git.git("update-ref", ref, "main");
  await fleet.sync();
  git.git("update-ref", "-d", ref);
  await fleet.sync();
  const status = await fleet.status();
  expect(status).toMatchObject({
    ok: true,
    incidents: [{ kind: "deletion", refs: [ref], isSerious: false }],
  });
  expect(status.incidents[0].undo).toContain(` --ref 'refs/heads/<b>$(id)'\\''' --store`);
  expect(renderPage(status)).toContain("--ref &#39;refs/heads/&#60;b&#62;$(id)");
});

test("branches that are deleted one run at a time add up to a serious loss", async () => {
  const fleet = await fleetOn();
  const { git } = fleet.forge.create("acme/api");
  const names = ["a", "b", "c"];
  for (const name of names) git.git("branch", name);
  await fleet.sync();
  for (const name of names) {
    git.git("branch", "-D", name);
    await fleet.sync();
  }
  expect((await fleet.status()).incidents).toMatchObject([
    { isSerious: true, undo: expect.stringContaining("--at 1 --ref refs/heads/a --ref refs/heads/b --ref") },
  ]);
});

test("one vanished repository warns once, two fail status, and one that returns is no loss", async () => {
  const fleet = await fleetOn();
  const [api, web] = ["api", "web", "docs"].map((name) => fleet.forge.create(`acme/${name}`));
  await fleet.sync();
  fleet.forge.delete(api);
  expect(await fleet.status()).toMatchObject({ ok: true, incidents: [{ kind: "vanished" }] });
  await fleet.sync();
  await fleet.sync();
  expect(fleet.warnings).toEqual([expect.stringContaining("api.git: its source no longer lists it")]);
  fleet.forge.delete(web);
  expect(await fleet.status()).toMatchObject({
    ok: false,
    incidents: [{ isSerious: true }, { isSerious: true }],
  });

  fleet.forge.repositories.push(api, web);
  await fleet.sync();
  expect(await fleet.status()).toMatchObject({ ok: true, counts: { current: 3 }, incidents: [] });
  expect((await fleet.events({ limit: 2 })).map(({ kind }) => kind)).toEqual(["returned", "vanished"]);
});

test("an owner that is deleted whole is in the timeline, and a refused token is not", async () => {
  const fleet = await fleetOn();
  for (const name of ["api", "web"]) fleet.forge.create(`acme/${name}`);
  await fleet.sync();
  const since = await moment().then(moment);
  fleet.forge.intercept = () => ({ status: 401 });
  expect((await fleet.sync()).status).toBe("failed");
  expect(await fleet.events({ since })).toEqual([]);
  fleet.forge.intercept = undefined;
  fleet.forge.reinstall();
  expect((await fleet.sync()).status).toBe("failed");
  expect((await fleet.events({ since })).map(({ marks }) => marks)).toEqual([["vanished"], ["vanished"]]);
});

test("a log that cannot be read is named, and the others are listed", async () => {
  const fleet = await fleetOn();
  for (const name of ["api", "web"]) fleet.forge.create(`acme/${name}`);
  await fleet.sync();
  const location = join(fleet.dir, archiveKey(fleet.forge.url("acme/api")));
  rmSync(join(location, "manifest.json"));
  writeFileSync(join(location, "log/0000000001.json"), "{");
  expect(await timeline(`${fleet.forge.origin}/acme`, fleet.options)).toMatchObject({
    events: [{ repository: fleet.forge.url("acme/web") }],
    failed: [{ location, error: { code: "damaged" } }],
  });
});

test("the status of one repository says nothing of the others", async () => {
  const fleet = await fleetOn();
  const [api, web] = ["api", "web", "docs"].map((name) => fleet.forge.create(`acme/${name}`));
  fleet.forge.startWiki(api);
  await fleet.sync();
  web.git.commit({ parents: [] });
  await fleet.sync();
  const settings = await loadSettings({
    config: fileOf(fleet.config),
    sources: [fleet.forge.url("acme/api")],
    env: {},
  });
  expect(await fleetStatus(settings, { ...fleet.options, isNarrowed: true })).toMatchObject({
    ok: true,
    repositories: ["acme/api", "acme/api.wiki"].map((path) => ({
      repository: fleet.forge.url(path),
      state: "current",
    })),
    incidents: [],
  });
});
