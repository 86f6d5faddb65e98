/** Clones and listings through the helper, against what git makes of the source itself. */
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fsck, git, gitBytes, refsOf } from "../../support/git.ts";
import { filesIn, GitUser, objectsIn, startHelperSetup } from "../support/remote-helper.ts";

async function startWithHistory(objectFormat = "sha1") {
  const started = await startHelperSetup(objectFormat);
  const [first] = started.source.commitAll([
    {},
    {},
    { ref: "refs/heads/topic" },
    { ref: "refs/pull/1/head" },
  ]);
  started.source.git("tag", "-a", "-m", "One", "v1", first);
  started.source.git("tag", "-a", "-m", "Topic", "on-topic", "topic");
  await started.setup.archive();
  return { ...started, first };
}

test.each(["sha1", "sha256"])(
  "each kind of clone of a %s archive equals a clone of the source",
  async (format) => {
    const { setup, source, user, url } = await startWithHistory(format);
    const stored = filesIn(setup.store.location);
    const kinds =
      format === "sha1" ? [[], ["--mirror"], ["--bare"], ["--single-branch"], ["--depth=1"]] : [[]];
    for (const [nth, flags] of kinds.entries()) {
      const ours = await user.clone(`ours-${nth}`, url, ...flags);
      const theirs = await user.clone(`theirs-${nth}`, `file://${source.dir}`, ...flags);
      expect([flags, refsOf(ours), objectsIn(ours)]).toEqual([flags, refsOf(theirs), objectsIn(theirs)]);
      fsck(ours);
    }
    expect(readFileSync(user.path("ours-0/file.txt"), "utf8")).toBe("version 2\n");
    expect(filesIn(user.path("ours-0/.git/objects")).join()).not.toMatch(/keep|packvault/);
    expect(filesIn(setup.store.location)).toEqual(stored);
  },
);

test("ls-remote and a mirror keep HEAD, peeled tags and names that are not UTF-8", async () => {
  const { setup, source, user, url, first } = await startWithHistory();
  git(source.dir, ["update-ref", "--stdin"], {
    input: Buffer.from(`create refs/heads/caf\xe9 ${first}\n`, "latin1"),
  });
  await setup.archive();
  const { bytes } = await user.ok(".", ["ls-remote", "--symref", url]);
  expect(bytes.toString("latin1")).toBe(
    gitBytes(".", ["ls-remote", "--symref", source.dir]).toString("latin1"),
  );
  expect(refsOf(await user.clone("mirror", url, "--mirror"))).toEqual(refsOf(source.dir));
});

test("a number or a time picks a snapshot, and later objects stay out", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  const first = await setup.advance({}, { now: () => new Date("2024-01-01") });
  const objects = objectsIn(source.dir);
  await setup.advance({ parents: [] }, { now: () => new Date("2024-03-01") });
  for (const at of ["1", "2024-02-01 10:30"]) {
    const dir = await user.clone(at, `${url}#${at}`, "--mirror");
    expect([refsOf(dir), objectsIn(dir)]).toEqual([first.shown, objects]);
  }
  expect(await user.fails(".", ["ls-remote", `${url}#9`])).toContain("there is no snapshot 9");
  expect(await user.fails(".", ["ls-remote", `${url}#main`])).toMatch(
    /"main" is not a valid time\. Write it like/,
  );
});

test("an empty archive and a detached HEAD clone", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  await setup.archive();
  expect((await user.ok(".", ["clone", url, "empty"])).stderr).toContain("cloned an empty repository");
  const [, loose] = source.commitAll([{}, { ref: "refs/heads/gone" }]);
  writeFileSync(join(source.dir, "HEAD"), `${loose}\n`);
  source.git("update-ref", "-d", "refs/heads/gone");
  await setup.archive();
  const dir = await user.clone("detached", url);
  expect(refsOf(dir).head).toBe(loose);
  fsck(dir);
});

