/** Restoring issues and releases through faults, at a point in time, and to destinations that are not empty. */
import { lfsKey } from "../../../lib/archive/log/keys.ts";
import { archiveKey, metadataKeyOf } from "../../../lib/archive/log/location.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { describeRepository, failureOfRepository } from "../../../lib/cli/describe-push.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openDestination } from "../../../lib/fleet/restore/destination.ts";
import { restoreMetadata } from "../../../lib/fleet/restore/metadata/restore.ts";
import { restoreRepository } from "../../../lib/fleet/restore/restore-one.ts";
import { restoreOwner } from "../../../lib/fleet/restore/restore-owner.ts";
import { sha256 } from "../../../lib/git/object-id.ts";
import { fsck, refsOf, TestRepository } from "../../support/git.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { startIssueForge } from "../support/issue-forge.ts";
import { archivedOn } from "../support/issues/archived.ts";
import { Tracker } from "../support/issues/tracker.ts";
import { failure, settingsOf } from "../support/settings.ts";

const minuteMs = 60_000;
const writing = () => settingsOf({}, { PACKVAULT_PUSH_TOKEN: "writer-token" });
const isWrite = ({ method, path }) => method !== "GET" && path.startsWith("/api/");
const writesOn = (forge) => forge.apiLog.filter((line) => !line.startsWith("GET"));
const titlesOf = ({ items }) => items.map(({ number, title, state }) => `${number} ${title} ${state}`);
const metadataOf = (source) => ({ key: metadataKeyOf(archiveKey(source.url)) });

async function push(source, url: string, more = {}) {
  return restoreRepository(source.url, url, await writing(), { ...source.options, ...more });
}

/** Archives something of every kind, with a deleted issue. */
async function archivedRichly(kind: "github" | "gitlab") {
  const source = await archivedOn(kind);
  const { tracker } = source;
  const fields = { labels: [tracker.addLabel()], milestone: tracker.addMilestone({ state: "closed" }) };
  const issue = tracker.addIssue({ ...fields, state: "closed", body: "See !1" });
  tracker.addComment(issue, { body: "The same" });
  tracker.addComment(issue, { body: `The same ![](${tracker.attach("a.png", "picture")})` });
  tracker.remove(tracker.addIssue());
  tracker.addIssue();
  tracker.addReview(tracker.addPull(fields));
  tracker.addRelease({ files: { "a.zip": "one", "b.zip": "two" } });
  tracker.protect("topic");
  await source.archive();
  return source;
}

/** What a repository holds, without what differs from one restore to the next. */
function contentsOf({ items, labels, milestones, releases, protections }) {
  const text = (body: string) => body.replace(/\/uploads\/\w+/, "");
  return {
    items: items.map(({ type, number, state, body, comments, labels, milestone }) => ({
      ...{ type, number, state, body: text(body), labels: labels.length, milestone: milestone?.title },
      comments: comments.map(({ body }) => text(body)),
    })),
    labels: labels.map(({ name }) => name),
    milestones: milestones.map(({ title, state, description }) => [title, state, description]),
    releases: releases.map(({ tag, body, isDraft, files }) => [
      tag,
      body,
      isDraft,
      files.map(({ name }) => name),
    ]),
    protections: protections.map(({ name }) => name),
  };
}

