/** Finds what `forget` would drop, and makes sure that the repository has gone. */
import { runArchive } from "../../archive/archive.ts";
import { forget } from "../../archive/forget.ts";
import { isForgotten } from "../../archive/log/expiry.ts";
import { type ArchiveName, parentOfMetadata, parentOfWiki, wikiKeyOf } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { findArchive } from "../../archive/log/names.ts";
import { findMetadata } from "../../archive/metadata/find.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import type { ForgetResult } from "../../archive/open/results.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";

/** An archive, with what a dry run of `forget` found in it. */
export interface ForgetPlan {
  key: string;
  /** Whether it is the archive that was named, or which of those that belong to it. */
  part: "own" | "wiki" | "metadata";
  found: ForgetResult;
}

/** Returns the repository's archive, and then any of its wiki and its metadata. Without `force`, throws unless each has gone. */
export async function planForget(
  name: ArchiveName,
  settings: Settings,
  options: CommonOptions & Access & { force?: boolean },
): Promise<ForgetPlan[]> {
  const { store } = options;
  const own = await findArchive(store, name);
  const keys = {
    own,
    wiki: parentOfWiki(own) || parentOfMetadata(own) ? undefined : wikiKeyOf(own),
    metadata: await findMetadata(store, own),
  };
  const plans: ForgetPlan[] = [];
  for (const part of ["own", "wiki", "metadata"] as const) {
    const key = keys[part];
    if (!key || (part !== "own" && (await loadState(store.at(key))).state.entry === 0)) continue;
    plans.push({ key, part, found: await forget({ key }, { ...options, dryRun: true }) });
    // Metadata has gone when its repository has.
    if (!options.force && part !== "metadata")
      await assertGone(parentOfMetadata(key) ?? key, settings, options);
  }
  return plans;
}

/** A repository has gone if the log says so, or if its server says that it has none of that name. */
async function assertGone(key: string, settings: Settings, options: CommonOptions & Access): Promise<void> {
  const { state } = await loadState(options.store.at(key));
  if (state.profile?.gone || isForgotten(state)) return;
  const remedy = "To drop its backup all the same, add --force.";
  if (state.entry === 0)
    throw new PackvaultError(
      "usage",
      "it is unknown whether the repository has gone, since it has no archive",
      { remedy },
    );
  const target = resolveTarget(settings, state.repository, { ...options, report: undefined });
  const failure = await runArchive(target.repository, {
    ...target.options,
    store: options.store,
    key,
    dryRun: true,
  }).then(() => undefined, toPackvaultError);
  options.signal?.throwIfAborted();
  if (hasCode(failure, "not-found")) return;
  const repository = printable(state.repository);
  const problem = failure
    ? `it is unknown whether ${repository} has gone: ${(failure as PackvaultError).problem}`
    : `${repository} still exists`;
  throw new PackvaultError("usage", problem, { remedy });
}
