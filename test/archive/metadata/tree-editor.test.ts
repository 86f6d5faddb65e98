/** Tests the tree editor against `git fast-import`, which builds trees from the same changes. */
import { TreeEditor } from "../../../lib/archive/metadata/tree-editor.ts";
import { TestRepository } from "../../support/git.ts";
import { Random } from "../../support/random.ts";

/** An editor whose objects are kept in memory. */
function editorOf(format) {
  const stored = new Map();
  const reads = [];
  const read = async (id) => (reads.push(id), stored.get(id));
  const tree = new TreeEditor(undefined, { read }, format);
  const commit = () => {
    const { id, objects } = tree.build();
    for (const [each, object] of objects) stored.set(each, object);
    tree.reset(id);
    return { id, objects };
  };
  return { tree, commit, reads, stored };
}

test.each(["sha1", "sha256"])("builds the trees that git builds, in %s", async (format) => {
  const random = new Random(17);
  const { tree, commit } = editorOf(format);
  // Git sorts the folder `1` after the file `1.json`, and before `10`.
  const [folders, names] = [
    ["1", "1-", "10", "a", "é"],
    ["1.json", "1+", "10.json", "B", "é.json"],
  ];
  const [commits, ids] = [[], []];
  for (let round = 0; round < 40; round++) {
    const files = {};
    for (let change = 0; change < 6; change++) {
      const path = [
        ...Array.from({ length: random.int(3) }, () => random.pick(folders)),
        random.pick(names),
      ].join("/");
      files[path] = random.chance(0.4) ? null : `content ${random.int(3)}`;
      await (files[path] === null ? tree.remove(path) : tree.write(path, Buffer.from(files[path])));
      expect((await tree.read(path))?.toString() ?? null).toBe(files[path]);
    }
    commits.push({ files });
    ids.push(commit().id);
  }
  const repository = new TestRepository(undefined, format);
  const expected = repository.commitAll(commits).map((id) => `${id}^{tree}`);
  expect(ids).toEqual(repository.git("rev-parse", ...expected).split("\n"));
});

test("reads only the folders on a path, and gives only the objects that the new tree needs", async () => {
  const { tree, commit, reads } = editorOf("sha1");
  for (const path of ["a/b/1", "a/c/2", "d/3"]) await tree.write(path, Buffer.from(path));
  commit();
  await tree.write("a/b/1", Buffer.from("a/b/1"));
  expect(tree.changes).toMatchObject({ added: 0, changed: 0 });
  await tree.write("a/b/1", Buffer.from("a secret, edited away before the commit"));
  await tree.write("a/b/1", Buffer.from("new"));
  expect(reads).toHaveLength(3);
  const blobs = [...commit().objects.values()].filter(({ type }) => type === "blob");
  expect(blobs.map(({ data }) => data.toString())).toEqual(["new"]);
});

test("keeps its changes when it frees memory", async () => {
  const { tree, commit, reads } = editorOf("sha1");
  const data = Buffer.from("same");
  for (let n = 0; n < 60_000; n++) await tree.write(`${n % 60}/${n}`, data);
  commit();
  await tree.write("0/new", data);
  for (let n = 0; n < 60; n++) await tree.list(`${n}`);
  expect(tree.shrink()).toBe(true);
  reads.length = 0;
  expect([await tree.has("0/new"), await tree.has("1/1")]).toEqual([true, true]);
  expect(reads).toHaveLength(1);
});

test("takes a missing folder for damage, and not for an empty one", async () => {
  const { tree, commit, stored } = editorOf("sha1");
  await tree.write("a/1", Buffer.from("1"));
  stored.delete(commit().id);
  await expect(tree.list("a")).rejects.toMatchObject({ code: "damaged" });
});
