/** What `sync` and `archive` print of issues and releases, and their exit codes. */
import { hourMs } from "../../lib/base/quantities.ts";
import { startIssueForge } from "../fleet/support/issue-forge.ts";
import { fileOf } from "../fleet/support/settings.ts";
import { Cli } from "./support/run.ts";

async function setUp(metadata: boolean, names = ["web"]) {
  const forge = await startIssueForge();
  const [{ tracker }] = names.map((name) => forge.create(`acme/${name}`));
  const sources = [{ url: `${forge.origin}/acme`, token: forge.reader, forge: "github", wikis: false }];
  const cli = new Cli({ PACKVAULT_CONFIG: fileOf({ sources, metadata }) });
  return { forge, tracker, cli, url: forge.url("acme/web") };
}

test("sync finds a deletion with --full, and says when the rate limit lets it go on", async () => {
  const { forge, tracker, cli } = await setUp(true);
  const issue = tracker.addIssue();
  expect(await cli.ok(["sync"])).toBe("1 repository: 1 archived.\nMetadata of 1 repository: 1 archived.\n");
  tracker.remove(issue);
  expect((await cli.json(["sync", "--full"])).repositories[0].metadata.result.files.removed).toBe(1);
  forge.rateLimit = { limit: 6, windowMs: hourMs };
  expect(await cli.run(["sync", "--full"])).toMatchObject({
    code: 75,
    stdout: expect.stringMatching(
      /1 partial\.\nStopped at the forge's rate limit\. Run it again after .* UTC/,
    ),
  });
});

test("sync prints a gap that many repositories share once", async () => {
  const { forge, cli } = await setUp(true, [..."abcde"]);
  forge.refused.add("releases");
  const { code, stdout, stderr } = await cli.run(["sync", "--quiet"]);
  expect(stdout).toMatch(
    /^failed metadata of .*releases.*acknowledge.*\n +and the same for 4 more .*\n5 repositories: 5 archived/,
  );
  expect([code, stderr]).toEqual([1, "error: the metadata of 5 repositories failed\n"]);
});

test("archive follows the setting, but not in a dry run or against a flag", async () => {
  const { forge, cli, url } = await setUp(true);
  expect(await cli.json(["archive", url, "--no-metadata"])).not.toHaveProperty("metadata");
  expect(await cli.json(["archive", url, "--dry-run"])).not.toHaveProperty("metadata");
  forge.refused.add("releases");
  expect(await cli.run(["archive", url])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^Up to date.*\nfailed metadata of .*releases/),
  });
});

test("archive --metadata needs no setting", async () => {
  const { cli, url } = await setUp(false);
  expect(await cli.json(["archive", url, "--metadata"])).toMatchObject({ metadata: { status: "archived" } });
});
