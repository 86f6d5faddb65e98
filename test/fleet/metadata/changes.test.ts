/** Tests what runs notice, what they ask for, and what they leave alone. */
import { rmSync } from "node:fs";
import { join } from "node:path";
import { git } from "../../support/git.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { failure, skipAhead } from "../support/settings.ts";
import { metadataOn, weekMs } from "./metadata-setup.ts";

const nextWeek = { now: () => new Date(Date.now() + weekMs) };

describe.each(["github", "gitlab"] as const)("on %s", (kind) => {
  test("a quiet repository costs three requests and no commit, also in the weekly pass", async () => {
    const { forge, tracker, fill, archive, dir } = await metadataOn(kind);
    const { release } = fill();
    expect(await archive()).toMatchObject({ status: "archived", snapshot: 1, openGaps: 0 });
    await archive();
    forge.clearLog();
    expect(await archive()).toMatchObject({ status: "unchanged", requests: 3 });
    expect(forge.apiLog.map((line) => line.slice(-3))).toEqual(["304", "304", "304"]);

    tracker.edit(release.files[0], { downloads: 9 }, { quietly: true });
    expect(await archive()).toMatchObject({ status: "unchanged", requests: 3 });
    const pass = await archive(nextWeek);
    expect([pass.status, pass.requests > 3]).toEqual(["unchanged", true]);
    expect(git(dir, ["rev-list", "--count", "main"])).toBe("1");
  });

  test("the next run has each change, and the weekly pass those that leave no trace", async () => {
    const { tracker, fill, archive, dir, expectCurrent } = await metadataOn(kind);
    const { label, issue, comment, other, pull, reviewComment, release, protection } = fill();
    await archive();
    tracker.edit(comment, { body: "Second wording" });
    tracker.edit(label, { color: "00ff00" });
    tracker.addReview(pull, { author: "carol" });
    tracker.addFile(release, "more.zip", "more");
    tracker.edit(issue, { body: "No picture any more" });
    expect((await archive()).status).toBe("archived");
    await expectCurrent();

    for (const thing of [other, reviewComment, protection]) tracker.remove(thing, { quietly: true });
    tracker.edit(comment, { body: "Third wording" }, { quietly: true });
    expect((await archive(nextWeek)).files).toMatchObject({ added: 0 });
    await expectCurrent();
    const history = git(dir, ["log", "-p", "main"]);
    for (const text of ["First wording", "Second wording", "Third wording", "Text of 2"])
      expect(history).toContain(text);
  });

  test("an event's item is read at once, and removed if it is gone", async () => {
    const { tracker, fill, archive, expectCurrent } = await metadataOn(kind);
    const { comment, other } = fill();
    await archive();
    for (const thing of [comment, other]) tracker.remove(thing, { quietly: true });
    tracker.addLabel({ name: "unused" });
    await archive({ named: [1, 2, 99].map((number) => ({ folder: "issues", number })) });
    await expectCurrent();
  });

  test("a burst of changes leaves the next run as cheap as ever", async () => {
    const { forge, tracker, archive, paths } = await metadataOn(kind);
    forge.stepMs = 500;
    for (let n = 0; n < 260; n++) tracker.addIssue();
    forge.stepMs = 60 * 60_000;
    tracker.addLabel();
    await archive();
    expect(paths().filter((path) => path.startsWith("issues/"))).toHaveLength(260);
    expect(await archive()).toMatchObject({ status: "unchanged", requests: 3 });
  });

  test("items that move while the pages are read are not missed", async () => {
    const { forge, tracker, archive, expectCurrent } = await metadataOn(kind);
    forge.maxPageSize = 4;
    const issues = Array.from({ length: 20 }, () => tracker.addIssue());
    let pages = 0;
    forge.intercept = ({ path }) => {
      if (/\/issues\?/.test(path) && ++pages <= 4) tracker.edit(issues[pages - 1], { title: "Moved" });
    };
    await archive();
    forge.intercept = undefined;
    await archive();
    await expectCurrent();
  });

  test("a token that loses a right costs no stored item, and the gap closes when it is back", async () => {
    const { forge, tracker, fill, archive, paths, expectCurrent } = await metadataOn(kind);
    fill();
    await archive();
    const before = paths();
    for (const area of ["issues", "pulls", "protections"]) forge.refused.add(area);
    tracker.addPull({ title: "Unseen" });
    tracker.addRelease({ tag: "v2" });
    const refused = await archive(nextWeek);
    expect(refused.gaps).toContainEqual(
      expect.objectContaining({
        kind: "list",
        what: "branch protections",
        reason: expect.stringContaining("Give the source a token"),
      }),
    );
    expect(paths()).toEqual(expect.arrayContaining(before));
    expect(paths().filter((path) => /^releases\/[^/]*json$/.test(path))).toHaveLength(2);

    forge.refused.clear();
    expect(await archive(nextWeek)).toMatchObject({ status: "archived", openGaps: 0 });
    await expectCurrent();
  });
});

