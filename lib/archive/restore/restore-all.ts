/** The `restoreAll` operation: restores every archive under a prefix of the store. */
import { resolve } from "node:path";
import { toPackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { pathOfKey } from "../../store/long-names.ts";
import { withOpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { RestoreAllResult } from "../open/results.ts";
import { fleetAt } from "./fleet-at.ts";
import { holdsRestore, resumeRestore } from "./resume.ts";
import { restoreToDisk } from "./to-disk.ts";

/** Restores every archive under a prefix of the store to `<destination>/<its name>`. A second run resumes the first. */
export async function restoreAll(
  under: string | undefined,
  destination: string,
  options: RestoreOptions & { jobs?: number },
): Promise<RestoreAllResult> {
  const { store, report, signal, jobs = 4 } = options;
  const { members, leftOut, failed } = await fleetAt(under ?? "", options);
  const result: RestoreAllResult = {
    restored: [],
    skipped: [],
    failed,
    ...(leftOut.length > 0 && { leftOut }),
  };
  let done = 0;
  await mapParallel(members, jobs, async ({ key, name }) => {
    const path = resolve(destination, pathOfKey(options.bundle ? name.replace(/\.git$/, ".bundle") : name));
    const archiveOptions: RestoreOptions = {
      ...options,
      report: (event) =>
        event.kind === "warning" && report?.({ ...event, message: `${printable(key)}: ${event.message}` }),
    };
    try {
      const write = holdsRestore(path, options.bundle) ? resumeRestore : restoreToDisk;
      const restored = await withOpenArchive({ key }, archiveOptions, (archive) =>
        write(archive, path, archiveOptions),
      );
      if (restored) result.restored.push(restored);
      else result.skipped.push(path);
    } catch (error) {
      const { code, message } = toPackvaultError(error);
      if (signal?.aborted) throw error;
      result.failed.push({ location: store.at(key).location, error: { code, message } });
    }
    report?.({ kind: "notice", message: `${++done}/${members.length} ${printable(name)}` });
  });
  return result;
}
