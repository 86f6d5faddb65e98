/** The `restoreAll` operation: restores every archive under a prefix of the store. */
import { resolve } from "node:path";
import { hasCode, toPackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { pathOfKey } from "../../store/long-names.ts";
import { metadataKeyOf, parentOfMetadata } from "../log/location.ts";
import { loadState } from "../log/manifest.ts";
import { readStatus } from "../log/status-file.ts";
import { findMetadata } from "../metadata/find.ts";
import { withOpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { LeftOut, RestoreAllResult, RestoreResult } from "../open/results.ts";
import { fleetAt, type Member } from "./fleet-at.ts";
import { holdsRestore, resumeRestore } from "./resume.ts";
import { restoreToDisk } from "./to-disk.ts";

interface RestoreAllOptions extends RestoreOptions {
  jobs?: number;
  /** Whether to write each repository's issues and releases beside it, as `<name>@metadata.git`. Default: true. */
  metadata?: boolean;
}

type Named = Pick<Member, "key" | "name">;

/** What became of one archive. */
type Outcome =
  | { restored: RestoreResult }
  | { skipped: string }
  | { leftOut: LeftOut }
  | { failed: RestoreAllResult["failed"][number] };

/** Restores every archive under a prefix of the store to `<destination>/<its name>`. A second run resumes the first. */
export async function restoreAll(
  under: string | undefined,
  destination: string,
  options: RestoreAllOptions,
): Promise<RestoreAllResult> {
  const { report, jobs = 4, metadata = true } = options;
  const { members, strayMetadata, leftOut, failed } = await fleetAt(under ?? "", options);
  let done = 0;
  const ofCode = await mapParallel(members, jobs, async (member) => {
    const outcome = await restoreOne(member, destination, options).catch(asFailure(member.key, options));
    report?.({ kind: "notice", message: `${++done}/${members.length} ${printable(member.name)}` });
    return outcome;
  });
  const result = resultOf([
    ...leftOut.map((each) => ({ leftOut: each })),
    ...failed.map((each) => ({ failed: each })),
    ...ofCode,
  ]);
  if (!metadata) return result;

  // All the code is on the disk before any time goes to the metadata.
  const wanted = [
    ...members
      .filter(({ name }) => !name.endsWith(".wiki.git"))
      .map(({ key, name, profile }) => ({ key, name: metadataKeyOf(name), repository: profile.url })),
    ...strayMetadata.map((key) => ({ key: parentOfMetadata(key)!, name: key, repository: key })),
  ];
  const ofMetadata = await mapParallel(wanted, jobs, (parent) =>
    restoreMetadata(parent, destination, options).catch(asFailure(metadataKeyOf(parent.key), options)),
  );
  const found = ofMetadata.filter((outcome) => outcome !== undefined);
  return found.length > 0 ? { ...result, metadata: resultOf(found) } : result;
}

async function restoreOne(
  { key, name }: Named,
  destination: string,
  options: RestoreOptions,
): Promise<Outcome> {
  const path = resolve(destination, pathOfKey(options.bundle ? name.replace(/\.git$/, ".bundle") : name));
  const archiveOptions: RestoreOptions = {
    ...options,
    report: (event) =>
      event.kind === "warning" &&
      options.report?.({ ...event, message: `${printable(key)}: ${event.message}` }),
  };
  const write = holdsRestore(path, options.bundle) ? resumeRestore : restoreToDisk;
  const restored = await withOpenArchive({ key }, archiveOptions, (archive) =>
    write(archive, path, archiveOptions),
  );
  return restored ? { restored } : { skipped: path };
}

/** Restores the metadata of the archive at `key`, if it has any. One with no snapshot for the time is left out. */
async function restoreMetadata(
  { key: parent, name, repository }: Named & { repository: string },
  destination: string,
  options: RestoreOptions,
): Promise<Outcome | undefined> {
  const key = await findMetadata(options.store, parent, options.report);
  if (!key) return undefined;
  options.report?.({ kind: "notice", message: printable(name) });
  return restoreOne({ key, name }, destination, options).catch(async (error: unknown) => {
    if (!hasCode(error, "not-found")) throw error;
    const { store } = options;
    const isLogLost =
      (await readStatus(store, { key }))?.summary && (await loadState(store.at(key))).state.entry === 0;
    if (isLogLost) throw error;
    return { leftOut: { repository, location: store.at(key).location, reason: error.problem } };
  });
}

/** Returns a handler that makes an outcome of any error but an interruption. */
function asFailure(key: string, { store, signal }: RestoreOptions): (error: unknown) => Outcome {
  return (error) => {
    if (signal?.aborted) throw error;
    const { code, message } = toPackvaultError(error);
    return { failed: { location: store.at(key).location, error: { code, message } } };
  };
}

function resultOf(outcomes: readonly Outcome[]): RestoreAllResult {
  const leftOut = outcomes.flatMap((each) => ("leftOut" in each ? [each.leftOut] : []));
  return {
    restored: outcomes.flatMap((each) => ("restored" in each ? [each.restored] : [])),
    skipped: outcomes.flatMap((each) => ("skipped" in each ? [each.skipped] : [])),
    failed: outcomes.flatMap((each) => ("failed" in each ? [each.failed] : [])),
    ...(leftOut.length > 0 && { leftOut }),
  };
}
