import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { Repository } from "../../remote/repository.ts";
import type { Handle } from "../handle.ts";
import type { SourceOptions } from "../options.ts";
import type { StatusFile } from "../status.ts";

/** Downloads the LFS objects that the archive has pointers to, and lacks. */
export async function updateLfs(
  handle: Handle,
  repository: Repository,
  options: SourceOptions,
  _status: StatusFile,
  onStored: (pointer: LfsPointer) => void,
): Promise<void> {
  const wanted = [...handle.state.lfs].filter(([, { state }]) => state === "missing" || state === "skipped");
  if (wanted.length === 0) return;
  // Objects that failed before go last, so that they cannot use up the time of every run.
  wanted.sort(([, a], [, b]) => Number("reason" in a) - Number("reason" in b));
  const pointers = wanted.map(([oid, { size }]): LfsPointer => ({ oid, size }));
  const { fetchLfs } = await import("./lfs.ts");
  await fetchLfs(handle, repository, options, pointers, onStored);
}
