import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { decodeEntry, decodeManifest, encodeDocument } from "../../lib/archive/document.ts";
import { history } from "../../lib/archive/history.ts";
import { restore } from "../../lib/archive/restore.ts";
import { verify } from "../../lib/archive/verify.ts";
import { PackvaultError } from "../../lib/base/errors.ts";
import { DirectoryStore } from "../../lib/store/directory.ts";
import { fsck, refsOf } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";

// These archives are frozen. If a test of them fails, mend the code or add a migration.
const frozen = "test/fixtures/format-1";
const expected = JSON.parse(readFileSync(join(frozen, "expected.json"), "utf8"));

function thaw(name) {
  const dir = tempDir();
  cpSync(frozen, dir, { recursive: true });
  const path = (key) => join(dir, `example.com/${name}.git`, key);
  return { url: `https://example.com/${name}`, options: { store: new DirectoryStore(dir) }, path };
}

describe.each(Object.keys(expected))("the frozen archive %s", (name) => {
  test("verifies", async () => {
    const { url, options } = thaw(name);
    expect(await verify(url, options)).toMatchObject({ status: "ok", brokenSnapshots: [] });
  });

  test.each([true, false])("restores every snapshot (with its manifest: %s)", async (hasManifest) => {
    const { url, options, path } = thaw(name);
    if (!hasManifest) rmSync(path("manifest.json"));
    const restored = {};
    for (const { snapshot } of (await history(url, options)).snapshots.filter(({ expired }) => !expired)) {
      const dir = join(tempDir(), "restored.git");
      expect((await restore(url, dir, { ...options, at: snapshot })).gaps).toEqual([]);
      fsck(dir);
      restored[snapshot] = refsOf(dir);
    }
    expect(restored).toEqual(expected[name]);
  });
});

test("a newer format is refused, with the remedy", async () => {
  const { url, options, path } = thaw("sha1");
  writeFileSync(path("manifest.json"), '{"format": 3}');
  await expect(history(url, options)).rejects.toThrow(/format 3.*Upgrade packvault/);
});

describe.each([
  ["log/0000000002.json", decodeEntry],
  ["manifest.json", decodeManifest],
])("fuzzing %s", (key, decode) => {
  const bytes = readFileSync(join(frozen, "example.com/sha1.git", key));

  test("any cut or changed byte is refused", () => {
    const random = new Random(1);
    for (let round = 0; round < 300; round++) {
      const at = random.int(bytes.length);
      const changed =
        round % 2
          ? bytes.subarray(0, at)
          : Buffer.from(bytes).fill(bytes[at] ^ (1 + random.int(255)), at, at + 1);
      expect(() => decode(changed, key)).toThrow(PackvaultError);
    }
  });

  test("a wrong value under a right checksum is a typed error or harmless", async () => {
    const random = new Random(2);
    const values = [null, -1, 1e15, "", "../../escape", "a\nb", [], [null], {}, { "../escape": {} }, true];
    const { url, options, path } = thaw("sha1");
    let refusals = 0;
    for (let round = 0; round < 60; round++) {
      const document = decode(bytes, key);
      let [holder, field] = [document, random.pick(Object.keys(document))];
      while (
        Object.keys(Object(holder[field])).length > 0 &&
        typeof holder[field] === "object" &&
        random.chance(0.7)
      ) {
        [holder, field] = [holder[field], random.pick(Object.keys(holder[field]))];
      }
      holder[field] = random.pick(values);
      writeFileSync(path(key), encodeDocument(document));
      for (const use of [
        () => restore(url, join(tempDir(), "r.git"), { ...options, at: 2 }),
        () => verify(url, { ...options, quick: true }),
      ]) {
        const error = await use().then(
          () => undefined,
          (thrown) => thrown,
        );
        if (error) refusals++;
        if (error) expect([field, error.message, error.code]).not.toContain("internal");
      }
    }
    expect(refusals).toBeLessThan(120);
  });
});
