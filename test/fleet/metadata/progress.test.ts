/** Tests that runs make progress and lose nothing, despite what always fails, small rate limits and wrong clocks. */
import { hourMs } from "../../../lib/base/quantities.ts";
import { acknowledgeGaps } from "../../../lib/fleet/metadata/acknowledge.ts";
import { git } from "../../support/git.ts";
import { skipAhead } from "../support/settings.ts";
import { metadataOn, weekMs } from "./metadata-setup.ts";

const clock = (aheadMs = 0) => ({ now: () => new Date(Date.now() + aheadMs) });
const failing =
  (pattern: RegExp) =>
  ({ path }) =>
    pattern.test(path) ? { status: 500 } : undefined;

test("a list of comments that always fails, and an item that drops the connection, hold up nothing else", async () => {
  const { forge, tracker, fill, archive, paths, expectCurrent } = await metadataOn();
  fill();
  const cutShort = { status: 200, headers: { "content-length": "99", connection: "close" }, body: "[" };
  forge.intercept = (request) =>
    request.path.includes("/pulls/3/reviews") ? cutShort : failing(/\/issues\/comments/)(request);
  expect((await archive()).gaps).toMatchObject([{ what: "comments" }, { what: "issues/0xx/3.json" }]);
  tracker.addIssue();
  expect(await archive()).toMatchObject({ status: "archived", openGaps: 2 });
  expect(paths()).toContain("issues/0xx/4.json");
  forge.intercept = undefined;
  expect(await archive()).toMatchObject({ openGaps: 0 });
  await expectCurrent();
});

test("an item that outlasts the time limit is a gap, and the items after it are archived", async () => {
  const { forge, tracker, archive, paths } = await metadataOn();
  await archive();
  tracker.addPull();
  tracker.addIssue();
  let answer;
  const hanging = new Promise((resolve) => (answer = resolve));
  forge.intercept = ({ path }) => (path.includes("/pulls/1/reviews") ? hanging : undefined);
  // A run that reaches the item late does not blame it.
  for (let runs = 0; runs < 8 && !paths().includes("issues/0xx/2.json"); runs++)
    await archive({ deadlineMs: Date.now() + 300 * (1 + runs) }).catch((error) =>
      expect(error.code).toBe("aborted"),
    );
  answer({ status: 500 });
  expect(paths()).toContain("issues/0xx/2.json");
});

test("an item whose gap was acknowledged is read whole once it can be", async () => {
  const { forge, tracker, archive, key, options, expectCurrent } = await metadataOn();
  const pull = tracker.addPull();
  await archive();
  tracker.edit(pull, { state: "closed", isMerged: true });
  forge.intercept = failing(/\/pulls\/1\/reviews/);
  await archive();
  await acknowledgeGaps({ key }, options);
  forge.intercept = undefined;
  expect(await archive(clock(weekMs))).toMatchObject({ openGaps: 0, acknowledgedGaps: 0 });
  await expectCurrent();
});

test("a clock that was ahead neither keeps a gap from being tried, nor acknowledges later ones", async () => {
  const { forge, tracker, archive, key, options } = await metadataOn();
  forge.intercept = failing(/releases\/assets/);
  tracker.addRelease({ files: { "a.zip": "a" } });
  await archive(clock(24 * hourMs));
  forge.intercept = undefined;
  expect(await archive()).toMatchObject({ openGaps: 0 });

  forge.intercept = failing(/releases\/assets/);
  tracker.addRelease({ files: { "b.zip": "b" } });
  await archive(clock(24 * hourMs));
  await acknowledgeGaps({ key }, options);
  tracker.addRelease({ files: { "c.zip": "c" } });
  expect(await archive()).toMatchObject({ openGaps: 1, acknowledgedGaps: 1 });
});

test("changes are found after the forge's clock has been set back", async () => {
  const { forge, tracker, archive, paths } = await metadataOn();
  forge.stepMs = weekMs;
  forge.tick();
  forge.stepMs = 0;
  tracker.addIssue();
  await archive();
  forge.stepMs = -weekMs;
  forge.tick();
  forge.stepMs = 0;
  tracker.addIssue();
  await archive();
  expect(paths()).toContain("issues/0xx/2.json");
});

test("a pull request that was never read whole stays when pull requests are turned off", async () => {
  const { forge, tracker, archive, paths } = await metadataOn();
  const pull = tracker.addPull();
  forge.intercept = failing(/\/pulls\/1\/reviews/);
  await archive();
  tracker.remove(pull);
  forge.refused.add("pulls");
  await archive();
  expect(paths()).toContain("issues/0xx/1.json");
});

