import { rmSync } from "node:fs";
import { join } from "node:path";
import { prune } from "../../../lib/archive/prune.ts";
import { alertsSince } from "../../../lib/fleet/health/alerts-since.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { watched } from "../../archive/support/watched-store.ts";
import { ArchiveSetup } from "../../archive/support/archive-setup.ts";
import { refsOf } from "../../support/git.ts";
import { settingsOf } from "../support/settings.ts";

let setup: ArchiveSetup;
let source;

beforeEach(async () => {
  ({ source } = setup = await ArchiveSetup.start());
  source.commit();
});

/** Syncs, and returns the warnings without the repository's name. */
async function run(values = {}, options = {}) {
  const warnings = [];
  const report = ({ kind, message }) =>
    kind === "warning" && warnings.push(message.slice(setup.url.length + 2));
  const settings = await settingsOf({ sources: [{ url: setup.url, ...values }] });
  const result = await sync(settings, { store: setup.store, retryDelayMs: 1, report, ...options });
  return Object.assign(warnings, { result });
}

const expectQuiet = async (values?) => expect([...(await run(values))]).toEqual([]);
const expectAlert = async (words, values?) =>
  expect([...(await run(values))]).toEqual([expect.stringContaining(words)]);
const rewrite = (name = "main") => source.commit({ ref: `refs/heads/${name}`, parents: [] });
const remove = (name) => source.git("update-ref", "-d", `refs/heads/${name}`);
const switchTo = (name) => source.git("symbolic-ref", "HEAD", `refs/heads/${name}`);
const yearMs = 365 * 24 * 3600_000;

describe.each([
  ["deleted", remove],
  ["rewritten", rewrite],
])("a former default branch that is %s raises an alert", (_verb, harm) => {
  beforeEach(async () => {
    rewrite("decoy");
    await expectQuiet();
    switchTo("decoy");
  });

  test("in the same run", async () => {
    const good = source.git("rev-parse", "main");
    harm("main");
    await expectAlert("(refs/heads/main). The last good snapshot is 1.");
    expect((await setup.restore({ at: 1 })).shown.refs).toContain(`${good} refs/heads/main`);
  });

  test("in the next", async () => {
    await expectQuiet();
    harm("main");
    await expectAlert("(refs/heads/main). The last good snapshot is 2.");
  });

  test("long after a switch that another command archived, with status.json lost", async () => {
    await setup.archive();
    rewrite("topic");
    switchTo("topic");
    await expectQuiet();
    rmSync(join(setup.dir, "status.json"));
    for (let runs = 0; runs < 3; runs++) {
      rewrite("scratch");
      await expectQuiet();
    }
    harm("main");
    await expectAlert("(refs/heads/main). The last good snapshot is 6.");
  });
});

test("a renamed default branch raises nothing", async () => {
  await expectQuiet();
  source.git("branch", "-m", "main", "trunk");
  await expectQuiet();
});

test("unrelated history under new names raises an alert", async () => {
  await expectQuiet();
  remove("main");
  rewrite("trunk");
  switchTo("trunk");
  await expectAlert("(refs/heads/main). The last good snapshot is 1.");
});

test("so does unrelated history under the old names, where HEAD names none of them", async () => {
  rewrite("dev");
  switchTo("unborn");
  await expectQuiet();
  rewrite("dev");
  await expectQuiet();
  for (const name of ["main", "dev"]) rewrite(name);
  await expectAlert("(refs/heads/dev, refs/heads/main). The last good snapshot is 2.");
});

test("excluded refs raise nothing, and hide no rewrite", async () => {
  for (const nth of [1, 2, 3, 4]) source.git("branch", `wip/${nth}`, "main");
  await expectQuiet();
  await expectQuiet({ refspecs: ["^refs/heads/wip/*"] });
  await expectQuiet();
  rewrite();
  await expectAlert("1 ref rewritten (refs/heads/main)", { refspecs: ["^refs/heads/wip/*"] });
  await expectQuiet({ refspecs: ["^main"] });
});

