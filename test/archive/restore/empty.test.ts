import { chmodSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { prune } from "../../../lib/archive/prune.ts";
import { restoreToRemote } from "../../../lib/archive/restore/push.ts";
import { restoreAll } from "../../../lib/archive/restore/restore-all.ts";
import { fsck, refsOf, TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";

/** Snapshots 1 and 2 have refs. Then the repository is deleted and made again, which is snapshot 3. */
async function madeAgain() {
  const setup = await ArchiveSetup.start();
  await setup.advance();
  const { shown } = await setup.advance({ ref: "refs/tags/v1" });
  setup.server.serve(new TestRepository().dir);
  await setup.archive();
  return { setup, shown };
}

function receiver(setup) {
  const target = new TestRepository();
  const url = setup.server.serve(target.dir, "new/demo.git");
  return {
    target,
    push: (options = {}) => restoreToRemote(setup.url, url, { ...setup.options, ...options }),
  };
}

const advice = /snapshot 3 has no refs.*last that had any is snapshot 2 .*--at 2/i;

test("a push of an emptied repository is refused, and names the snapshot that brings it back", async () => {
  const { setup, shown } = await madeAgain();
  const { target, push } = receiver(setup);
  for (const at of [undefined, 3])
    await expect(push({ at })).rejects.toMatchObject({
      code: "not-found",
      message: expect.stringMatching(advice),
    });
  await push({ at: 2 });
  fsck(target.dir);
  expect(refsOf(target.dir)).toEqual(shown);
});

test("refs that forges own do not count, in this snapshot or in the one that is named", async () => {
  const setup = await ArchiveSetup.start();
  await setup.advance();
  setup.source.git("update-ref", "-d", "refs/heads/main");
  await setup.advance({ ref: "refs/pull/1/head" });
  await setup.advance({ ref: "refs/pull/1/head" });
  await expect(receiver(setup).push()).rejects.toThrow(/snapshot 3 has no refs to push.*--at 1/);
});

test("a snapshot that has expired is not named", async () => {
  const { setup } = await madeAgain();
  await prune(setup.url, { ...setup.options, keepLast: 1 });
  await expect(receiver(setup).push()).rejects.toThrow(/has no refs to push.*No other snapshot/);
});

test("a snapshot from before the first push names a later one", async () => {
  const setup = await ArchiveSetup.start();
  await setup.archive();
  await setup.advance();
  await expect(receiver(setup).push({ at: 1 })).rejects.toThrow(/snapshot 1 has no refs.*--at 2/);
});

test("a directory gets the empty snapshot with a warning, on every run of --all too", async () => {
  const { setup } = await madeAgain();
  const [warnings, root] = [[], tempDir()];
  const options = {
    ...setup.options,
    report: ({ kind, message }) => kind === "warning" && warnings.push(message),
  };
  expect((await setup.restore(options)).shown.refs).toEqual([]);
  await restoreAll(undefined, root, options);
  await restoreAll(undefined, root, options);
  expect(warnings).toEqual(Array(3).fill(expect.stringMatching(advice)));
  await expect(setup.restore({ bundle: true })).rejects.toThrow(advice);
});

test("a repository that was always empty goes to a remote only if that exists", async () => {
  const setup = await ArchiveSetup.start();
  await setup.archive();
  const report = jest.fn();
  await setup.restore({ report });
  expect(report).not.toHaveBeenCalledWith(expect.objectContaining({ kind: "warning" }));
  expect((await receiver(setup).push()).refs).toBe(0);
  await expect(
    restoreToRemote(setup.url, `${setup.server.origin}/absent.git`, setup.options),
  ).rejects.toMatchObject({ code: "not-found", message: expect.stringContaining("absent.git") });
});

test.each([
  ["drops", "-d refs/tags/v1"],
  ["moves", "refs/tags/v1 refs/heads/main"],
])("a ref counts as refused if the remote accepts it and then %s it", async (_, update) => {
  const { setup } = await madeAgain();
  const { target, push } = receiver(setup);
  const hook = join(target.dir, "hooks/post-receive");
  mkdirSync(join(target.dir, "hooks"));
  writeFileSync(hook, `#!/bin/sh\ngrep -q refs/tags/v1 && git update-ref ${update}\n`);
  chmodSync(hook, 0o755);
  expect((await push({ at: 2 })).updates).toMatchObject([
    { status: "created" },
    { ref: "refs/tags/v1", status: "refused", reason: expect.stringContaining("accepted it, but now") },
  ]);
});

test("a ref is seen to arrive though its name is not UTF-8, or the remote hides it from clones", async () => {
  const setup = await ArchiveSetup.start();
  const id = setup.source.commit();
  writeFileSync(
    join(setup.source.dir, "packed-refs"),
    `${id} refs/heads/caf\xe9\n${id} refs/notes/x\n`,
    "latin1",
  );
  await setup.archive();
  const { target, push } = receiver(setup);
  target.git("config", "uploadpack.hideRefs", "refs/notes");
  expect((await push()).refs).toBe(3);
  expect(refsOf(target.dir)).toEqual(refsOf(setup.source.dir));
});
