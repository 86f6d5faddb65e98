/** Finds what `forget` would drop, and makes sure that the repository has gone. */
import { runArchive } from "../../archive/archive.ts";
import { forget } from "../../archive/forget.ts";
import { isForgotten } from "../../archive/log/expiry.ts";
import { type ArchiveName, parentOfWiki, wikiKeyOf } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { findArchive } from "../../archive/log/names.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import type { ForgetResult } from "../../archive/open/results.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";

/** An archive, with what a dry run of `forget` found in it. */
export interface ForgetPlan {
  key: string;
  found: ForgetResult;
}

/** Returns the repository's archive and then its wiki's, if it has one. Without `force`, throws unless each has gone. */
export async function planForget(
  name: ArchiveName,
  settings: Settings,
  options: CommonOptions & Access & { force?: boolean },
): Promise<ForgetPlan[]> {
  const { store } = options;
  const own = await findArchive(store, name);
  const hasWiki = !parentOfWiki(own) && (await loadState(store.at(wikiKeyOf(own)))).state.entry > 0;
  const plans: ForgetPlan[] = [];
  for (const key of hasWiki ? [own, wikiKeyOf(own)] : [own]) {
    plans.push({ key, found: await forget({ key }, { ...options, dryRun: true }) });
    if (!options.force) await assertGone(key, settings, options);
  }
  return plans;
}

/** A repository has gone if the log says so, or if its server says that it has none of that name. */
async function assertGone(key: string, settings: Settings, options: CommonOptions & Access): Promise<void> {
  const { state } = await loadState(options.store.at(key));
  if (state.profile?.gone || isForgotten(state)) return;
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
  throw new PackvaultError("usage", problem, { remedy: "To drop its backup all the same, add --force." });
}