describe("the last good snapshot", () => {
  beforeEach(() => expectQuiet());

  test("comes before a series of rewrites, whatever else moved and whatever the clocks said", async () => {
    const good = refsOf(source.dir);
    rewrite();
    await setup.archive({ now: () => new Date(Date.now() + yearMs) });
    source.commit({ ref: "refs/heads/topic" });
    await expectQuiet();
    rewrite();
    const warnings = await run();
    expect([...warnings]).toEqual([
      "1 ref rewritten (refs/heads/main). The last good snapshot is 1. " +
        "Snapshot 2 also rewrote or deleted refs, and the last before this change is 3. " +
        "It dropped 1 commit from refs/heads/main.",
    ]);
    expect(warnings.result.alerts).toEqual([
      {
        kind: "rewrite",
        repository: setup.url,
        summary: warnings[0],
        advice: expect.stringContaining("--at 1 "),
        snapshot: 4,
        lastGoodSnapshot: 1,
        dropped: [{ ref: "refs/heads/main", commits: 1 }],
      },
    ]);
    await setup.expectRestores(good, 1);
  });

  test("comes before a deletion that a push of other history covered", async () => {
    remove("main");
    await run();
    rewrite();
    await expectQuiet();
    rewrite();
    await expectAlert("The last good snapshot is 1.");
  });

  test("comes after a rewrite that was built upon", async () => {
    rewrite();
    await run();
    source.commit();
    await expectQuiet();
    rewrite();
    await expectAlert("The last good snapshot is 3.");
  });

  test("is not held back by a tag that moves with every push", async () => {
    for (let runs = 0; runs < 3; runs++) {
      source.git("tag", "--force", "nightly", source.commit());
      await run();
    }
    rewrite();
    await expectAlert("The last good snapshot is 4.");
  });

  test("is never one that has expired, nor the result of a rewrite", async () => {
    rewrite();
    await run();
    await prune(setup.url, { ...setup.options, keepLast: 1 });
    rewrite();
    const { alerts } = (await run()).result;
    expect(alerts).toMatchObject([
      { summary: expect.stringContaining("No good snapshot was found"), lastGoodSnapshot: null },
    ]);
    expect(alerts[0].advice).toContain("--at 2 ");
  });
});

test("a log that cannot be read silences no alert about the default branch", async () => {
  await expectQuiet();
  rewrite();
  const failing = (store) =>
    Object.assign(Object.create(store), {
      at: (key) => failing(store.at(key)),
      read: (key) => (key.endsWith("0001.json") ? Promise.reject(new Error("no answer")) : store.read(key)),
    });
  expect([...(await run({}, { store: failing(setup.store) }))]).toEqual([
    expect.stringMatching(/log cannot be read.*no answer/),
    expect.stringContaining("(refs/heads/main). The last good snapshot is 1."),
  ]);
});

test("missed alerts are judged by each snapshot's own state, whatever later ones did", async () => {
  await setup.archive({ now: () => new Date(Date.now() - yearMs) });
  const sinceMs = Date.now();
  rewrite();
  await setup.archive();
  for (const name of ["decoy", "a", "b"]) rewrite(name);
  switchTo("decoy");
  await setup.archive({ now: () => new Date(Date.now() - yearMs) });
  expect(await alertsSince(setup.url, setup.store, sinceMs)).toMatchObject([
    { kind: "rewrite", lastGoodSnapshot: 1 },
  ]);
});

test.each([
  ["an hour slow, so that times still rise", -3600_000],
  ["two years slow", -2 * yearMs],
])("a missed alert is found though its writer's clock was %s", async (_clock, offsetMs) => {
  await setup.archive({ now: () => new Date(Date.now() - yearMs) });
  const sinceMs = Date.now();
  rewrite();
  await setup.archive({ now: () => new Date(Date.now() + offsetMs) });
  // S3 gives whole seconds.
  const store = watched(setup.store, async ({ method }, perform) => {
    const result = await perform();
    if (method === "stat") result?.modified.setMilliseconds(0);
    return result;
  });
  expect(await alertsSince(setup.url, store, sinceMs)).toMatchObject([
    { kind: "rewrite", lastGoodSnapshot: 1 },
  ]);
  expect(await alertsSince(setup.url, store, Date.now() + 2000)).toEqual([]);
});
