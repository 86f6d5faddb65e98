import { resolve } from "node:path";
import { type Handle, withHandle } from "./handle.ts";
import type { ArchiveName } from "./location.ts";
import type { RestoreOptions } from "./options.ts";
import { writeBundle } from "./restore/bundle.ts";
import { adviceForEmpty } from "./restore/empty.ts";
import { writeRepository, type Written } from "./restore/repository.ts";
import { assertVacant, staged } from "./restore/staging.ts";
import type { RestoreResult } from "./results.ts";
import { type Opened, openSnapshot } from "./snapshots.ts";
import { tipsOf } from "./state.ts";

/** Writes a snapshot as a bare repository or a bundle. Nothing appears at `destination` unless it is whole. */
export function restore(
  name: ArchiveName,
  destination: string,
  options: RestoreOptions,
): Promise<RestoreResult> {
  const target = resolve(destination);
  const shape = options.bundle ? "file" : "directory";
  return withHandle(name, options, async (handle) => {
    await assertVacant(target, shape);
    return withSnapshot(handle, options.at, async (snapshot) => {
      if (!options.bundle) await warnIfEmptied(handle, snapshot);
      const written = await staged(target, shape, (path, workDir) =>
        options.bundle
          ? writeBundle(handle, snapshot, path, workDir)
          : writeRepository(handle, snapshot, path, workDir, options.lfs ?? true),
      );
      return restoreResult(handle, snapshot, target, written);
    });
  });
}

/** Opens a snapshot for `work`, and again if its packs were replaced and swept meanwhile. */
export async function withSnapshot<T>(
  handle: Handle,
  at: RestoreOptions["at"],
  work: (snapshot: Opened) => Promise<T>,
): Promise<T> {
  await handle.loadExisting({ isRestore: true });
  const { snapshot, lost } = handle.state;
  if (at === undefined && snapshot && lost.snapshots.some((number) => number > snapshot.number))
    handle.warn(`What came after snapshot ${snapshot.number} was lost to damage`);
  return handle.retrying(async () => work(await openSnapshot(handle, at)));
}

/** An empty repository is a true copy of such a snapshot, but seldom what was wanted. */
export async function warnIfEmptied(handle: Handle, snapshot: Opened): Promise<void> {
  const advice = tipsOf(snapshot.view).length === 0 && (await adviceForEmpty(handle, snapshot));
  if (advice) handle.warn(`Snapshot ${snapshot.number} has no refs. ${advice}`);
}

export function restoreResult(
  handle: Handle,
  { number, time, view }: Opened,
  destination: string,
  written: Written,
): RestoreResult {
  const commits = written.shallow.filter((id) => handle.state.shallowSource.includes(id));
  return {
    ...handle.located,
    snapshot: number,
    time,
    destination,
    head: view.head,
    refs: view.refs.size,
    bytes: written.bytes,
    lfsObjects: written.lfs.objects.length,
    gaps: [
      ...written.lfs.gaps,
      ...(commits.length > 0 ? [{ kind: "shallow-source" as const, commits }] : []),
    ],
  };
}
