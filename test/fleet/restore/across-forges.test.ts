/** Archiving issues, releases and protections from the stand-ins for GitHub and GitLab, and restoring them to either. */
import { restoreRepository } from "../../../lib/fleet/restore/restore-one.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { startIssueForge } from "../support/issue-forge.ts";
import { archivedOn } from "../support/issues/archived.ts";
import { settingsOf } from "../support/settings.ts";

type Kind = "github" | "gitlab";

async function between(from: Kind, to: Kind) {
  const [source, forge] = [await archivedOn(from), await startIssueForge(to)];
  forge.addOwner("neu");
  const settings = await settingsOf({ sources: [] }, { PACKVAULT_PUSH_TOKEN: forge.token });
  return {
    ...{ source, forge },
    copy: () => forge.find("neu/web").tracker,
    restore: async () =>
      (await restoreRepository(source.url, forge.url("neu/web"), settings, source.options)).metadata,
    writes: () => forge.apiLog.filter((line) => !line.startsWith("GET")),
  };
}

const bytesOf = (files) => files.map(({ bytes }) => `${bytes}`);
const reasonsOf = ({ gaps }) => gaps.map(({ kind, what, reason }) => `${kind} ${what}: ${reason}`);

test.each([
  ["github", "github"],
  ["gitlab", "gitlab"],
  ["github", "gitlab"],
  ["gitlab", "github"],
] as const)("from %s to %s: all comes back once, and nobody is notified", async (from, to) => {
  const { source, forge, copy, restore, writes } = await between(from, to);
  const { tracker } = source;
  const labels = [tracker.addLabel({ name: "needs: help", color: "00ff00" })];
  const milestone = tracker.addMilestone({ title: "One", state: "closed", dueOn: "2026-03-01" });
  const body = `Ask @carol.\n/close\n![it](${tracker.attach("shot.png", "pixels")})`;
  const issue = tracker.addIssue({ title: "Open", body, labels, milestone, assignees: ["dave"] });
  tracker.addComment(issue, { body: "/assign @erin\nAgreed" });
  tracker.remove(tracker.addIssue());
  tracker.addIssue({ title: "Closed", state: "closed", isLocked: true });
  const pull = tracker.addPull({ title: "Proposed", isDraft: true, labels, milestone });
  tracker.addReviewComment(pull, { body: "On a line", review: tracker.addReview(pull) });
  tracker.addPull({ title: "Merged", head: "gone", isMerged: true });
  tracker.addRelease({ tag: "v1", body: "Thanks, @frank", files: { "my app.zip": "zipped" } });
  await source.archive();

  const result = await restore();

  expect(result.status).toBe("restored");
  const titled = (title: string) => copy().items.find((item) => item.title.includes(title));
  const grouped = {
    labels: [{ name: "needs: help", color: "00ff00" }],
    milestone: { title: "One", state: "closed", dueOn: "2026-03-01" },
  };
  expect(titled("Open")).toMatchObject({
    number: 1,
    state: "open",
    body: expect.stringContaining("alice"),
    ...grouped,
  });
  expect(titled("Open").comments).toMatchObject([{ body: expect.stringMatching(/bob[^]*Agreed/) }]);
  expect(titled("Closed")).toMatchObject({ number: 3, state: "closed", isLocked: true });
  expect(titled("Proposed")).toMatchObject({
    type: "pull",
    state: "open",
    head: "topic",
    isDraft: true,
    ...grouped,
  });
  expect(
    titled("Proposed")
      .comments.map((each) => each.body)
      .join(),
  ).toMatch(/approved[^]*On a line|On a line[^]*approved/i);
  expect(titled("Merged")).toMatchObject({
    type: "issue",
    state: "closed",
    body: expect.stringMatching(/merged/i),
  });
  expect(copy().releases).toMatchObject([{ tag: "v1", body: expect.stringContaining("Thanks") }]);
  expect(copy().releases[0].isDraft).toBeFalsy();
  expect(bytesOf(copy().packages)).toEqual(["zipped"]);
  expect(bytesOf(copy().attachments)).toEqual(to === "gitlab" ? ["pixels"] : []);
  expect([forge.notified, forge.quickActions]).toEqual([[], []]);

  forge.clearLog();
  expect(await restore()).toMatchObject({ status: "restored", resumed: 0 });
  expect(writes()).toEqual([]);
});

