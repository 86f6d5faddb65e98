/** The metadata of a `sync`: its order, its limits, and its effect on the result. */
import { randomBytes } from "node:crypto";
import { hourMs } from "../../../lib/base/quantities.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { GitServer } from "../../support/git-server.ts";
import { TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { startIssueForge } from "../support/issue-forge.ts";
import { failure, settingsOf, skipAhead } from "../support/settings.ts";

async function fleetOf(names: string[], general = {}) {
  const forge = await startIssueForge();
  const trackers = names.map((name) => forge.create(`acme/${name}`).tracker);
  const sources = [{ url: `${forge.origin}/acme`, token: forge.reader, forge: "github" }];
  const settings = await settingsOf({ sources, metadata: true, ...general });
  const store = await openStore(tempDir());
  return {
    forge,
    trackers,
    sync: (more = {}) => sync(settings, { store, jobs: 1, retryDelayMs: 1, ...more }),
  };
}

const statusesOf = ({ repositories }) =>
  Object.fromEntries(
    repositories.map((each) => [
      /(\w+)\.git$/.exec(each.repository)[1],
      `${each.status} ${each.metadata.status}`,
    ]),
  );

test("it follows all git data, and a gap and a failure fail the sync but no repository", async () => {
  const { forge, sync } = await fleetOf(["a", "b"]);
  forge.refused.add("releases");
  forge.intercept = ({ path }) => (path.includes("/b/issues") ? { body: "not JSON" } : undefined);
  const result = await sync();
  expect(result).toMatchObject({
    status: "failed",
    counts: { archived: 2, failed: 0 },
    metadataCounts: { failed: 2 },
  });
  expect(result.repositories).toMatchObject([
    { metadata: { error: failure("missing-object", "packvault acknowledge") } },
    { metadata: { error: { code: "protocol" } } },
  ]);
  const paths = forge.server.requests.map(({ path }) => path);
  expect(paths.findLastIndex((path) => path.includes("upload-pack"))).toBeLessThan(
    paths.findIndex((path) => path.includes("/issues")),
  );
});

test("the rate limit leaves it partial, and those that were skipped go first the next time", async () => {
  const { forge, trackers, sync } = await fleetOf(["a", "b"]);
  for (let nth = 0; nth < 40; nth++) trackers[0].addIssue();
  Object.assign(forge, { maxPageSize: 2, rateLimit: { limit: 25, windowMs: hourMs } });
  const first = await sync();
  expect([first.status, statusesOf(first)]).toEqual([
    "partial",
    { a: "archived partial", b: "archived skipped" },
  ]);
  skipAhead(hourMs + 5000);
  expect(statusesOf(await sync())).toMatchObject({ b: "unchanged archived" });
});

test("a file that is larger than a job's share of the disk is fetched by a run that has all of it", async () => {
  const { trackers, sync } = await fleetOf(["a", "b", "c"], { maxScratch: "6M" });
  trackers[0].addRelease({ files: { "app.zip": randomBytes(2_500_000) } });
  expect(await sync({ jobs: 3 })).toMatchObject({ status: "ok", metadataCounts: { archived: 3 } });
});

test("a server that is no forge gets a warning, and does not fail the sync", async () => {
  const [server, source] = [await GitServer.start({ tls: false }), new TestRepository()];
  source.commit();
  const settings = await settingsOf({ sources: [server.serve(source.dir)], metadata: true });
  const warnings = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  const result = await sync(settings, { store: await openStore(tempDir()), report }).finally(() =>
    server.close(),
  );
  expect([result.status, result.metadataCounts]).toEqual(["ok", undefined]);
  expect(warnings).toEqual([expect.stringContaining("no metadata is archived")]);
});
