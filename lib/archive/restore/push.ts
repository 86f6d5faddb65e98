/** The `restoreToRemote` operation: restores a snapshot to the scratch disk, and pushes it to a new remote. */
import { join } from "node:path";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { compareRefNames, type RefName } from "../../git/ref-name.ts";
import { headTarget } from "../../git/refs.ts";
import { openLfs } from "../../remote/lfs.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { lfsKey } from "../log/keys.ts";
import type { ArchiveName } from "../log/location.ts";
import { tipsOf } from "../log/state.ts";
import { type OpenArchive, withOpenArchive } from "../open/open-archive.ts";
import { remoteOptions } from "../open/remote.ts";
import type { OpenSnapshot } from "../snapshots/open-snapshot.ts";
import { assertRemoteExists, gitPush, refsOnRemote } from "./git-push.ts";
import type { PushOptions, PushResult } from "./push-types.ts";
import { writeRepository } from "./repository.ts";
import { adviceForEmpty, restoreResult, withSnapshot } from "./snapshot.ts";

/** The refs that forges create themselves. A forge refuses a push that includes one. */
const forgeOwned =
  /^refs\/(pull|pull-requests|merge-requests|pipelines|environments|keep-around|changes|cache-automerge|for)\//;

/** Pushes a snapshot and its LFS objects to a new remote with the installed git, and checks that they arrived. */
export function restoreToRemote(
  name: ArchiveName,
  url: string | Repository,
  options: PushOptions,
): Promise<PushResult> {
  return withOpenArchive(name, options, (archive) => {
    const remote = typeof url === "string" ? parseRepository(url) : url;
    return withSnapshot(archive, options.at, async (whole) => {
      const skippedRefs = [...whole.view.refs.keys()]
        .filter((ref) => forgeOwned.test(ref))
        .sort(compareRefNames);
      const refs = new Map([...whole.view.refs].filter(([ref]) => !forgeOwned.test(ref)));
      if (refs.size === 0) await assertNeverHadRefs(archive, whole);
      const snapshot = { ...whole, view: { ...whole.view, refs } };
      const workDir = await archive.scratch.dir();
      const gitDir = join(workDir, "restored.git");
      const written = await writeRepository(archive, snapshot, gitDir, workDir, options.lfs ?? true);

      const pushLfs = (): Promise<void> => uploadLfs(archive, remote, written.lfs.objects, gitDir, options);
      // GitLab wants LFS objects before their commits, so they go first. Some forges create the repository only on
      // the first push, and then they are sent again afterwards.
      const isLfsLate = await pushLfs().then(
        () => false,
        (error: unknown) => hasCode(error, "not-found") || Promise.reject(error),
      );
      const { head } = snapshot.view;
      // Push HEAD's branch first, since a forge makes the first branch that it receives the default.
      if (head && "target" in head && refs.has(head.target)) await gitPush(gitDir, remote, "HEAD", options);
      if (head && "id" in head) archive.warn(`HEAD is detached at ${head.id}, which a push cannot carry`);
      if (refs.size > 0) await gitPush(gitDir, remote, "refs/*:refs/*", options);
      if (isLfsLate) await pushLfs();
      await assertArrived([...refs.keys()], gitDir, remote, options);
      return { ...restoreResult(archive, snapshot, remote.url, written), skippedRefs, updates: [], extraRefs: [] };
    });
  });
}

/** For a snapshot with no refs to push: throws, unless the source has always been empty. */
async function assertNeverHadRefs(archive: OpenArchive, snapshot: OpenSnapshot): Promise<void> {
  const advice = await adviceForEmpty(archive, snapshot, (ref) => !forgeOwned.test(ref));
  if (!advice && tipsOf(snapshot.view).length === 0) return;
  throw new PackvaultError("not-found", `snapshot ${snapshot.number} has no refs to push`, {
    remedy: advice ?? "It has only a detached HEAD or refs that forges own: restore it to a directory.",
  });
}

/**
 * Throws unless the remote holds all of `refs`. Git's exit status does not prove that: it is 0 even for a ref that
 * git skipped, or that the remote accepted and then dropped.
 */
async function assertArrived(
  refs: RefName[],
  gitDir: string,
  remote: Repository,
  options: PushOptions,
): Promise<void> {
  if (refs.length === 0) return assertRemoteExists(gitDir, remote, options);
  const arrived = await refsOnRemote(gitDir, remote, options);
  const absent = refs.filter((ref) => !arrived.has(ref)).sort(compareRefNames);
  if (absent.length === 0) return;
  const names =
    absent
      .slice(0, 5)
      .map((ref) => printable(ref))
      .join(", ") + (absent.length > 5 ? " and more" : "");
  throw new PackvaultError(
    "server",
    `after the push, ${printable(remote.url)} lacks ${absent.length} of ${count(refs.length, "ref")}: ${names}`,
    {
      remedy:
        "Git passes over refs/stash; for others, check the remote's hooks. A restore to a directory holds every ref.",
    },
  );
}

async function uploadLfs(
  archive: OpenArchive,
  remote: Repository,
  objects: LfsPointer[],
  gitDir: string,
  options: PushOptions,
): Promise<void> {
  if (objects.length === 0) return;
  const ref = headTarget(archive.state.head);
  const client = await openLfs(remote, { ...remoteOptions(archive, { ...options, allowSpawn: true }), ref });
  try {
    await client.upload(objects.map((pointer) => ({ ...pointer, path: join(gitDir, lfsKey(pointer.oid)) })));
  } finally {
    await client.close();
  }
}