test.each(["github", "gitlab"] as const)(
  "on %s, a restore whose every third write loses its reply ends without duplicates",
  async (kind) => {
    const { source, forge, copy, restore } = await between(kind, kind);
    const issue = source.tracker.addIssue({
      state: "closed",
      milestone: source.tracker.addMilestone({ state: "closed" }),
    });
    source.tracker.addComment(issue);
    source.tracker.addPull();
    source.tracker.addRelease({ tag: "v1", files: { "a.zip": "a", "b.zip": "b" } });
    await source.archive();
    let writes = 0;
    forge.alter = (request, reply) =>
      request.method !== "GET" &&
      /\/(issues|pulls|merge_requests|milestones|releases)/.test(request.path) &&
      ++writes % 3 === 0
        ? jsonReply({}, {}, 502)
        : reply;

    let result = await restore();
    for (let runs = 1; result.status !== "restored" && runs < 8; runs++) result = await restore();

    expect(result).toMatchObject({ status: "restored", gaps: [] });
    expect(copy().items).toMatchObject([{ state: "closed", comments: [{}] }, { type: "pull" }]);
    expect(copy().milestones).toMatchObject([{ state: "closed" }]);
    expect(copy().releases).toMatchObject([{ files: [{ name: "a.zip" }, { name: "b.zip" }] }]);
  },
);

test("on GitLab, a maintainer keeps the numbers, secrets stay so, and files are uploads where packages are off", async () => {
  const { source, forge, copy, restore } = await between("gitlab", "gitlab");
  source.tracker.addComment(source.tracker.addIssue({ number: 3, isConfidential: true }), {
    isInternal: true,
  });
  source.tracker.addRelease({ tag: "v1", files: { "app.zip": "zipped" } });
  await source.archive();
  forge.members.admin = "maintainer";
  forge.refused.add("packages");

  expect(await restore()).toMatchObject({ status: "restored", renumbered: [] });

  expect(copy().issues.get(3)).toMatchObject({ isConfidential: true, comments: [{ isInternal: true }] });
  expect(bytesOf(copy().attachments)).toEqual(["zipped"]);
  expect(copy().releases[0].files).toMatchObject([
    { url: expect.stringMatching(/^http.*\/uploads\/\w+\/app.zip$/) },
  ]);
});

test("on GitHub, a draft outlives its branch, and an upload that was cut short is replaced", async () => {
  const { source, forge, copy, restore } = await between("github", "github");
  source.tracker.addRelease({ tag: "v2", isDraft: true, target: "gone", files: { "app.zip": "zipped" } });
  await source.archive();
  forge.alter = (request, reply) => {
    if (!request.path.startsWith("/api/uploads/")) return reply;
    Object.assign(copy().releases[0].files[0], { state: "starter", bytes: Buffer.alloc(0) });
    forge.alter = undefined;
    return jsonReply({}, {}, 502);
  };

  await restore();

  expect(await restore()).toMatchObject({ status: "restored", gaps: [] });
  expect(copy().releases).toMatchObject([{ tag: "v2", isDraft: true }]);
  expect(bytesOf(copy().releases[0].files)).toEqual(["zipped"]);
  expect(copy().tipOf("refs/tags/v2")).toBeUndefined();
});

test.each(["github", "gitlab"] as const)(
  "on %s, odd labels are fitted, issues are turned on, and a stranger's marker is not believed",
  async (kind) => {
    const { source, forge, copy, restore } = await between("gitlab", kind);
    const labels = ["a", "b"].map((end) =>
      source.tracker.addLabel({ name: `${"x".repeat(60)}, ${end}`, description: "y".repeat(200) }),
    );
    source.tracker.addIssue({ labels });
    await source.archive();
    const hosted = forge.create("neu/web");
    hosted.git.git("update-ref", "-d", "refs/heads/main");
    hosted.tracker.has.issues = false;

    expect(await restore()).toMatchObject({ status: "restored", created: { issues: 1, labels: 2 } });
    expect(copy().issues.get(1).labels).toEqual(copy().labels);

    copy().issues.get(1).author = "mallory";
    forge.members.mallory = "developer";
    expect(await restore()).toMatchObject({ created: { issues: 1 }, renumbered: [{ from: "#1", to: "#2" }] });
  },
);

test("a GitHub App knows its own issues again, though it is no user", async () => {
  const { source, forge, copy, restore } = await between("github", "github");
  source.tracker.addIssue();
  await source.archive();
  await restore();
  copy().issues.get(1).author = "restorer[bot]";
  // Asking for its name is no write, which an archived repository would refuse.
  forge.find("neu/web").archived = true;
  forge.intercept = ({ path }) => {
    if (path === "/api/graphql") return jsonReply({ data: { viewer: { login: "restorer[bot]" } } });
    return path === "/api/v3/user"
      ? jsonReply({ message: "Resource not accessible by integration" }, {}, 403)
      : undefined;
  };

  expect(await restore()).toMatchObject({ status: "restored", existing: 1, created: { issues: 0 } });
});

