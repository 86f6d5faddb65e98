/** Sends LFS objects to the copy, and makes their records. A stored one stays, whatever becomes of the original's. */
import { isDeepStrictEqual } from "node:util";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { recordPointers } from "../lfs/records.ts";
import type { Change, LfsRecord } from "../log/format.ts";
import { lfsKey } from "../log/keys.ts";
import type { State } from "../log/state.ts";
import { type CopyContext, onCopy } from "./context.ts";
import type { OriginalFile } from "./file-sender.ts";

type Archives = Pick<CopyContext, "original" | "copy">;
type Records = [oid: string, record: LfsRecord][];

/** How many objects that were missing one log entry records. */
const batchSize = 100;

/** Sends the objects of pointers that are new to the copy. Returns their records, for the entry that adds the packs. */
export async function sendLfsOf(
  context: CopyContext,
  pointers: readonly LfsPointer[],
): Promise<Change["lfs"]> {
  const { original, copy, sender } = context;
  const unknown = Object.entries(recordPointers(copy, pointers) ?? {}) as Records;
  const files = filesOf(context, unknown);
  await sender.send(await sender.unsent(files));
  await sender.assertArrived(files);
  if (unknown.length === 0) return undefined;
  return Object.fromEntries(
    unknown.map(([oid, record]) => [oid, recordInCopy(record, original.state.lfs.get(oid), copy.now())]),
  );
}

/** Sends the objects that the copy records as absent and the original has by now, and commits their records. */
export async function catchUpLfs(context: CopyContext): Promise<void> {
  const { original, copy, sender } = context;
  const outdated = absentFromCopy(context).flatMap(([oid, record]): Records => {
    const next = recordInCopy(record, original.state.lfs.get(oid), copy.now());
    return isDeepStrictEqual(next, record) ? [] : [[oid, next]];
  });
  while (outdated.length > 0) {
    const batch = outdated.splice(0, batchSize);
    // A file that is there already may be the damaged one that made a repair record the object as missing.
    const files = await sender.unsent(filesOf(context, batch), { readsBack: true });
    await sender.send(files);
    await sender.assertArrived(files);
    await onCopy(copy, copy.commit(copy.state, { kind: "lfs", lfs: Object.fromEntries(batch) }));
  }
}

/** Counts the objects that the original has, and that the copy needs and does not record as stored. */
export function countAwaitedLfs(context: Archives): number {
  return filesOf(context, absentFromCopy(context)).length;
}

/** Returns the files of the objects that both archives record as stored. */
export function storedInBoth(context: Archives): OriginalFile[] {
  return filesOf(
    context,
    [...context.copy.state.lfs].filter(([, { state }]) => state === "stored"),
  );
}

/** Returns an archive's objects that a prune has not retired. */
export function pointersOf({ lfs }: State): LfsPointer[] {
  return [...lfs].flatMap(([oid, record]) => ("at" in record ? [] : { oid, size: record.size }));
}

/** Takes in the objects of pointers that an earlier release overlooked, and the original has found since it was copied. */
export async function addOverlookedLfs(context: CopyContext): Promise<void> {
  const { original, copy } = context;
  const lfs = await sendLfsOf(
    context,
    pointersOf(original.state).filter(({ oid }) => !copy.state.lfs.has(oid)),
  );
  if (lfs) await onCopy(copy, copy.commit(copy.state, { kind: "lfs", lfs }));
}

function absentFromCopy({ copy }: Archives): Records {
  return [...copy.state.lfs].filter(([, { state }]) => state === "missing" || state === "skipped");
}

/** Returns the record of an absent object once the original's file, if it has one, has been sent. */
function recordInCopy(absent: LfsRecord, inOriginal: LfsRecord | undefined, now: Date): LfsRecord {
  // A sweep of the copy may still delete the key.
  const isTooEarly = "notBefore" in absent && now < new Date(absent.notBefore!);
  if (isTooEarly || !inOriginal || "at" in inOriginal) return absent;
  if (inOriginal.state !== "missing") return inOriginal;
  const { notBefore, ...record } = inOriginal;
  return absent.state === "missing" && absent.acknowledged ? absent : record;
}

/** Returns the files of those objects that the original has stored. */
function filesOf({ original }: Archives, records: Records): OriginalFile[] {
  return records.flatMap(([oid]) => {
    const record = original.state.lfs.get(oid);
    return record?.state === "stored"
      ? { key: lfsKey(oid), from: lfsKey(oid), bytes: record.size, sha256: oid }
      : [];
  });
}