test("an item stays if its repository is renamed while it is read", async () => {
  const { forge, hosted, tracker, archive, paths } = await metadataOn();
  tracker.addIssue();
  await archive();
  forge.intercept = ({ path }) => {
    if (path.endsWith("/web/issues/1")) forge.rename(hosted, "acme/site");
    const isOld = path.includes("/acme/web") && hosted === forge.find("acme/site");
    return isOld ? { status: 301, headers: { location: path.replace("/web", "/site") } } : undefined;
  };
  await archive({ named: [{ folder: "issues", number: 1 }] });
  expect(paths()).toContain("issues/0xx/1.json");
});

test("a file that has a new name is kept, although the forge no longer gives it", async () => {
  const { forge, tracker, archive, paths } = await metadataOn();
  const [file] = tracker.addRelease({ files: { "old.zip": "zipped" } }).files;
  await archive();
  tracker.edit(file, { name: "new.zip" });
  forge.intercept = failing(/releases\/assets/);
  expect(await archive()).toMatchObject({ openGaps: 0 });
  expect(paths().filter((path) => path.endsWith(".zip"))).toEqual([expect.stringMatching(/-new\.zip$/)]);
});

test("a right that comes back during a pass closes its gap only with the items that the pass left out", async () => {
  const { forge, tracker, archive, paths } = await metadataOn();
  tracker.addPull();
  forge.stepMs = hourMs;
  tracker.addLabel();
  tracker.addIssue();
  forge.refused.add("pulls");
  await archive();
  // The next pass fails after its listing, when it tests the rights.
  forge.intercept = failing(/\/issues\?per_page/);
  await expect(archive({ isFull: true })).rejects.toMatchObject({ code: "server" });
  forge.intercept = undefined;
  forge.refused.clear();
  expect(await archive()).toMatchObject({ openGaps: 0 });
  expect(paths()).toContain("issues/0xx/1.json");
});

// These come last, since the process remembers a token's pause.
describe("with a small rate limit", () => {
  /** Runs once in each window, for at most `windows`. Returns the last result, and the most requests of one window. */
  async function runWindows({ forge, archive }, limit: number, windows: number, between?) {
    forge.rateLimit = { limit, windowMs: hourMs };
    let result;
    let mostRequests = 0;
    do {
      skipAhead(hourMs + 2000);
      forge.clearLog();
      result = await archive(clock());
      mostRequests = Math.max(mostRequests, forge.apiLog.filter((line) => !line.endsWith(" 304")).length);
      between?.();
    } while (--windows > 0 && result.resumeAt);
    forge.rateLimit = undefined;
    return { ...result, mostRequests };
  }

  test("release files leave a fifth of each window", async () => {
    const setup = await metadataOn();
    const files = Object.fromEntries(Array.from({ length: 22 }, (_, nth) => [`${nth}.zip`, `${nth}`]));
    setup.tracker.addRelease({ files });
    const { status, mostRequests } = await runWindows(setup, 20, 6);
    expect(status).toBe("archived");
    expect(mostRequests).toBeLessThanOrEqual(16);
  });

  test("a pass gets past more refused items, and more deleted ones, than a window has requests", async () => {
    const setup = await metadataOn();
    const { forge, tracker, archive, paths } = setup;
    const issues = Array.from({ length: 22 }, () => tracker.addIssue());
    await archive(clock());
    for (const issue of issues) tracker.remove(issue);
    for (let n = 0; n < 22; n++) tracker.addPull();
    forge.alter = ({ path }, reply) => (path.includes("/reviews") ? { status: 403 } : reply);
    skipAhead(weekMs);
    const { status, mostRequests } = await runWindows(setup, 20, 16);
    expect(status).not.toBe("partial");
    expect(mostRequests).toBeLessThanOrEqual(16);
    expect(paths().filter((path) => path.startsWith("issues/"))).toHaveLength(22);
  });

  test("a first pass ends with the edits made to what it had already read", async () => {
    const setup = await metadataOn();
    const { forge, tracker, dir } = setup;
    const issues = Array.from({ length: 24 }, () => tracker.addIssue());
    forge.maxPageSize = 2;
    // Like Gitea, it lists in the order of creation.
    forge.intercept = (request) => void (request.path = request.path.replace("sort=updated", "sort=created"));
    let edits = 0;
    const { status } = await runWindows(setup, 20, 8, () => {
      if (edits++ === 0) tracker.edit(issues[0], { title: "Meanwhile" });
    });
    expect([status, edits > 1]).toEqual(["archived", true]);
    expect(git(dir, ["show", "main:issues/0xx/1.json"])).toContain("Meanwhile");
  });
});
