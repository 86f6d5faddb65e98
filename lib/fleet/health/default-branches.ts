/** Finds the branches that an archive's HEAD has ever named. A rewrite of any of them raises an alert. */
import * as v from "valibot";
import { readEntries } from "../../archive/log/log.ts";
import { type ArchiveStatus, StatusFile } from "../../archive/log/status-file.ts";
import type { RefName } from "../../git/ref-name.ts";
import { type Head, headTarget } from "../../git/refs.ts";
import type { Store } from "../../store/store.ts";
import { type DefaultBranchesField, defaultBranchesSchema } from "../messages/stored.ts";

/** Returns the branches that these values of HEAD name. */
export function branchesOf(...heads: (Head | null | undefined)[]): RefName[] {
  return heads.flatMap((head) => headTarget(head) ?? []);
}

/**
 * Returns the branches that were the default at any log entry up to `upTo`. The answer is cached in `status.json`,
 * so that each log entry is read only once. `store` is at the archive's prefix.
 */
export async function defaultBranchesOf(
  store: Store,
  upTo: number,
  { saves = true } = {},
): Promise<RefName[]> {
  const file = new StatusFile(store);
  const status = await file.read();
  const cached = v.is(defaultBranchesSchema, status) ? status.defaultBranches : undefined;
  const known = cached && cached.upTo <= upTo ? cached : { upTo: 0, refs: [] };
  const refs = new Set(known.refs);
  for await (const { stored } of readEntries(store, known.upTo + 1, upTo, 1)) {
    const head = stored?.entry.head;
    for (const ref of branchesOf(head?.old, head?.new)) refs.add(ref);
  }
  const patch: Partial<ArchiveStatus> & DefaultBranchesField = { defaultBranches: { upTo, refs: [...refs] } };
  // If this write fails, the next call only has more log entries to read.
  if (saves && upTo > known.upTo) await file.update(() => patch).catch(() => undefined);
  return [...refs];
}
