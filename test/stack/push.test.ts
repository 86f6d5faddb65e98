/** `restoreToRemote` against a real forge, which streams a push and runs its own hooks. */
import { appendFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { restoreToRemote } from "../../lib/archive/restore/push.ts";
import { wikiPlaceholderMessage } from "../../lib/archive/restore/push-types.ts";
import { largeCommits, statusesOf, updateOf } from "../archive/restore/push/push-setup.ts";
import { ArchiveSetup } from "../archive/support/archive-setup.ts";
import { fsck, refsOf } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { createRepository, withToken } from "./support/gitea.ts";

let gitea;
let dataDir;

beforeAll(async () => {
  gitea = await startGitea((dataDir = tempDir()));
  await gitea.api("POST", "orgs", { username: "acme" });
});
afterAll(() => gitea?.stop());

const credentials = async () => ({ username: "tester", password: gitea.token });
const push = (setup, url, options = {}) =>
  restoreToRemote(setup.url, url, { ...setup.options, credentials, ...options });

function clone(setup, url) {
  const dir = tempDir();
  setup.source.git("clone", "--mirror", withToken(gitea, url), dir);
  fsck(dir);
  return refsOf(dir);
}

test("a history over the limit arrives with its LFS object, and is current once the repository is archived", async () => {
  const setup = await ArchiveSetup.start();
  setup.source.commitAll([
    { files: { video: setup.server.lfs.add("a video").text } },
    ...largeCommits(12, 2_000_000),
  ]);
  setup.source.git("tag", "-m", "Release", "v1", "main~");
  await setup.archive();
  const url = await createRepository(gitea, "acme/large");
  const config = readdirSync(dataDir, { recursive: true }).find((path) => path.endsWith("large.git/config"));
  appendFileSync(join(dataDir, config), "[receive]\nmaxInputSize = 7m\n");

  const result = await push(setup, url);
  expect(result).toMatchObject({
    updates: [{ status: "created" }, { status: "created" }],
    lfsObjects: 1,
    gaps: [],
  });
  expect(clone(setup, url)).toEqual(refsOf(setup.source.dir));

  await gitea.api("PATCH", "repos/acme/large", { archived: true });
  expect(await push(setup, url)).toMatchObject({ bytes: 0, lfsObjects: 1, gaps: [] });
  await setup.advance();
  await expect(push(setup, url)).rejects.toMatchObject({
    code: "auth",
    message: expect.stringContaining("archived"),
  });
});

test("a protected branch is named, and the other refs arrive", async () => {
  const setup = await ArchiveSetup.start();
  setup.source.commitAll([{}, { ref: "refs/heads/locked" }, { ref: "refs/heads/open" }]);
  await setup.archive();
  const url = await createRepository(gitea, "acme/guarded");
  await gitea.api("POST", "repos/acme/guarded/branch_protections", { rule_name: "locked" });
  const result = await push(setup, url);
  expect(statusesOf(result)).toEqual({
    "heads/main": "created",
    "heads/locked": "refused",
    "heads/open": "created",
  });
  expect(updateOf(result, "heads/locked").remedy).toContain("Lift the protection");
  expect(clone(setup, url).refs).toHaveLength(2);
});

test("a wiki on master shows its pages in place of the first page", async () => {
  const setup = await ArchiveSetup.start();
  setup.source.git("symbolic-ref", "HEAD", "refs/heads/master");
  await setup.advance({ ref: "refs/heads/master", files: { "Guide.md": "Restored" } });
  const url = (await createRepository(gitea, "acme/docs")).replace(/\.git$/, ".wiki.git");
  await gitea.api("POST", "repos/acme/docs/wiki/new", {
    title: "Home",
    content_base64: btoa("x"),
    message: wikiPlaceholderMessage,
  });
  const options = { isWiki: true, requireRelated: true };
  expect(statusesOf(await push(setup, url, options))).toEqual({
    "heads/main": "forced",
    "heads/master": "created",
  });
  expect(await gitea.api("GET", "repos/acme/docs/wiki/pages")).toMatchObject([{ title: "Guide" }]);
  expect(statusesOf(await push(setup, url, options))).toEqual({
    "heads/main": "current",
    "heads/master": "current",
  });
});
