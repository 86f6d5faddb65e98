/** Lets a command on one repository also cover its metadata archive. A failure there does not hide the first result. */
import type { ArchiveName } from "../archive/log/location.ts";
import { findArchive } from "../archive/log/names.ts";
import { readStatus } from "../archive/log/status-file.ts";
import { findMetadata } from "../archive/metadata/find.ts";
import type { CommonOptions } from "../archive/open/options.ts";
import { hasCode } from "../base/errors.ts";
import { failureOf } from "../fleet/messages/results.ts";
import type { EachArchiveResult } from "../fleet/upkeep/each-archive.ts";
import type { CommandOutcome } from "./command.ts";
import { describeFailedArchives, describeStop } from "./describe.ts";

type Located = { repository: string; location: string };
type Failed = EachArchiveResult<unknown>["failed"][number];

/** Runs `operation` on the metadata archive of the repository that `name` stands for. Returns undefined if it has none. */
export async function onMetadataOf<R>(
  name: ArchiveName,
  { repository }: Pick<Located, "repository">,
  { store, report, signal }: CommonOptions,
  operation: (name: { key: string }, located: Located) => Promise<R>,
): Promise<{ done: R } | { failed: Failed } | undefined> {
  const key = await findMetadata(store, await findArchive(store, name), report);
  if (!key) return undefined;
  const located = { repository, location: store.at(key).location };
  try {
    return { done: await operation({ key }, located) };
  } catch (error) {
    signal?.throwIfAborted();
    // A first run may have stored a file, and no log entry yet.
    if (hasCode(error, "not-found") && !(await readStatus(store, { key }))?.summary) return undefined;
    return { failed: { ...located, error: failureOf(error) } };
  }
}

/**
 * Runs a command on an archive, and then on its metadata archive, whose result becomes the field `metadata`. Failures
 * and time limits of both count. `verb` says what could not be done, such as "verified".
 */
export async function withMetadataBeside(
  name: ArchiveName,
  options: CommonOptions,
  verb: string,
  run: (name: ArchiveName) => Promise<CommandOutcome & { result: Located }>,
): Promise<CommandOutcome> {
  const own = await run(name);
  const found = await onMetadataOf(
    name,
    own.result,
    options,
    async (key, located): Promise<CommandOutcome> => {
      if (!own.partial && Date.now() < (options.deadlineMs ?? Infinity)) return run(key);
      const result = { ...located, status: "partial" };
      return { result, describe: (paint) => (own.partial ? [] : [describeStop(paint)]), partial: true };
    },
  );
  if (!found) return own;
  const other: CommandOutcome =
    "done" in found
      ? found.done
      : {
          result: { ...found.failed, status: "failed" },
          describe: (paint) => describeFailedArchives([found.failed], paint),
          failure: `the metadata archive could not be ${verb}`,
        };
  return {
    result: { ...own.result, metadata: other.result },
    describe: (...args) => [...own.describe(...args), ...other.describe(...args)],
    failure: [own.failure, other.failure].filter(Boolean).join("\n") || undefined,
    partial: own.partial || other.partial,
  };
}
