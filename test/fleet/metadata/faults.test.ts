/** Tests runs that are cut short, race, or meet files and items that the forge will not give. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { readStatus } from "../../../lib/archive/log/status-file.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { watched } from "../../archive/support/watched-store.ts";
import { git, gitBytes } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { jsonReply } from "../support/fake-forge.ts";
import { failure, skipAhead } from "../support/settings.ts";
import { metadataOn, weekMs } from "./metadata-setup.ts";

const isFile = (path: string) => /user-attachments|storage|releases\/assets/.test(path);
const aboutOf = (dir: string) => JSON.parse(git(dir, ["show", "main:forge.json"]));

test.each([
  ["is gone", { status: 404 }, "was not found"],
  [
    "is a login page",
    { status: 200, headers: { "content-type": "text/html" }, body: "<html>" },
    "login page",
  ],
  ["keeps failing", { status: 500 }, "HTTP 500"],
])("a file that %s is a gap, until it can be had", async (_, reply, words) => {
  const { forge, fill, archive, paths, expectCurrent } = await metadataOn();
  fill();
  forge.intercept = ({ path }) => (isFile(path) ? reply : undefined);
  const { gaps } = await archive();
  expect(gaps).toMatchObject(Array(2).fill({ kind: "file", reason: expect.stringContaining(words) }));
  expect(paths()).toContain("issues/0xx/1.json");
  expect(paths().filter((path) => path.includes(".files/"))).toEqual([]);

  forge.intercept = undefined;
  expect(await archive()).toMatchObject({ status: "archived", openGaps: 0 });
  await expectCurrent();
});

test("a file that is cut short or too large is a gap, which goes with its release", async () => {
  const { forge, tracker, archive } = await metadataOn();
  const release = tracker.addRelease({
    files: { "short.zip": "complete", "large.zip": Buffer.alloc(2_000_000) },
  });
  forge.intercept = ({ path }) => (isFile(path) ? { status: 200, body: "compl" } : undefined);
  const { gaps } = await archive({ maxScratchBytes: 1_000_000 });
  expect(gaps.map(({ reason }) => reason)).toEqual([
    expect.stringContaining("another size"),
    expect.stringContaining("scratch"),
  ]);
  tracker.remove(release);
  expect(await archive()).toMatchObject({ openGaps: 0, acknowledgedGaps: 0 });
});

test("a file that outlasts the time limit is a gap, and holds up no later run", async () => {
  const { forge, fill, archive, paths } = await metadataOn();
  fill();
  const stop = new AbortController();
  forge.intercept = async ({ path }) => {
    if (!path.includes("releases/assets")) return undefined;
    return new Promise((done) => stop.signal.addEventListener("abort", () => done({ status: 500 })));
  };
  // The first run may have used much of its time before it reaches the file, and then it is not yet a gap.
  let result;
  for (let ms = 400; (result?.status ?? "partial") === "partial"; ms *= 1.5)
    result = await archive({ deadlineMs: Date.now() + ms }).catch((error) =>
      expect(error.code).toBe("aborted"),
    );
  stop.abort();
  expect(result.gaps).toContainEqual(
    expect.objectContaining({ reason: expect.stringContaining("time limit") }),
  );
  expect(paths()).toContain("issues/0xx/3.pull.json");
});

test("an item or a list that the forge fails on holds up no other, and an outage fails the run", async () => {
  const { forge, tracker, fill, archive, dir, key, options, expectCurrent } = await metadataOn();
  fill();
  tracker.addIssue();
  forge.intercept = ({ path }) => (/\/pulls\/3\/reviews|\/labels/.test(path) ? { status: 500 } : undefined);
  expect((await archive()).gaps).toMatchObject([{ what: "labels" }, { what: "issues/0xx/3.json" }]);
  expect(aboutOf(dir)).toMatchObject({
    complete: true,
    lacks: ["labels", "the comments or reviews of some items"],
  });
  expect(git(dir, ["show", "main:issues/0xx/4.json"])).toContain("Text of 4");

  forge.intercept = () => ({ status: 503 });
  await expect(archive()).rejects.toMatchObject(failure("server", "503"));
  expect(await readStatus(options.store, { key })).toMatchObject({ lastError: { code: "server" } });
  forge.intercept = undefined;
  expect(await archive()).toMatchObject({ openGaps: 0 });
  await expectCurrent();
});

test("the token and signed links are in no stored file", async () => {
  const { forge, tracker, archive, dir } = await metadataOn();
  tracker.addIssue({
    body: `${forge.reader} https://files.example.com/a?X-Amz-Signature=sealed and https://example.com/?q=kept`,
  });
  tracker.addRelease({ files: { "app.zip": "zipped" } });
  forge.intercept = ({ path }) => {
    if (path.includes("releases/assets")) return { status: 302, headers: { location: "/blob?jwt=sealed" } };
    return path.startsWith("/blob") ? jsonReply({ message: `No, ${forge.reader}` }, {}, 403) : undefined;
  };
  expect((await archive()).openGaps).toBe(1);
  const files = ["status.json", "cursor.json"].map((name) => readFileSync(join(dir, name), "utf8"));
  const all = [...files, gitBytes(dir, ["cat-file", "--batch", "--batch-all-objects"])].join();
  expect(all).toContain("https://example.com/?q=kept");
  expect(all).not.toMatch(new RegExp(`${forge.reader}|sealed`));
});

test("a compaction during a run costs it nothing, and another run's commit makes it start again", async () => {
  const { forge, tracker, fill, archive, key, options, expectCurrent } = await metadataOn();
  const { issue } = fill();
  await archive();
  tracker.addComment(issue);
  await archive();
  for (const rival of [() => compact({ key }, options), () => (tracker.addIssue(), archive())]) {
    tracker.addComment(issue, { body: `![](${tracker.attach("a.png", `${rival}`)})` });
    forge.intercept = async ({ path }) => {
      if (!path.includes("/releases?")) return;
      forge.intercept = undefined;
      await rival();
    };
    expect((await archive()).openGaps).toBe(0);
    await expectCurrent();
  }
});

test.each([
  ["github", 1],
  ["gitlab", 2],
] as const)(
  "on %s, runs that fail at random in the forge and the store add up to a whole archive",
  async (kind, seed) => {
    const { forge, tracker, fill, archive, options, expectCurrent } = await metadataOn(kind);
    const random = new Random(seed);
    forge.maxPageSize = 4;
    fill();
    let failures = 0;
    for (let round = 0; round < 24; round++) {
      const item = random.pick(tracker.items);
      random.pick([
        () => tracker.addComment(tracker.addIssue()),
        () => tracker.addComment(item, { body: `![](${tracker.attach("a.png", `${round}`)})` }),
        () => tracker.edit(item, { title: `Round ${round}` }),
        () => item.comments[0] && tracker.remove(item.comments[0]),
        () => tracker.addRelease({ files: { "app.zip": `${round}` } }),
      ])();
      // From some request on, the forge or the store is cut off. A write may still have arrived.
      let [requests, writes] = [random.int(30), random.int(20)];
      forge.intercept = () => (requests-- > 0 ? undefined : jsonReply({}, {}, 401));
      const store = watched(options.store, async ({ method }, perform) => {
        if (!/write|create|replace|upload/.test(method) || writes-- > 0) return perform();
        if (writes === -1 && random.chance(0.5)) await perform();
        throw new PackvaultError("store", "cut off");
      });
      await archive({ store }).catch((error) => {
        expect(["store", "auth"]).toContain(error.code);
        failures++;
      });
    }
    forge.intercept = undefined;
    expect(failures).toBeGreaterThan(8);
    expect(await archive()).toMatchObject({ openGaps: 0 });
    await expectCurrent();
  },
);

// These come last, since the process remembers a token's pause.
test.each(["github", "gitlab"] as const)(
  "on %s, a pass goes on over many windows, and leaves a fifth of each",
  async (kind) => {
    const { forge, tracker, fill, archive, dir, expectCurrent } = await metadataOn(kind);
    const { issue } = fill();
    for (let n = 0; n < 24; n++) tracker.addComment(n % 2 ? tracker.addPull() : tracker.addIssue());
    forge.maxPageSize = 10;
    forge.rateLimit = { limit: 20, windowMs: 3600_000 };
    /** Runs twice in each window until the work is done, and returns how many windows that took. */
    const runWindows = async (inWindow?) => {
      for (let windows = 1; ; windows++) {
        forge.clearLog();
        const result = await archive({ now: () => new Date(Date.now()) });
        if (result.status === "partial")
          expect(await archive({ now: () => new Date(Date.now()) })).toMatchObject({
            status: "partial",
            requests: 0,
          });
        expect(
          forge.apiLog.filter((line) => !/ 304$|uploads|assets|packages/.test(line)).length,
        ).toBeLessThanOrEqual(16);
        inWindow?.(windows, result);
        skipAhead(result.resumeAt ? Date.parse(result.resumeAt) - Date.now() + 1 : 3601_000);
        if (result.status !== "partial") return windows;
      }
    };
    expect(
      await runWindows((_, { status }) => expect(aboutOf(dir).complete).toBe(status !== "partial")),
    ).toBeGreaterThan(2);

    // A change does not wait for the end of the weekly pass.
    skipAhead(weekMs);
    for (const item of tracker.items.slice(5, 8)) tracker.remove(item);
    const windows = await runWindows((window) => {
      if (window === 1) tracker.edit(issue, { title: "Meanwhile" });
      if (window === 2) expect(git(dir, ["show", "main:issues/0xx/1.json"])).toContain("Meanwhile");
    });
    expect(windows).toBeGreaterThan(2);
    forge.rateLimit = undefined;
    await expectCurrent();
  },
);

test("quiet runs leave a fifth too on GitLab, where a reply of 304 counts", async () => {
  const { forge, fill, archive } = await metadataOn("gitlab");
  fill();
  await archive();
  await archive();
  forge.rateLimit = { limit: 20, windowMs: 3600_000 };
  forge.clearLog();
  for (let run = 0; run < 6; run++) await archive();
  expect(await archive()).toMatchObject({ status: "partial", requests: 0 });
  expect(forge.apiLog.map((line) => line.slice(-3))).toEqual(Array(16).fill("304"));
});
