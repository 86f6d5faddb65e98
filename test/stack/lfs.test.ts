import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { startMinio } from "../../infra/local/minio.ts";
import { until } from "../../infra/local/processes.ts";
import { MiB } from "../../lib/base/limits.ts";
import { digest } from "../store/support/contract.ts";
import { refsOf } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault } from "./support/cli.ts";
import { gitWithLfs } from "./support/git-lfs.ts";
import { createRepository, withToken } from "./support/gitea.ts";
import { noise } from "./support/histories.ts";
import { BuiltFunction } from "./support/lambda.ts";

let gitea, minio, archiver: BuiltFunction, env;

beforeAll(async () => {
  [gitea, minio] = await Promise.all([startGitea(tempDir()), startMinio(tempDir())]);
  await gitea.api("POST", "orgs", { username: "acme" });
  const PACKVAULT_STORE = await minio.createBucket("vault");
  env = {
    ...minio.env,
    PACKVAULT_STORE,
    PACKVAULT_SOURCES: `${gitea.origin}/acme`,
    PACKVAULT_TOKEN: gitea.token,
  };
  archiver = new BuiltFunction("archive", env);
});
afterAll(() => Promise.all([archiver?.stop(), gitea?.stop(), minio?.stop()]));

test("a repository with LFS files is archived, deleted on Gitea, pushed back and cloned intact", async () => {
  const lfsGit = await gitWithLfs();
  const repository = await createRepository(gitea, "acme/assets");
  const [older, newer, film] = [noise("older", 5000), noise("newer", 6000), noise("film", 9 * MiB)];
  const work = tempDir();
  lfsGit(work, "init", "--initial-branch=main");
  lfsGit(work, "lfs", "track", "*.bin");
  const commit = (name: string, content: Buffer) => {
    writeFileSync(join(work, name), content);
    lfsGit(work, "add", ".");
    lfsGit(work, "commit", "--message", name);
  };
  commit("logo.bin", older);
  lfsGit(work, "tag", "v1");
  commit("logo.bin", newer);
  lfsGit(work, "checkout", "-b", "topic");
  commit("film.bin", film);
  lfsGit(work, "checkout", "main");
  lfsGit(work, "push", "--mirror", withToken(gitea, repository));
  // Gitea takes note of a push in the background.
  const pull = { base: "main", head: "topic", title: "Add a film" };
  await until("a pull request opens", () =>
    gitea.api("POST", "repos/acme/assets/pulls", pull).catch(() => {}),
  );

  expect(await archiver.invoke({ repository })).toMatchObject({ received: { lfsObjects: 3 }, gaps: [] });
  await gitea.api("DELETE", "repos/acme/assets");
  await createRepository(gitea, "acme/assets");
  expect(await packvault(env, "restore", repository, "--push", repository)).toMatchObject({
    lfsObjects: 3,
    skippedRefs: ["refs/pull/1/head"],
  });

  const clone = tempDir();
  lfsGit(clone, "clone", withToken(gitea, repository), ".");
  const fileAt = (revision: string, name: string) => {
    lfsGit(clone, "checkout", revision);
    return digest(readFileSync(join(clone, name)));
  };
  expect(fileAt("main", "logo.bin")).toBe(digest(newer));
  expect(fileAt("v1", "logo.bin")).toBe(digest(older));
  expect(fileAt("topic", "film.bin")).toBe(digest(film));
  expect(refsOf(clone).refs).toEqual(expect.arrayContaining(refsOf(work).refs));
});
