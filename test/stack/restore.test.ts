import { startGitea } from "../../infra/local/gitea.ts";
import { Cli } from "../cli/support/run.ts";
import { fsck, refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { createRepository, withToken } from "./support/gitea.ts";

let gitea;

beforeAll(async () => {
  gitea = await startGitea(tempDir());
});
afterAll(() => gitea?.stop());

test("an owner typed in another case is restored, and a repository made again gets its refs back", async () => {
  await gitea.api("POST", "orgs", { username: "Old" });
  const repository = await createRepository(gitea, "Old/api");
  const source = new TestRepository();
  source.commitAll([{}, { ref: "refs/tags/v1" }, { ref: "refs/notes/commits" }]);
  source.git("push", "--mirror", withToken(gitea, repository));
  const owner = `${gitea.origin}/old`;
  const cli = new Cli({ PACKVAULT_SOURCES: owner, PACKVAULT_TOKEN: gitea.token });
  await cli.ok(["sync"]);

  const { restored } = await cli.json(["restore", "--all", owner, "restored"]);
  expect(restored.map(({ destination }) => refsOf(destination))).toEqual([refsOf(source.dir)]);

  await gitea.api("DELETE", "repos/Old/api");
  await createRepository(gitea, "Old/api");
  await cli.ok(["archive", repository]);
  const push = ["restore", repository, "--push", repository];
  expect(await cli.run(push)).toMatchObject({ code: 1, stderr: expect.stringContaining("--at 1") });
  await cli.ok([...push, "--at", "1"]);

  const clone = tempDir();
  source.git("clone", "--mirror", withToken(gitea, repository), clone);
  fsck(clone);
  expect(refsOf(clone)).toEqual(refsOf(source.dir));
});

test("an organisation that was renamed is created again, though its old name redirects", async () => {
  await gitea.api("POST", "orgs", { username: "ours" });
  const repository = await createRepository(gitea, "ours/api");
  const source = new TestRepository();
  source.commit();
  source.git("push", "--mirror", withToken(gitea, repository));
  const owner = `${gitea.origin}/ours`;
  const cli = new Cli({ PACKVAULT_SOURCES: owner, PACKVAULT_TOKEN: gitea.token });
  await cli.ok(["sync"]);

  await gitea.api("POST", "orgs/ours/rename", { new_name: "pay-up" });
  expect(await cli.json(["restore", "--all", owner, "--push", owner])).toMatchObject({
    createdOwners: [owner],
    restored: [{ created: true }],
  });
  expect(await gitea.api("GET", "repos/ours/api")).toMatchObject({ full_name: "ours/api", private: true });
  const clone = tempDir();
  source.git("clone", "--mirror", withToken(gitea, repository), clone);
  fsck(clone);
  expect(refsOf(clone)).toEqual(refsOf(source.dir));
});
