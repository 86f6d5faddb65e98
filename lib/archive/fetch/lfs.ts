import { formatBytes, printable } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { type LfsOutcome, openLfs } from "../../remote/lfs.ts";
import type { Repository } from "../../remote/repository.ts";
import type { LfsRecord } from "../format.ts";
import type { Handle } from "../handle.ts";
import { lfsKey } from "../keys.ts";
import type { SourceOptions } from "../options.ts";
import { remoteOptions } from "./source.ts";

/** Objects in one log entry. It bounds what a killed run must download again. */
const batchSize = 500;

/** Downloads LFS objects into the store. One that cannot be had stays recorded as missing, with the reason. */
export async function fetchLfs(
  handle: Handle,
  repository: Repository,
  options: SourceOptions,
  pointers: readonly LfsPointer[],
  onStored: (pointer: LfsPointer) => void,
): Promise<void> {
  const { budget, store, report } = handle;
  const room = await budget.scratchRoom();
  const total = pointers.reduce((sum, { size }) => sum + size, 0);
  let done = 0;
  let records: Record<string, LfsRecord> = {};

  const fail = ({ oid, size }: LfsPointer, reason: string): void => {
    const known = handle.state.lfs.get(oid);
    if (known?.state !== "missing") records[oid] = { state: "missing", size, reason };
    // A reason that merely changed its words is not worth an entry on every run.
    else if (known.reason === undefined) records[oid] = { ...known, reason };
    report({ kind: "detail", message: `LFS object ${oid}: ${reason}` });
  };
  const take = async (pointer: LfsPointer, outcome: LfsOutcome): Promise<void> => {
    if ("error" in outcome) return fail(pointer, printable(outcome.error.message));
    await store.upload(lfsKey(pointer.oid), outcome.path, { bulk: true, signal: budget.signal });
    const known = handle.state.lfs.get(pointer.oid);
    if (known?.state === "missing" && known.notBefore && handle.now() < new Date(known.notBefore)) {
      return fail(pointer, `a sweep may still delete it; a run after ${known.notBefore} stores it for good`);
    }
    records[pointer.oid] = { state: "stored", size: pointer.size };
    onStored(pointer);
    report({ kind: "progress", phase: "lfs", unit: "bytes", done: (done += pointer.size), total });
  };

  const client = await openLfs(repository, remoteOptions(handle, options));
  try {
    for (let next = 0; next < pointers.length; next += batchSize, records = {}) {
      const batch = pointers.slice(next, next + batchSize);
      for (const pointer of batch.filter(({ size }) => size > room.bytes)) {
        fail(pointer, `its ${formatBytes(pointer.size)} exceed ${room.limit}. ${room.remedy}`);
      }
      try {
        const fitting = batch.filter(({ size }) => size <= room.bytes);
        await handle.scratch.borrow((dir) =>
          client.download(fitting, dir, take, { maxBytesOnDisk: room.bytes, signal: budget.signal }),
        );
      } finally {
        // Also when the deadline has come, so that the next run carries on from here.
        if (Object.keys(records).length > 0) await handle.commit({ kind: "lfs", lfs: records });
      }
    }
  } finally {
    await client.close();
  }
}
