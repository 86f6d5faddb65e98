import { linksIn, positionByTime } from "../../../lib/fleet/forges/metadata/common.ts";
import { githubFiles } from "../../../lib/fleet/forges/metadata/github-files.ts";
import { gitlabFiles } from "../../../lib/fleet/forges/metadata/gitlab-files.ts";
import { stableJson } from "../../../lib/fleet/forges/metadata/stable-json.ts";
import { archivedOn } from "../support/issues/archived.ts";

describe.each(["github", "gitlab"] as const)("reading %s", (kind) => {
  test("stores everything once, and nothing that changes by itself", async () => {
    const { forge, tracker, archive, stored } = await archivedOn(kind);
    const body = `See ![it](${tracker.attach("shot.png", "an image")}).`;
    const issue = tracker.addIssue({ body, labels: [tracker.addLabel()], milestone: tracker.addMilestone() });
    tracker.addComment(issue, { body: `[log](${tracker.attach("run 1.log", "a log")})` });
    const pull = tracker.addPull();
    tracker.addReviewComment(pull, { review: tracker.addReview(pull) });
    tracker.addRelease({ files: { "app.zip": "an app" } });
    tracker.protect();
    tracker.addRuleset();

    const first = await archive();
    const { paths } = await stored();
    forge.tick();
    const named = [{ folder: kind === "github" ? "issues" : "merge-requests", number: pull.number }];
    const alone = await archive({ named });
    const second = await archive({ isFull: true });

    expect(first).toMatchObject({ openGaps: 0 });
    expect(paths.filter((path) => path.includes(".files/"))).toHaveLength(3);
    expect([alone.snapshot, second.snapshot]).toEqual([first.snapshot, first.snapshot]);
  });
});

test("GitHub's private images come by a signed link that is not stored, and other files are a gap", async () => {
  const { forge, tracker, archive, stored } = await archivedOn("github");
  const issue = tracker.addIssue({ body: `![](${tracker.attach("a.png", "one")})` });
  tracker.addComment(issue, {
    body: `![](${tracker.attach("b.png", "two")}) ${tracker.attach("c.pdf", "three")}`,
  });
  forge.refused.add("attachments");

  const { gaps } = await archive();

  const { paths, read } = await stored();
  expect(gaps).toMatchObject([{ kind: "file", what: expect.stringMatching(/c\.pdf$/) }]);
  expect(paths.filter((path) => path.includes(".files/"))).toHaveLength(2);
  expect(JSON.stringify([gaps, paths.map(read)])).not.toContain("signed");
});

test("GitLab's own notes are left out, also inside a thread", async () => {
  const { tracker, archive, stored } = await archivedOn("gitlab");
  const pull = tracker.addPull();
  const replyTo = tracker.addReviewComment(pull, { body: "Why?" });
  tracker.addComment(pull, { replyTo, isSystem: true });
  tracker.addComment(pull, { isSystem: true });

  await archive();

  const { paths, json } = await stored();
  expect(paths.filter((path) => path.includes("discussion")).map(json)).toMatchObject([
    { notes: [{ body: "Why?" }] },
  ]);
});

test("a page of changes within two seconds is followed by its link, since its time would give the same page", () => {
  const body = Array.from({ length: 100 }, (_, nth) => ({
    updated_at: new Date(5000 + (nth * nth) / 5).toISOString(),
  }));
  const page = { body, url: new URL("https://git.example/issues") };

  const next = positionByTime("?page=2", page, { query: "order_by=updated_at", seen: 0 }, "updated_after");

  expect(next).toEqual({ query: "page=2", seen: 100 });
});

