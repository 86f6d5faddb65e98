/** Tests what `sync` makes of a server whose kind no setting names, and which gave no profile for the git data. */
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { tempDir } from "../../support/temp.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { startIssueForge } from "../support/issue-forge.ts";
import { failure, settingsOf } from "../support/settings.ts";

async function syncWith(apiReply) {
  const forge = await startIssueForge("gitlab");
  forge.create("acme/web").tracker.addIssue();
  forge.intercept = ({ path }) => (path.startsWith("/api/") ? apiReply : undefined);
  const settings = await settingsOf({
    metadata: true,
    sources: [{ url: forge.url("acme/web"), token: forge.reader }],
  });
  const warnings = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  const { status, repositories } = await sync(settings, {
    store: await openStore(tempDir()),
    retryDelayMs: 1,
    report,
  });
  expect(repositories).toMatchObject([{ status: "archived" }]);
  return { status, metadata: repositories[0].metadata, warnings };
}

test("a forge is found by its API", async () => {
  expect(await syncWith(undefined)).toMatchObject({ status: "ok", metadata: { status: "archived" } });
});

test.each([404, 403])("a plain git server that answers %i gets a warning", async (status) => {
  const warnings = [expect.stringContaining("no metadata is archived")];
  expect(await syncWith({ status, body: "<html>" })).toEqual({ status: "ok", metadata: undefined, warnings });
});

test.each([
  [
    "refuses the token",
    jsonReply({ error: "insufficient_scope" }, {}, 403),
    failure("auth", "insufficient_scope"),
  ],
  ["is down", { status: 503 }, failure("server", "503")],
])("an API that %s fails the sync", async (_, reply, error) => {
  expect(await syncWith(reply)).toMatchObject({ status: "failed", metadata: { error } });
});
