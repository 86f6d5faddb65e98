import { run } from "../../infra/local/processes.ts";
import { GitServer } from "../support/git-server.ts";
import { TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";

function demo(args: string[], env = {}) {
  return run(process.execPath, ["infra/run.mjs", "test/demo/demo.ts", ...args], {
    env: { ...process.env, ...env, PACKVAULT_TEST_DEMO_DIR: tempDir() },
  });
}

test("the demo archives, follows a push and a force-push, restores and rolls back", async () => {
  expect(await demo([])).toMatch(
    /archived.*fetched 3 objects.*unchanged.*forced refs\/heads\/main.*git fsck passes, and the refs are the same.*forced .* refs\/heads\/main.*its refs are as they were/s,
  );
});

test("the demo archives a repository of the user's, and says why when it cannot", async () => {
  const source = new TestRepository();
  source.commit();
  expect(await demo([source.dir])).toContain("the refs are the same");

  const server = await GitServer.start({ auth: { password: "s3cret" } });
  try {
    const url = server.serve(source.dir);
    expect(await demo([url], { ...server.env, PACKVAULT_TOKEN: "s3cret" })).toContain("git fsck passes");
    await expect(demo([url], server.env)).rejects.toThrow(/The demo failed: .*401/);
  } finally {
    await server.close();
  }
});