describe("links", () => {
  const id = "0a1b2c3d-0000-4000-8000-123456789abc";
  const github = (host: string) => ({
    web: `https://${host}/acme/web`,
    api: "https://api.example/repos/acme/web",
  });
  const image = `https://github.com/user-attachments/assets/${id}`;
  const signed = `https://private-user-images.githubusercontent.com/1/2-${id}.png`;

  test.each([
    ["github.com", `**${image}**.`, image],
    ["github.com", `<img src="${signed}"> ${image}`, image],
    [
      "github.com",
      "[a](https://github.com/old/name/files/1/a.zip)",
      "https://github.com/old/name/files/1/a.zip",
    ],
    [
      "github.com",
      "https://user-images.githubusercontent.com/1/a.png",
      "https://user-images.githubusercontent.com/1/a.png",
    ],
    ["github.com", `https://github.com.example/user-attachments/assets/${id}`],
    ["github.com", "https://github.com/user-attachments/assets/an-example"],
    ["github.com", "https://github.com/user-attachments/files/1/..%2F..%2Fsettings"],
    [
      "git.example",
      "https://git.example/Acme/web/files/1/a.zip",
      "https://git.example/Acme/web/files/1/a.zip",
    ],
    [
      "git.example",
      `https://media.git.example/user/1/files/${id}`,
      `https://media.git.example/user/1/files/${id}`,
    ],
    ["git.example", "https://git.example/api/v3/files/1/a https://git.example/raw/acme/files/1/key.pem"],
    ["git.example", image],
  ])("on %s, %s", (host, body, ...urls) => {
    expect(githubFiles({ body }, github(host)).map(({ url }) => url)).toEqual(urls);
  });

  test("only a signed link to the same attachment on GitHub's own host is followed", async () => {
    const comment = { body: image, url: "https://elsewhere.example/repos/a/b/issues/comments/5" };
    const others = [
      `https://elsewhere.example/1/2-${id}.png?jwt=a`,
      `${signed.replace("0a1b", "ffff")}?jwt=b`,
    ];
    const body_html = [...others, `${signed}?jwt=c&amp;d`].map((link) => `<img src="${link}">`).join("");
    const get = async (path) => path === "/issues/comments/5" && { body_html };

    expect(await githubFiles(comment, github("github.com"))[0].signedUrl({ get })).toBe(`${signed}?jwt=c&d`);
  });

  const base = "https://git.example/api/v4";
  const gitlab = { web: "https://git.example/acme/web", base, api: `${base}/projects/acme%2Fweb`, id: "7" };
  const upload = `/uploads/${"a".repeat(32)}/a.png`;

  test.each([
    [upload, upload, upload],
    [`/-/project/7${upload}`, upload, upload],
    [`${gitlab.web}${upload}`, upload, upload],
    [
      `${base}/projects/7/packages/generic/app/1/uploads/a.zip`,
      undefined,
      "/packages/generic/app/1/uploads/a.zip",
    ],
    [`${gitlab.web}/-/jobs/3/artifacts/raw/dist/a.zip`, undefined, "/jobs/3/artifacts/dist/a.zip"],
    [`${gitlab.web}/-/jobs/3/artifacts/download`, undefined, "/jobs/3/artifacts"],
    [`/-/project/8${upload}`, undefined, undefined],
    [`//elsewhere.example${upload}`, undefined, undefined],
    [upload.replace("a.png", "..%2F..%2Fvariables"), undefined, undefined],
    [`${base}/projects/7/packages/generic/a/%252e%252e%2f..%2f..%2fvariables`, undefined, undefined],
    [`${base}/projects/7/variables`, undefined, undefined],
  ])("on GitLab, %s", (url, inText, inRelease) => {
    const pathIn = (json) => gitlabFiles(json, gitlab)[0]?.url.slice(gitlab.api.length);

    expect(pathIn({ description: `See [it](${url}).` })).toBe(inText);
    expect(pathIn({ assets: { links: [{ name: "a", url }] } })).toBe(inRelease);
  });

  test("a megabyte of what looks like links is read", () => {
    const texts = ["http://", "/.", "https://a?=&", "(/%2f."].map((piece) =>
      piece.repeat(1e6 / piece.length),
    );
    const spellings = Array.from({ length: 20_000 }, (_, nth) => `${image}?${nth}`).join(" ");

    expect(texts.map((text) => linksIn(text).length > 0)).toEqual([true, true, true, true]);
    expect(texts.flatMap((description) => gitlabFiles({ description }, gitlab))).toEqual([]);
    expect(githubFiles({ body: spellings }, github("github.com"))[0].links).toHaveLength(20_000);
  });
});

test("stored JSON has no password, token or signature in a link, and no address of a commit's author", () => {
  const release = {
    links: ["https://me:pass@files.example/a", "https://git.example/a?private_token=secret"],
    description:
      "![](https://private-user-images.githubusercontent.com/1/a.png?jwt=secret) https://a.example/?page=2",
    commit: { id: "abc", author_email: "alice@example.com" },
  };

  expect(stableJson(release, "releases", /^$/, (text) => text)).toEqual({
    links: ["https://files.example/a", "https://git.example/a"],
    description: "![](https://private-user-images.githubusercontent.com/1/a.png) https://a.example/?page=2",
    commit: { id: "abc" },
  });
});