test.each([
  ["gitlab", "github"],
  ["github", "gitlab"],
] as const)(
  "from %s to %s, a kill or a lost reply at every write ends as an undisturbed restore does",
  async (from, to) => {
    const [source, forge] = [await archivedRichly(from), await startIssueForge(to)];
    // A maintainer cannot choose numbers, so that placeholders are needed on both.
    if (to === "gitlab") forge.members.admin = "maintainer";
    const url = forge.url("neu/web");
    await push(source, url, { metadata: false });
    const hosted = forge.find("neu/web");
    expect(hosted.tracker.items).toEqual([]);
    const { host } = await openDestination(url, true, await writing(), source.options);
    const receiver = {
      isOriginal: false,
      isPrivate: true,
      isMoreVisible: false,
      hasBranches: true,
      hasAllRefs: true,
      forge: to,
      refStatus: () => "present" as const,
    };
    const goal = {
      ...metadataOf(source),
      id: `${source.hosted.id}`,
      url,
      host,
      receiver,
      isAbsent: false,
      code: { key: archiveKey(source.url), snapshot: 1 },
    };
    const restore = (more = {}) =>
      restoreMetadata({ ...goal, beforeWrite: async () => {} }, { ...source.options, ...more });
    const undisturbed = await restore();
    const [expected, { issues, comments }] = [contentsOf(hosted.tracker), undisturbed.created];
    expect(undisturbed).toMatchObject({
      status: "restored",
      created: { pullRequests: 1, releases: 1 },
    });
    expect(JSON.stringify(expected)).not.toMatch(/ pending | lacking /);

    /** Has the forge carry out each write that it has not seen before, and then calls `fault`. */
    const faultOnce = (fault: () => object) => {
      const seen = new Set();
      hosted.tracker = new Tracker(forge, hosted);
      forge.intercept = async (request, next) => {
        const key = request.path + (/uploads|assets$/.test(request.path) ? "" : request.body);
        if (!isWrite(request) || seen.has(key)) return undefined;
        seen.add(key);
        await forge["answer"](request, next);
        return fault();
      };
      return seen;
    };

    faultOnce(() => jsonReply({}, {}, 502));
    expect(await restore({ retryDelayMs: 0 })).toMatchObject({
      status: "restored",
      created: { issues, comments },
    });
    expect(contentsOf(hosted.tracker)).toEqual(expected);

    let stop: AbortController;
    const killed = faultOnce(() => (stop.abort(), jsonReply({}, {}, 502)));
    for (let result; !result;) {
      stop = new AbortController();
      result = await restore({ signal: stop.signal }).catch((error) =>
        expect(error).toMatchObject({ code: "aborted" }),
      );
    }
    expect(killed.size).toBeGreaterThan(15);
    expect(contentsOf(hosted.tracker)).toEqual(expected);
    host.close();
  },
);

test("an outage stops the issues and not the git data, and the repository is protected and archived only after them", async () => {
  const [source, forge] = [await archivedRichly("github"), await startIssueForge("github")];
  source.hosted.archived = true;
  await sync(source.settings, source.options);
  const url = forge.url("neu/web");
  forge.intercept = (request) =>
    isWrite(request) && /"Item 3"/.test(request.body) ? jsonReply({}, {}, 503) : undefined;
  const stopped = await push(source, url, { retryDelayMs: 0 });
  const hosted = forge.find("neu/web");
  fsck(hosted.git.dir);
  expect(refsOf(hosted.git.dir)).toEqual(refsOf(source.hosted.git.dir));
  expect(stopped.metadata).toMatchObject({
    status: "incomplete",
    created: { issues: 1 },
    error: failure("server", "503"),
  });
  expect(failureOfRepository(stopped)).toContain("lacks some of its issues");
  expect(describeRepository(stopped, (_color, text) => text).join("\n")).toMatch(
    /^Pushed snapshot.*^Stopped restoring/ms,
  );
  expect(hosted).toMatchObject({ archived: false, tracker: { protections: [] } });

  // The second run meets a rate limit, and an issue that somebody has reopened.
  let isLimited = false;
  forge.intercept = (request) =>
    isWrite(request) && !isLimited && (isLimited = true)
      ? jsonReply({}, { "retry-after": "0" }, 429)
      : undefined;
  hosted.tracker.edit(hosted.tracker.issues.get(1), { state: "open" });
  expect(await push(source, url)).toMatchObject({
    metadata: { status: "restored" },
    settings: [{ name: "archived", status: "set" }],
  });
  expect(titlesOf(hosted.tracker)).toEqual([
    "1 Item 1 open",
    "2 Unused number closed",
    "3 Item 3 open",
    "4 Item 4 open",
  ]);
  expect(writesOn(forge).slice(-2)).toEqual([
    expect.stringContaining("/protection"),
    "PATCH /repos/neu/web 200",
  ]);

  hosted.tracker.remove(hosted.tracker.issues.get(3));
  expect((await push(source, url)).metadata).toMatchObject({
    status: "incomplete",
    error: failure("usage", "--force"),
  });
  expect((await push(source, url, { force: true })).metadata).toMatchObject({
    renumbered: [{ from: "#3", to: "#5" }],
  });
  expect(hosted.archived).toBe(true);
});

