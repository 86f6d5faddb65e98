/** Which deliveries become metadata jobs. Gitea's names and fields are those that version 1.25 sends. */
import { checkDelivery } from "../../../lib/fleet/jobs/webhook.ts";
import { readJob } from "../../../lib/fleet/messages/job.ts";
import { deliveries, hookSecret } from "../support/deliveries.ts";
import { settingsOf } from "../support/settings.ts";

const url = "https://forge.example/acme/web.git";
const issue = { folder: "issues", number: 7 };
const mergeRequest = { folder: "merge-requests", number: 7 };
const ignored = { status: 200, message: "this event changes no refs" };

async function check(
  forge: string,
  event: string,
  fields: object,
  source: object = { metadata: true },
  secret?: string,
) {
  const payload = { repository: { clone_url: url }, project: { git_http_url: url }, ...fields };
  const { headers, body } = deliveries[forge](url, { event, payload, ...(secret && { secret }) });
  const config = { sources: [{ url: "https://forge.example/acme", ...source }] };
  const settings = await settingsOf(config, { PACKVAULT_WEBHOOK_SECRET: hookSecret });
  return checkDelivery({ headers, body: Buffer.from(body), receivedMs: Date.now() }, settings);
}

test.each([
  ["github", "issues", { issue: { number: 7 } }, [issue]],
  ["github", "issue_comment", { issue: { number: 7 } }, [issue]],
  ["github", "pull_request", { pull_request: { number: 7 } }, [issue]],
  ["github", "pull_request_review_comment", { pull_request: { number: 7 } }, [issue]],
  ["github", "milestone", { milestone: { number: 7 } }, []],
  ["github", "label", {}, []],
  ["github", "release", {}, []],
  ["github", "branch_protection_rule", {}, []],
  ["github", "repository_ruleset", {}, []],
  ["github", "issues", { issue: { number: "../7" } }, []],
  ["gitea", "pull_request_comment", { pull_request: { number: 7 } }, [issue]],
  ["forgejo", "issue_comment", { issue: { number: 7 }, pull_request: null }, [issue]],
  ["gitlab", "Confidential Issue Hook", { object_kind: "issue", object_attributes: { iid: 7 } }, [issue]],
  ["gitlab", "System Hook", { object_kind: "merge_request", object_attributes: { iid: 7 } }, [mergeRequest]],
  ["gitlab", "Note Hook", { object_kind: "note", issue: { iid: 7 } }, [issue]],
  ["gitlab", "Note Hook", { object_kind: "note", merge_request: { iid: 7 } }, [mergeRequest]],
  ["gitlab", "Milestone Hook", { object_kind: "milestone", object_attributes: { iid: 7 } }, []],
  ["gitlab", "Release Hook", { object_kind: "release" }, []],
])("%s's %s with %j is queued, but only with metadata on", async (forge, event, fields, named) => {
  expect((await check(forge, event, fields)).job).toEqual({ repository: url, metadata: { named } });
  expect(await check(forge, event, fields, {})).toMatchObject(ignored);
});

test.each([
  ["a star", "github", "star", {}, {}],
  ["a comment on a commit", "gitlab", "Note Hook", { object_kind: "note", commit: {} }, {}],
  ["an organisation's ruleset", "github", "repository_ruleset", { repository: null }, {}],
  ["an excluded repository", "github", "issues", {}, { exclude: ["web"] }],
  ["a source that is plain git", "github", "issues", {}, { url, forge: "git" }],
])("%s is ignored", async (_name, forge, event, fields, source) => {
  const outcome = await check(forge, event, fields, { metadata: true, ...source });
  expect(outcome).toEqual({ ...ignored, forge, event, deliveryId: expect.any(String) });
});

test("an event with the wrong secret is refused", async () => {
  expect(await check("github", "issues", {}, undefined, "another secret")).toMatchObject({ status: 401 });
});

test("a job keeps only the items and times that can be used, and nothing for git data", () => {
  const named = [issue, null, { folder: "..", number: 1 }, { folder: "issues", number: 1.5 }];
  expect(readJob({ repository: url, long: true, metadata: { named, resumeMs: 0.5, dueMs: "now" } })).toEqual({
    repository: url,
    metadata: { named: [issue] },
  });
});