test("a comment that is edited without its issue is noticed, on GitHub", async () => {
  const { tracker, fill, archive, expectCurrent } = await metadataOn();
  const { comment, reviewComment } = fill();
  await archive();
  for (const thing of [comment, reviewComment])
    tracker.edit(thing, { body: "Reworded" }, { quietly: "item" });
  expect((await archive()).files).toEqual({ added: 0, changed: 2, removed: 0 });
  await expectCurrent();
});

test("a second comment within GitLab's minute is read once that has passed", async () => {
  const { forge, tracker, archive, expectCurrent } = await metadataOn("gitlab");
  forge.stepMs = 0;
  const issue = tracker.addIssue();
  const comment = tracker.addComment(issue);
  await archive();
  tracker.edit(comment, { body: "Reworded" }, { quietly: "item" });
  skipAhead(70_000);
  expect((await archive({ now: () => new Date(Date.now()) })).files.changed).toBe(1);
  await expectCurrent();
});

test("issues that are turned off stay, while a deleted pull request goes", async () => {
  const { forge, tracker, fill, archive, paths } = await metadataOn();
  const { issue, other, pull } = fill();
  await archive();
  tracker.has.issues = false;
  for (const thing of [issue, other, pull]) tracker.remove(thing);
  forge.intercept = ({ path }) =>
    /issues\/[12]$/.test(path) ? jsonReply({ message: "Issues are disabled" }, {}, 410) : undefined;
  expect(await archive(nextWeek)).toMatchObject({ openGaps: 0 });
  expect(paths().filter((path) => /^issues\/0xx\/\d+\.json/.test(path))).toEqual([
    "issues/0xx/1.json",
    "issues/0xx/2.json",
  ]);
});

test("a repository that is deleted during a pass loses nothing", async () => {
  const { forge, hosted, tracker, fill, archive, paths } = await metadataOn();
  const { other } = fill();
  await archive();
  const before = paths();
  tracker.remove(other);
  forge.intercept = ({ path }) => void (path.endsWith("/issues/2") && forge.delete(hosted));
  await expect(archive(nextWeek)).rejects.toMatchObject(failure("not-found", "was not found"));
  expect(paths()).toEqual(before);
});

test("another repository under the name is not mixed in", async () => {
  const { forge, hosted, fill, archive, paths } = await metadataOn();
  fill();
  await archive();
  const before = paths();
  forge.delete(hosted);
  forge.create("acme/web").tracker.addIssue({ title: "Of another" });
  await expect(archive()).rejects.toMatchObject(failure("not-found", "is another repository"));
  expect(paths()).toEqual(before);
});

test("a lost cursor costs a pass, and no commit", async () => {
  const { fill, archive, dir } = await metadataOn();
  fill();
  await archive();
  rmSync(join(dir, "cursor.json"));
  expect(await archive()).toMatchObject({ status: "unchanged", snapshot: 1 });
  expect(await archive()).toMatchObject({ requests: 3 });
});
