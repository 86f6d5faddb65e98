/** Asks a forge for its own record of a repository's pushes. */
import { minuteMs } from "../../base/quantities.ts";
import type { Push } from "../../git/push.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import { isWikiUrl } from "../forges/forge.ts";
import { TargetApi } from "./ask-forge.ts";

/** How far before `since` the history is read. The forge's clock may differ, and counts in whole seconds. */
const overlapMs = minuteMs;

/**
 * Returns the function that reads the target's push history, or undefined if it has none. That function returns the
 * pushes from a little before `since`, oldest first, out of the newest 1,000 items. It neither retries nor waits for a
 * rate limit, and throws if the forge gives no history.
 */
export function pushHistoryOf(
  target: Target,
  settings: Settings,
): ((since: Date, signal?: AbortSignal) => Promise<Push[]>) | undefined {
  const api = new TargetApi(target, settings, "pushHistory");
  if (!api.exists || isWikiUrl(target.repository.url)) return undefined;
  return (since, signal) =>
    api.ask(
      (forge, client, repository) => forge.pushHistory!(client, repository, since.getTime() - overlapMs),
      signal,
    );
}
