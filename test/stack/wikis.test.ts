import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { restore } from "../../lib/archive/restore.ts";
import { fleetStatus } from "../../lib/fleet/health/status.ts";
import { sync } from "../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../lib/store/open.ts";
import { settingsOf } from "../fleet/support/settings.ts";
import { fsck, git } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { createRepository } from "./support/gitea.ts";

let gitea, dir;

beforeAll(async () => (gitea = await startGitea((dir = tempDir()))));
afterAll(() => gitea?.stop());

const writePage = (path) =>
  gitea.api("POST", `repos/${path}/wiki/new`, { title: "Home", content_base64: btoa("Welcome") });

async function ownerWithWiki(owner) {
  await gitea.api("POST", "orgs", { username: owner });
  await createRepository(gitea, `${owner}/api`, { auto_init: true });
  await writePage(`${owner}/api`);
  const settings = await settingsOf({ sources: [{ url: `${gitea.origin}/${owner}`, token: gitea.token }] });
  return { settings, options: { store: await openStore(tempDir()), retryDelayMs: 1 } };
}

test("the wiki of a repository that is made again without one is gone, until it has one", async () => {
  const { settings, options } = await ownerWithWiki("acme");
  const wiki = `${gitea.origin}/acme/api.wiki.git`;
  expect((await sync(settings, options)).counts.archived).toBe(2);
  await gitea.api("DELETE", "repos/acme/api");
  await createRepository(gitea, "acme/api", { auto_init: true });

  const warnings = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  for (let runs = 0; runs < 2; runs++) {
    expect(await sync(settings, { ...options, report })).toMatchObject({
      status: "ok",
      counts: { absent: 1 },
    });
  }
  expect(warnings).toEqual([expect.stringContaining("acme/api.git: its source no longer lists it")]);
  expect(await fleetStatus(settings, options)).toMatchObject({ ok: true, counts: { current: 1, gone: 2 } });
  const restored = join(tempDir(), "wiki.git");
  await restore(wiki, restored, options);
  fsck(restored);
  expect(git(restored, ["show", "HEAD:Home.md"])).toBe("Welcome");

  await writePage("acme/api");
  expect((await sync(settings, options)).counts).toMatchObject({ absent: 0, failed: 0 });
  expect(await fleetStatus(settings, options)).toMatchObject({ ok: true, counts: { current: 2 } });
});

test("a wiki that is deleted by itself gets one warning, and is recorded as gone", async () => {
  const { settings, options } = await ownerWithWiki("labs");
  await sync(settings, options);
  rmSync(join(dir, "data/gitea-repositories/labs/api.wiki.git"), { recursive: true });
  const warnings = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  for (let runs = 0; runs < 2; runs++)
    expect((await sync(settings, { ...options, report })).status).toBe("ok");
  expect(warnings).toEqual([expect.stringContaining("this wiki is passed over: it no longer exists")]);
  expect(await fleetStatus(settings, options)).toMatchObject({
    ok: true,
    counts: { current: 1, gone: 1 },
    incidents: [{ kind: "vanished", undo: expect.stringContaining("api.wiki.git --push") }],
  });
});

test("a wiki that Gitea has and cannot read is a failure", async () => {
  const { settings, options } = await ownerWithWiki("broken");
  writeFileSync(join(dir, "data/gitea-repositories/broken/api.wiki.git/config"), "[");
  expect(await sync(settings, options)).toMatchObject({ status: "failed", counts: { failed: 1, absent: 0 } });
});
