/** Brings a snapshot's LFS objects to the remote. Only those that it lacks are read from the store. */
import { join } from "node:path";
import { hasCode, type PackvaultError } from "../../../base/errors.ts";
import { count, formatBytes } from "../../../base/text.ts";
import type { LfsPointer } from "../../../git/lfs-pointer.ts";
import { headTarget } from "../../../git/refs.ts";
import { type Lfs, type LfsFailures, openLfs } from "../../../remote/lfs.ts";
import { lfsKey } from "../../log/keys.ts";
import type { Gap } from "../../open/results.ts";
import { gapOf, type RestoredLfs, restoreLfs, withoutLfs } from "../lfs.ts";
import type { PushContext } from "./plan.ts";

export interface PushedLfs extends RestoredLfs {
  /** An upload found no repository. It may work once a push has created that. */
  isTooEarly?: boolean;
}

/** Returns the objects that the remote holds afterwards, or in a dry run would, and a gap for each of the others. */
export async function pushLfs(context: PushContext, pointers: readonly LfsPointer[]): Promise<PushedLfs> {
  const { archive, destination, selection, options } = context;
  if (pointers.length === 0 || options.lfs === false) return withoutLfs(pointers);
  const head = headTarget(selection.snapshot.view.head);
  // A server may authorise an upload by the branch that it is for.
  const ref = head && selection.refs.has(head) ? head : [...selection.refs.keys()][0];
  const client = await openLfs(destination.repository, { ...destination.options, ref });
  try {
    const lacked = options.dryRun && options.isAbsent ? undefined : await client.lacking(pointers);
    const wanted = pointers.filter(({ oid }) => lacked?.has(oid) ?? true);
    const sent = options.dryRun ? foresee(context, wanted) : await upload(context, client, wanted);
    if (sent.copied > 0) {
      const bytes = sent.objects.reduce((sum, { size }) => sum + size, 0);
      const verb = options.dryRun ? "Would upload" : "Uploaded";
      const message = `${verb} ${count(sent.copied, "LFS object")} (${formatBytes(bytes)})`;
      archive.report({ kind: "notice", message });
    }
    return {
      ...sent,
      objects: [...pointers.filter(({ oid }) => lacked && !lacked.has(oid)), ...sent.objects],
    };
  } finally {
    await client.close();
  }
}

/** Says what an upload would do, by the log's records alone. */
function foresee({ archive }: PushContext, pointers: readonly LfsPointer[]): PushedLfs {
  const inState = (...states: (string | undefined)[]): LfsPointer[] =>
    pointers.filter(({ oid }) => states.includes(archive.state.lfs.get(oid)?.state));
  const objects = inState("stored");
  const gaps = inState("missing", undefined).map((pointer) =>
    gapOf(pointer, archive.state.lfs.get(pointer.oid)),
  );
  return { objects, copied: objects.length, gaps: [...gaps, ...withoutLfs(inState("skipped")).gaps] };
}

function upload(
  { archive, destination }: PushContext,
  client: Lfs,
  pointers: readonly LfsPointer[],
): Promise<PushedLfs> {
  return archive.scratch.withDir(async (dir) => {
    const { objects, gaps } = await restoreLfs(archive, pointers, dir, dir);
    let failures: LfsFailures = new Map();
    if (objects.length > 0) {
      await destination.beforeWrite();
      failures = await client.upload(
        objects.map((object) => ({ ...object, path: join(dir, lfsKey(object.oid)) })),
      );
    }
    const failed = objects.filter(({ oid }) => failures.has(oid));
    return {
      objects: objects.filter(({ oid }) => !failures.has(oid)),
      copied: objects.length - failed.length,
      gaps: [...failed.map((object) => gapOfFailure(object, failures.get(object.oid)!)), ...gaps],
      isTooEarly: [...failures.values()].some((error) => hasCode(error, "not-found")),
    };
  });
}

function gapOfFailure({ oid, size }: LfsPointer, error: PackvaultError): Gap {
  const { code, problem, message, retryable } = error;
  const cause =
    code === "not-found"
      ? `${problem}. Check that LFS is turned on for the repository.`
      : error.httpStatus === 403 && code === "auth"
        ? `${problem}. Check that the token may write, and that LFS is turned on and within its quota.`
        : message;
  return { kind: "lfs", oid, size, reason: `its upload failed: ${cause}`, ...(retryable && { retryable }) };
}
