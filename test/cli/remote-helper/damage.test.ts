/** Damage to an archive, and LFS objects, as a user of the helper meets them. */
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { entryKey, lfsKey } from "../../../lib/archive/log/keys.ts";
import { fsck, refsOf } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { filesIn, startHelperSetup } from "../support/remote-helper.ts";

test("a damaged or missing pack fails a fetch and a clone, and spares the snapshot before it", async () => {
  const { setup, user, url } = await startHelperSetup();
  const first = await setup.advance();
  const [old] = setup.packs;
  const dir = await user.clone("clone", url, "--mirror");
  await setup.advance({ files: { noise: new Random(1).bytes(5000) } });
  const pack = setup.packs.find((key) => key !== old);
  const before = filesIn(join(dir, "objects"));

  setup.corrupt(pack);
  expect(await user.fails("clone", ["fetch"])).toContain(`${pack} fails its checksum. Run packvault repair.`);
  expect(await user.fails(".", ["clone", url, "new"])).toContain(`${pack} fails its checksum`);
  expect(existsSync(user.path("new"))).toBe(false);
  setup.takeAway(pack);
  expect(await user.fails("clone", ["fetch"])).toContain(`${pack} is missing. Run packvault repair.`);
  expect([refsOf(dir), filesIn(join(dir, "objects"))]).toEqual([first.shown, before]);

  const { stderr } = await user.ok(".", ["clone", "--mirror", `${url}#1`, "spared"]);
  expect(stderr).toContain("warning: All that was fetched is whole, but");
  expect(refsOf(user.path("spared"))).toEqual(first.shown);
  fsck(user.path("spared"));
});

test("a damaged idx is rebuilt from its pack, with a warning", async () => {
  const { setup, source, user, url } = await startHelperSetup();
  await setup.advance();
  const dir = await user.clone("clone", url, "--mirror");
  await setup.advance();
  for (const key of setup.keys(/\.idx$/)) setup.corrupt(key, 1040);
  expect((await user.ok("clone", ["fetch"])).stderr).toMatch(/warning: .*\.idx fails its checksum/);
  expect(refsOf(dir)).toEqual(refsOf(source.dir));
  fsck(dir);
});

test("a damaged end of the log never passes an older snapshot off as the latest", async () => {
  const { setup, user, url } = await startHelperSetup();
  await setup.advance();
  const putBack = setup.keepVersions("manifest.json");
  await setup.advance();
  putBack();
  const restore = setup.keepVersions(entryKey(2));
  setup.corrupt(entryKey(2));
  expect(await user.fails(".", ["ls-remote", url])).toMatch(/0002\.json.*packvault repair/);
  restore();
  setup.takeAway(entryKey(2));
  expect(await user.fails(".", ["ls-remote", url])).toContain("older state with #1 after the URL");
});

describe("LFS objects", () => {
  test("a damaged one fails the clone, unless LFS is turned off, and a later fetch copies it", async () => {
    const { setup, user, url } = await startHelperSetup();
    const { oid, text } = setup.server.lfs.add("a film");
    await setup.advance({ files: { film: text } });
    const putBack = setup.keepVersions(lfsKey(oid));
    setup.corrupt(lfsKey(oid));
    expect(await user.fails(".", ["clone", url, "clone"])).toContain(
      `${oid} fails its checksum. Run packvault repair`,
    );
    await user.ok(".", ["-c", "packvault.lfs=false", "clone", url, "clone"]);
    expect(existsSync(user.path("clone/.git", lfsKey(oid)))).toBe(false);
    putBack();
    await user.ok("clone", ["fetch"]);
    expect(readFileSync(user.path("clone/.git", lfsKey(oid)), "utf8")).toBe("a film");
    expect(existsSync(user.path("clone/.git/packvault-missing-lfs"))).toBe(false);
  });

  test("one that the archive lacks is named, and arrives in lfs.storage once the archive has it", async () => {
    const { setup, user, url } = await startHelperSetup();
    await setup.advance();
    await user.clone("clone", url, "-c", `lfs.storage=${user.path("shared")}`);
    const [held, late] = [setup.server.lfs.add("held"), setup.server.lfs.add("late")];
    setup.server.lfs.objects.delete(late.oid);
    await setup.advance({ files: { held: held.text, late: late.text } });
    const contentOf = ({ oid }) => readFileSync(user.path(lfsKey(oid).replace("lfs", "shared")), "utf8");

    expect((await user.ok("clone", ["fetch"])).stderr).toContain(`lacks LFS object ${late.oid}`);
    expect(contentOf(held)).toBe("held");
    setup.server.lfs.add("late");
    await setup.archive();
    await user.ok("clone", ["fetch"]);
    expect(contentOf(late)).toBe("late");
  });
});