test("a deleted repository's restore resumes from its own archive, though a sync has archived the unfinished copy", async () => {
  const source = await archivedRichly("github");
  const { forge, url } = source;
  forge.delete(source.hosted);
  forge.intercept = ({ body }) => (/"Item 3"/.test(body) ? jsonReply({}, {}, 503) : undefined);
  expect((await push(source, url, { retryDelayMs: 0 })).metadata.status).toBe("incomplete");
  forge.intercept = undefined;
  await sync(source.settings, source.options);
  expect((await push(source, url)).metadata).toMatchObject({
    status: "restored",
    existing: 1,
    renumbered: [],
  });
  const titles = ["1 Item 1 closed", "2 Unused number closed", "3 Item 3 open", "4 Item 4 open"];
  expect(titlesOf(forge.find("acme/web").tracker)).toEqual(titles);

  // The copy is now a repository like any other, whose texts have markers.
  await sync(source.settings, source.options);
  forge.clearLog();
  const { metadata } = await push(source, url);
  expect(metadata.location).not.toBe(source.options.store.at(metadataOf(source).key).location);
  expect([metadata.status, writesOn(forge)]).toEqual(["restored", []]);
});

test("a damaged file and a refused comment are reported, and a later run adds only them", async () => {
  const [source, forge] = [await archivedRichly("github"), await startIssueForge("github")];
  const store = source.options.store.at(metadataOf(source).key);
  await store.write(lfsKey(sha256("one")), Buffer.from("eno"));
  forge.intercept = ({ body }) =>
    /The same"/.test(body) ? jsonReply({ message: "No" }, {}, 422) : undefined;
  const { metadata } = await push(source, forge.url("neu/web"));
  const { tracker } = forge.find("neu/web");
  expect(metadata.status).toBe("incomplete");
  expect(metadata.gaps.map(({ kind, what }) => `${kind} ${what.replace(/ \d+ /, " ")}`)).toEqual([
    "failed comment of issue #1",
    expect.stringMatching(/^omitted file .* of comment of issue #1/),
    "missing file a.zip of release v1",
  ]);
  expect(tracker).toMatchObject({
    releases: [{ isDraft: false, files: [{ name: "b.zip" }] }],
    protections: [{}],
  });

  await store.write(lfsKey(sha256("one")), Buffer.from("one"));
  forge.intercept = undefined;
  const { metadata: second } = await push(source, forge.url("neu/web"));
  expect(second).toMatchObject({
    status: "restored",
    resumed: 2,
    created: { issues: 0, comments: 1, files: 1 },
  });
  expect(tracker.releases[0].files.map(({ bytes }) => `${bytes}`)).toEqual(["two", "one"]);
});

test("unrelated issues keep their numbers, references follow the moved ones, and a fork's branch opens nothing", async () => {
  const [source, forge] = [await archivedOn("github"), await startIssueForge("github")];
  source.tracker.addIssue({ body: "Long ".repeat(13_000) });
  source.tracker.addIssue({ body: "As in #1" });
  source.tracker.addPull({ fork: "eve/web" });
  source.tracker.addRelease({ tag: "v9" });
  await source.archive();
  const url = forge.url("neu/web");
  expect(await push(source, url, { refs: ["main", "topic"] })).not.toHaveProperty("metadata");
  const hosted = forge.find("neu/web");
  hosted.tracker.addIssue({ title: "Item 1", author: "admin" }).createdMs += minuteMs;

  const { metadata: planned } = await push(source, url, { dryRun: true });
  expect(hosted.tracker.items).toHaveLength(1);
  expect((await push(source, url)).metadata).toEqual(planned);
  expect(planned).toMatchObject({
    renumbered: [{ from: "#1", to: "#4" }],
    gaps: [{ kind: "missing", what: "release v9" }],
  });
  expect(titlesOf(hosted.tracker)).toEqual([
    "1 Item 1 open",
    "2 Item 2 open",
    "3 Item 3 closed",
    "4 Item 1 open",
  ]);
  const [, second, third, moved] = hosted.tracker.items;
  expect([second.body, third.body]).toEqual([
    expect.stringMatching(/As in #4$/),
    expect.stringContaining("of a fork"),
  ]);
  expect([moved, ...moved.comments].flatMap(({ body }) => body.match(/Long/g))).toHaveLength(13_000);
  expect(hosted.tracker.tipOf("refs/tags/v9")).toBeUndefined();
});

test("what fewer people could see is withheld from a public repository, until that is private", async () => {
  const [source, forge] = [await archivedOn("gitlab"), await startIssueForge("github")];
  const { tracker } = source;
  tracker.addComment(tracker.addIssue({ state: "closed", labels: [tracker.addLabel()] }), {
    body: "Secret note",
    isInternal: true,
  });
  tracker.addIssue({ title: "Secret issue", isConfidential: true });
  tracker.addPull({ title: "Secret request" });
  tracker.addRelease();
  tracker.has.pulls = "private";
  await source.archive();
  // A quiet run does not read the project, and must keep what is known of it.
  expect((await source.archive()).status).toBe("unchanged");
  const url = forge.url("neu/web");
  await push(source, url, { metadata: false });
  const hosted = Object.assign(forge.find("neu/web"), { visibility: "public" });
  const withheld = async () =>
    (await push(source, url)).metadata.gaps.map(
      ({ kind, what }) => `${kind} ${what.replace(/ \d+ of/, " of")}`,
    );

  forge.clearLog();
  expect(await withheld()).toEqual([
    "withheld labels and milestones",
    "withheld issue #1 and 2 other items",
    "withheld release v1",
  ]);
  expect(writesOn(forge)).toEqual([]);

  source.hosted.visibility = "public";
  await sync(source.settings, source.options);
  expect(await withheld()).toEqual([
    "withheld discussion of issue #1",
    "withheld issue #2",
    "withheld merge request !1",
  ]);
  expect(forge.server.requests.map(({ body }) => `${body}`).join()).not.toContain("Secret");

  hosted.visibility = "private";
  expect((await push(source, url)).metadata).toMatchObject({
    status: "restored",
    created: { issues: 1, pullRequests: 1, comments: 1 },
  });
});

test("references follow the numbers that deleted issues force, and a failing server closes no pull request", async () => {
  const [source, forge] = [await archivedOn("github"), await startIssueForge("github")];
  source.tracker.addIssue({ body: "See #2 and #3" });
  source.tracker.addIssue();
  source.tracker.addPull();
  source.tracker.addRelease({ files: { empty: "" } });
  await source.archive();
  const url = forge.url("neu/web");
  await push(source, url, { metadata: false });
  const { tracker } = forge.find("neu/web");
  tracker.last.issue = 2;
  forge.intercept = ({ path }) => (path.endsWith("/pulls") ? jsonReply({}, {}, 500) : undefined);
  expect((await push(source, url, { retryDelayMs: 0 })).metadata.gaps).toMatchObject([
    { kind: "failed", reason: expect.stringMatching(/pull request #3 could not be opened.*--force/) },
    { kind: "omitted", what: "file empty of release v1" },
  ]);

  forge.intercept = undefined;
  expect((await push(source, url)).metadata).toMatchObject({
    status: "restored",
    created: { pullRequests: 1 },
  });
  expect(titlesOf(tracker)).toEqual(["3 Item 1 open", "4 Item 2 open", "5 Item 3 open"]);
  expect(tracker.issues.get(3).body).toMatch(/See #4 and #5$/);
});

test("in place, issues that are turned off are no success, and a store that hides the metadata fails nothing", async () => {
  const source = await archivedOn("github");
  const issue = source.tracker.addIssue();
  await source.archive();
  source.tracker.remove(issue);
  source.tracker.has.issues = false;
  expect((await push(source, source.url)).metadata).toMatchObject({
    status: "incomplete",
    gaps: [{ kind: "withheld", what: "issues" }],
  });

  const { store } = source.options;
  const list = store.list.bind(store);
  store.list = (prefix, ...rest) => {
    if (prefix.includes("@metadata")) throw new PackvaultError("store", "access is denied");
    return list(prefix, ...rest);
  };
  const messages = [];
  const result = await push(source, source.url, { report: ({ message }) => messages.push(message) });
  expect([result.metadata, failureOfRepository(result)]).toEqual([undefined, undefined]);
  expect(messages).toContain("Its metadata could not be looked for: access is denied");
});

test("a snapshot that lacks items is no success, and uses up none of their numbers without force", async () => {
  const [source, forge] = [await archivedOn("gitlab"), await startIssueForge("github")];
  for (const number of [1, 3]) source.tracker.addIssue({ number });
  source.forge.refused.add("pulls");
  await source.archive();
  const missing = { kind: "missing", what: "merge requests" };
  expect((await push(source, forge.url("neu/web"))).metadata.gaps).toMatchObject([
    missing,
    { kind: "withheld", what: "issue #3", reason: expect.stringContaining("--force") },
  ]);
  expect(titlesOf(forge.find("neu/web").tracker)).toEqual(["1 Item 1 open"]);
  expect((await push(source, forge.url("neu/web"), { force: true })).metadata).toMatchObject({
    status: "incomplete",
    created: { issues: 1 },
    renumbered: [],
    gaps: [missing],
  });
});

test("a snapshot's number or a time chooses the metadata that goes with it", async () => {
  const [source, forge] = [await archivedOn("github"), await startIssueForge("github")];
  const startMs = Date.now();
  const at = (minutes: number) => new Date(startMs + minutes * minuteMs);
  const archiveAt = (minutes: number) => (
    source.tracker.addIssue(),
    source.archive({ now: () => at(minutes) })
  );
  const settings = await settingsOf({
    sources: [{ url: source.url, token: source.forge.reader, forge: "github" }],
  });
  const commitAt = (minutes: number) => {
    source.hosted.git.commit({ message: `${minutes}` });
    return sync(settings, { ...source.options, now: () => at(minutes) });
  };
  await archiveAt(5);
  await archiveAt(8);
  await commitAt(60);
  await commitAt(62);
  await archiveAt(63);
  const warnings = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  const chosen = async (when: number | Date) =>
    (await push(source, forge.url("neu/web"), { at: when, dryRun: true, report })).metadata.created.issues;
  // The second snapshot of the code was replaced before the metadata's next.
  expect([await chosen(1), await chosen(2), await chosen(3)]).toEqual([1, 2, 3]);
  expect([await chosen(at(1)), await chosen(at(7)), await chosen(at(62.5))]).toEqual([1, 1, 2]);
  expect(warnings).toEqual([]);

  await prune(metadataOf(source), { ...source.options, keepLast: 1, now: () => at(100 * 24 * 60) });
  expect(await chosen(1)).toBe(3);
  expect(warnings).toEqual([expect.stringContaining("expired")]);
});

test("a destination without an API gets the git data, and the result says what it did not get", async () => {
  const [source, bare] = [await archivedRichly("github"), new TestRepository()];
  const result = await push(source, bare.dir, { allowSpawn: true });
  expect(result.metadata).toMatchObject({ status: "skipped" });
  expect(describeRepository(result, (_color, text) => text).at(-1)).toMatch(
    /^Not restored: issues, pull requests and releases/,
  );
  await expect(
    restoreRepository(metadataOf(source), source.url, await writing(), source.options),
  ).rejects.toMatchObject(failure("usage", "not pushed as a repository"));
});

test("for an owner, the git data of every repository goes before any issue", async () => {
  const [source, forge] = [await archivedOn("github"), await startIssueForge("github")];
  for (const { tracker } of [source, source.forge.create("acme/zoo")]) tracker.addIssue();
  await sync(source.settings, source.options);
  const options = { ...source.options, jobs: 1 };
  const { restored } = await restoreOwner(
    `${source.forge.origin}/acme`,
    `${forge.origin}/neu`,
    await writing(),
    options,
  );
  expect(restored.map(({ metadata }) => metadata.created.issues)).toEqual([1, 1]);
  const posts = forge.server.requests.flatMap(
    ({ method, path }) => (method === "POST" && /receive-pack$|issues$/.exec(path)) || [],
  );
  expect(posts.lastIndexOf("receive-pack")).toBe(posts.indexOf("issues") - 1);
});