describe("protections", () => {
  const checks = { strict: true, contexts: ["ci"], checks: [{ context: "ci", app_id: 15 }] };
  const reviews = {
    required_approving_review_count: 2,
    dismiss_stale_reviews: true,
    require_code_owner_reviews: true,
  };

  async function fromGitHub(to: Kind) {
    const setup = await between("github", to);
    setup.source.tracker.protect("main", {
      ...{ required_status_checks: checks, required_signatures: { enabled: true } },
      restrictions: { users: [{ login: "admin" }, { login: "left" }], teams: [], apps: [] },
    });
    setup.source.tracker.protect("topic", {
      required_pull_request_reviews: {
        ...reviews,
        bypass_pull_request_allowances: { users: [], teams: [{ slug: "core" }], apps: [] },
      },
    });
    setup.source.tracker.addRuleset("Releases", {
      conditions: { ref_name: { include: ["~DEFAULT_BRANCH", "refs/heads/release/**/*"], exclude: [] } },
      rules: [{ type: "update" }, { type: "non_fast_forward" }],
      bypass_actors: [
        { actor_type: "Team", actor_id: 9 },
        { actor_type: "RepositoryRole", actor_id: 5 },
      ],
    });
    setup.source.tracker.addRuleset("Off", { enforcement: "disabled" });
    await setup.source.archive();
    return setup;
  }

  async function fromGitLab(to: Kind) {
    const setup = await between("gitlab", to);
    setup.source.tracker.protect("main", {
      push_access_levels: [{ access_level: 40, user_id: 7 }],
      code_owner_approval_required: true,
    });
    setup.source.tracker.protect("release/*", {
      push_access_levels: [{ access_level: 30 }],
      merge_access_levels: [{ access_level: 30 }],
    });
    await setup.source.archive();
    return setup;
  }

  const levelsOn = ({ protections }) =>
    Object.fromEntries(
      protections.map(({ name, rules }) => [
        name,
        [rules.push_access_levels?.[0].access_level, rules.merge_access_levels?.[0].access_level],
      ]),
    );

  test("from GitHub to GitHub, all but the accounts that are gone", async () => {
    const { forge, copy, restore, writes } = await fromGitHub("github");

    expect(reasonsOf(await restore())).toEqual([
      expect.stringMatching(/main: .* left in restrictions$/),
      expect.stringMatching(/topic: .* core in bypass_pull_request_allowances$/),
      expect.stringMatching(/Releases: .* that may bypass it$/),
    ]);
    expect(copy().protections).toMatchObject([
      {
        name: "main",
        rules: {
          required_status_checks: checks,
          required_signatures: { enabled: true },
          restrictions: { users: [{ login: "admin" }] },
        },
      },
      { name: "topic", rules: { required_pull_request_reviews: reviews } },
    ]);
    expect(copy().rulesets).toMatchObject([
      { rules: { rules: [{ type: "update" }, {}], bypass_actors: [{ actor_id: 5 }] } },
      { rules: { enforcement: "disabled" } },
    ]);
    forge.clearLog();
    await restore();
    expect(writes()).toEqual([]);
  });

  test("from GitHub to GitLab, the strictest of the rules on a branch, and what is lost is named", async () => {
    const { copy, restore } = await fromGitHub("gitlab");

    const reasons = reasonsOf(await restore()).join("\n");

    expect(levelsOn(copy())).toEqual({ main: [0, 40], topic: [0, 40], "release/*": [0, 40] });
    for (const lost of [
      /main.*required checks/,
      /main.*signed commits/,
      /main.*the rule update/,
      /topic.*required approvals/,
      /topic.*code owners/,
      /Off/,
    ])
      expect(reasons).toMatch(lost);
  });

  test("from GitLab to GitHub, as rulesets whose patterns match as much", async () => {
    const { copy, restore } = await fromGitLab("github");

    expect(reasonsOf(await restore())).toEqual([
      expect.stringMatching(/main: .*who may push.*who may merge.*code owners/),
    ]);
    expect(
      Object.fromEntries(
        copy().rulesets.map(({ rules }) => [
          rules.conditions.ref_name.include.join(" "),
          rules.rules.map(({ type }) => type),
        ]),
      ),
    ).toEqual({
      "refs/heads/main": ["deletion", "non_fast_forward", "pull_request"],
      "refs/heads/release/* refs/heads/release/*/**/*": ["deletion", "non_fast_forward"],
    });
  });

  test("from GitLab to GitLab, in place of the default rule, which stays if the new one is refused", async () => {
    const { forge, copy, restore } = await fromGitLab("gitlab");
    forge.refused.add("protections");
    await restore();
    forge.refused.clear();
    copy().protect("main");
    forge.intercept = ({ body }) =>
      /"push_access_level":0/.test(body) ? jsonReply({ message: "No" }, {}, 422) : undefined;

    expect(await restore()).toMatchObject({
      status: "incomplete",
      gaps: [{ kind: "failed", what: "protection main" }],
    });
    expect(levelsOn(copy()).main).toEqual([40, 40]);

    forge.intercept = undefined;
    expect(reasonsOf(await restore())).toEqual([
      expect.stringMatching(/main: .*keys that may push.*code_owner_approval_required/),
    ]);
    expect(levelsOn(copy())).toEqual({ main: [0, 40], "release/*": [30, 30] });
  });
});
