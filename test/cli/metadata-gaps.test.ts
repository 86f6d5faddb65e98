/** A token that may not read releases, through the built CLI. */
import { startIssueForge } from "../fleet/support/issue-forge.ts";
import { Cli } from "./support/run.ts";

test("the command that status gives for a gap accepts it, and every command still shows it", async () => {
  const forge = await startIssueForge("gitlab");
  forge.create("acme/web").tracker.addIssue();
  forge.refused.add("releases");
  const url = forge.url("acme/web");
  const cli = new Cli({
    PACKVAULT_SOURCES: `${forge.origin}/acme`,
    PACKVAULT_TOKEN: forge.reader,
    PACKVAULT_METADATA: "true",
  });
  const refusal = (words: string) => ({ code: 2, stderr: expect.stringContaining(words) });
  expect(await cli.run(["acknowledge", url])).toMatchObject(refusal("no run has recorded metadata"));
  expect(await cli.run(["acknowledge", "--all", "--all-missing"])).toMatchObject(
    refusal("not for LFS objects"),
  );
  await cli.run(["sync"]);

  const { code, stdout } = await cli.run(["status"]);
  expect([code, stdout]).toEqual([
    1,
    expect.stringMatching(/its git data is current\n.*\n +gap: releases: .*read_api/),
  ]);
  const [, location] = /packvault acknowledge (\S+) --store/.exec(stdout);
  expect(await cli.ok(["acknowledge", location])).toContain("Acknowledged 1 gap in the metadata of");
  expect(await cli.ok(["status"])).toContain("absent, as acknowledged: releases");
  expect(await cli.ok(["doctor"])).toContain("refused, as acknowledged: releases");
  expect(await cli.ok(["log", location])).toMatch(
    /^The issues.*\nsnapshot 1 .*\n {2}commit \w{10} {2}files: \d+ added/,
  );
  expect(await cli.json(["acknowledge", "--all", "--undo"])).toMatchObject({
    archives: [{ changedGaps: 1, openGaps: 1 }],
  });
});
