/** The template with `Metadata=true`, deployed to ministack, guarding the issues of a real Gitea. */
import { join } from "node:path";
import { startGitea } from "../../infra/local/gitea.ts";
import { startMinistack } from "../../infra/local/ministack.ts";
import { freePort, until } from "../../infra/local/processes.ts";
import { fsck, git } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault } from "./support/cli.ts";
import { createRepository } from "./support/gitea.ts";
import { deployStack } from "./support/stack.ts";

let gitea, ministack;

beforeAll(async () => {
  [gitea, ministack] = await Promise.all([
    startGitea(tempDir()),
    startMinistack(tempDir(), await freePort()),
  ]);
});
afterAll(() => Promise.all([gitea?.stop(), ministack?.stop()]));

test("the schedule archives the issues, and an event the deletion of a comment", async () => {
  await gitea.api("POST", "orgs", { username: "acme" });
  const url = await createRepository(gitea, "acme/web", { auto_init: true });
  await gitea.api("POST", "repos/acme/web/issues", { title: "It is slow" });
  const comment = await gitea.api("POST", "repos/acme/web/issues/1/comments", { body: "Said too soon" });
  const stack = await deployStack(ministack, {
    Sources: `${gitea.origin}/acme`,
    Token: gitea.token,
    Metadata: "true",
  });
  const env = { ...stack.env, PACKVAULT_SOURCES: `${gitea.origin}/acme`, PACKVAULT_TOKEN: gitea.token };
  /** Waits until the latest snapshot has these files for issues, and returns its repository. */
  const untilStored = async (...names: string[]) => {
    let dir;
    await until("the metadata is archived", async () => {
      await stack.idle();
      dir = join(tempDir(), "issues.git");
      const restored = await packvault(env, "restore", url.replace(/\.git$/, "@metadata"), dir).catch(
        () => {},
      );
      return (
        Boolean(restored) && git(dir, ["ls-tree", "--name-only", "main:issues/0xx"]) === names.join("\n")
      );
    });
    return dir;
  };

  await stack.invoke("Schedule");
  await untilStored(`1.comment-${comment.id}.json`, "1.json");

  const config = { url: stack.outputs.WebhookUrl, content_type: "json", secret: stack.webhookSecret };
  await gitea.api("POST", "orgs/acme/hooks", {
    type: "gitea",
    active: true,
    events: ["issue_comment"],
    config,
  });
  await gitea.api("DELETE", `repos/acme/web/issues/comments/${comment.id}`);
  const dir = await untilStored("1.json");
  fsck(dir);
  expect(git(dir, ["log", "-p", "main"])).toContain("Said too soon");
  expect(await packvault({ ...env, PACKVAULT_METADATA: "true" }, "status")).toMatchObject({
    repositories: [{ state: "current", metadata: { state: "current" } }],
  });
});
