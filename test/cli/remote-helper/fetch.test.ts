/** Fetches into a clone that the helper made. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fsck, git, gitBytes, refsOf, TestRepository } from "../../support/git.ts";
import { objectsIn, startHelperSetup } from "../support/remote-helper.ts";

const historyOf = (dir) => git(dir, ["rev-list", "origin/main"]).split("\n");

test.each(["sha1", "sha256"])(
  "a %s fetch follows tags and a force-push, and finds a dropped commit by id",
  async (format) => {
    const { setup, source, user, url } = await startHelperSetup(format);
    const base = await setup.advance();
    const dir = await user.clone("clone", url);
    const dropped = await setup.advance();
    const forced = source.commit({ parents: [base.id] });
    source.git("tag", "-a", "-m", "Old", "old", base.id);
    source.git("tag", "-a", "-m", "New", "new", forced);
    await setup.archive();

    await user.ok("clone", ["fetch"]);
    expect(historyOf(dir)).toEqual([forced, base.id]);
    expect(git(dir, ["show-ref", "--tags"])).toBe(source.git("show-ref", "--tags"));
    expect(objectsIn(dir)).not.toContain(dropped.id);
    await user.ok("clone", ["fetch", "origin", `${dropped.id}:refs/heads/saved`]);
    expect(git(dir, ["rev-parse", "saved"])).toBe(dropped.id);
    fsck(dir);
  },
);

test("an unknown id and another object format are refused", async () => {
  const { setup, user, url } = await startHelperSetup();
  await setup.advance();
  await user.ok(".", ["init", "same"]);
  expect(await user.fails("same", ["fetch", url, "1".repeat(40)])).toContain(
    "the archive has no object 1111",
  );
  await user.ok(".", ["init", "--object-format=sha256", "other"]);
  expect(await user.fails("other", ["fetch", url])).toContain("git init --object-format=sha1");
});

test("--depth, --deepen and --unshallow give what they give from the source", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  const [root, , , main] = source.commitAll([{}, {}, {}, {}]);
  source.commitAll([{ parents: [main, source.commit({ ref: "refs/side", parents: [root] })] }, {}]);
  await setup.archive();
  const ours = await user.clone("ours", url, "--depth=1");
  const theirs = await user.clone("theirs", `file://${source.dir}`, "--depth=1");
  await setup.advance();
  for (const flag of ["--quiet", "--deepen=2", "--depth=5", "--depth=2", "--deepen=1", "--unshallow"]) {
    for (const name of ["ours", "theirs"]) await user.ok(name, ["fetch", flag]);
    expect([flag, historyOf(ours)]).toEqual([flag, historyOf(theirs)]);
    fsck(ours);
  }
  expect(git(ours, ["rev-parse", "--is-shallow-repository"])).toBe("false");
});

test("a shallow archive gives a shallow clone, and makes a whole repository shallow only on request", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  const tip = source.commitAll([{}, {}, {}]).at(-1);
  await setup.archive({ depth: 1 });
  const dir = await user.clone("clone", url);
  expect(readFileSync(join(dir, ".git/shallow"), "utf8")).toBe(`${tip}\n`);
  fsck(dir);

  const whole = new TestRepository(user.path("whole"));
  whole.commit({ message: "unrelated" });
  const before = objectsIn(whole.dir);
  expect(await user.fails("whole", ["fetch", url, "main:new"])).toContain("git fetch --update-shallow");
  expect(objectsIn(whole.dir)).toEqual(before);
  await user.ok("whole", ["fetch", "--update-shallow", url, "main:new"]);
  expect(whole.git("rev-list", "new")).toBe(tip);
  fsck(whole.dir);
});

test("a commit that an interrupted fetch left without its tree is completed", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  await setup.advance();
  const dir = await user.clone("clone", url, "--mirror");
  const [partial] = source.commitAll([{}, {}]);
  await setup.archive();
  git(dir, ["hash-object", "-w", "-t", "commit", "--stdin"], {
    input: gitBytes(source.dir, ["cat-file", "commit", partial]),
  });
  await user.ok("clone", ["fetch"]);
  expect(refsOf(dir)).toEqual(refsOf(source.dir));
  fsck(dir);
});