test("a large archive is handed over as it is, unless the branch is small or packvault.exact is set", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  const files = Object.fromEntries(Array.from({ length: 2100 }, (_, n) => [`f${n}`, `${n}`]));
  const many = source.commitAll(Array.from({ length: 40 }, () => ({})));
  const [, dropped] = source.commitAll([{ files }, { ref: "refs/heads/gone" }, { ref: "refs/heads/small" }]);
  await setup.archive();
  source.git("update-ref", "-d", "refs/heads/gone");
  await setup.advance();

  const { stderr } = await user.ok(".", ["clone", "-v", "--progress", "--mirror", url, "all"]);
  expect(stderr).toMatch(/Downloading: 100%.*Using 2 packs unchanged/s);
  // Git counts the objects that it walks to check a clone.
  expect(stderr).not.toMatch(/Checking connectivity: [1-9]/);
  expect(refsOf(user.path("all"))).toEqual(refsOf(source.dir));
  fsck(user.path("all"));
  // With many tips in the large pack, the others are added to it.
  const input = Array.from(many, (id, n) => `create refs/tags/t${n} ${id}\n`).join("");
  git(source.dir, ["update-ref", "--stdin"], { input });
  await setup.archive();
  const tagged = await user.ok(".", ["clone", "--progress", "--mirror", url, "tagged"]);
  expect(tagged.stderr).not.toMatch(/Checking connectivity: [1-9]/);
  expect(filesIn(user.path("tagged/objects/pack"))).toHaveLength(4);
  expect(refsOf(user.path("tagged"))).toEqual(refsOf(source.dir));
  fsck(user.path("tagged"));
  expect(objectsIn(await user.clone("small", url, "--single-branch", "--branch=small"))).toHaveLength(3);
  expect(objectsIn(await user.clone("exact", url, "--bare", "-c", "packvault.exact=true"))).not.toContain(
    dropped,
  );
});

test("a push and --shallow-since are refused, and -q is silent", async () => {
  const { user, url } = await startWithHistory();
  expect((await user.ok(".", ["clone", "-q", url, "clone"])).stderr).toBe("");
  expect(await user.fails("clone", ["push", "origin", "main:new"])).toMatch(
    /^error: an archive is read-only.*Push to/,
  );
  expect(await user.fails(".", ["clone", "--shallow-since=2020-01-01", url, "since"])).toContain(
    "Use --depth",
  );
  expect(existsSync(user.path("since"))).toBe(false);
});

describe("finding the store", () => {
  test.each([
    ["the default store", "packvault-store", {}],
    ["a relative PACKVAULT_STORE", "vault", { PACKVAULT_STORE: "vault" }],
    ["a relative PACKVAULT_CONFIG", "vault", { PACKVAULT_CONFIG: "config.yaml" }],
    ["a relative location", "copy", {}],
  ])("%s is found again from inside the clone", async (_, name, env) => {
    const { setup, url } = await startHelperSetup();
    const user = new GitUser(env);
    writeFileSync(user.path("config.yaml"), "store: ./vault\n");
    const advance = async () => {
      const { id } = await setup.advance();
      cpSync(name === "copy" ? setup.dir : setup.store.location, user.path(name), { recursive: true });
      return id;
    };
    await advance();
    const dir = await user.clone("clone", name === "copy" ? "packvault::copy" : url);
    const id = await advance();
    // A folder of the same name in the work tree must not be taken for the store.
    mkdirSync(join(dir, name));
    await user.ok(`clone/${name}`, ["fetch"]);
    expect(git(dir, ["rev-parse", "origin/main"])).toBe(id);
  });

  test("a missing store is named, with the remedy", async () => {
    const user = new GitUser();
    expect(await user.fails(".", ["ls-remote", "packvault::https://example.com/a/b"])).toContain(
      `there is no store at ${user.path("packvault-store")}. Set PACKVAULT_STORE`,
    );
  });

  test("a password in the URL reaches no message, and is not kept", async () => {
    const { user, url } = await startWithHistory();
    const withPassword = (password) => url.replace("://", `://me:${password}@`);
    const dir = await user.clone("clone", withPassword("hunter2"));
    expect(git(dir, ["config", "remote.origin.url"])).toBe(url);
    for (const bad of [
      `${withPassword("hunter2")}x`,
      withPassword("a#hunter2"),
      `${withPassword("hunter2")}#x`,
    ])
      expect(await user.fails(".", ["ls-remote", bad])).toMatch(/^error: (?!.*hunter2)/s);
  });
});
