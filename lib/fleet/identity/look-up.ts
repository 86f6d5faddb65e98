/** Asks a forge for a repository's present profile, by its name or by its id. */
import type { Profile } from "../../archive/log/format.ts";
import { type IdentifiedProfile, isSameName, repositoryId } from "../../archive/log/profile.ts";
import { hasCode, messageOf, PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import type { Settings } from "../config/settings.ts";
import { originOf } from "../config/source-spec.ts";
import type { Target } from "../credentials/target.ts";
import { TargetApi } from "../discovery/ask-forge.ts";
import { isWikiUrl, profileOf, wikiUrl } from "../forges/forge.ts";

/** `absent` means that the forge answered 404, and `unknown` that it gave no answer. */
export type Answer = IdentifiedProfile | "absent" | "unknown";

/** A backup does not wait longer than this for the API. */
const allowedMs = 5 * secondMs;

/**
 * Returns the profile of the repository with the id in `known`, or else of the one that answers at the target's URL.
 * Without `known.forge` or a forge in the settings, the server is asked only if `mayBeForge`. It never throws.
 */
export async function lookUp(
  target: Target,
  settings: Settings,
  known: Pick<Profile, "forge" | "id">,
  mayBeForge = true,
): Promise<Answer> {
  const api = new TargetApi(target, settings, "lookup", known.forge);
  if (!api.exists || !(api.isKnown || mayBeForge)) return "unknown";
  const id = known.id && repositoryId(known.id);
  try {
    return await api.ask(async ({ lookup }, client, repository) => {
      const path = id ? lookup!.byId(encodeURIComponent(id)) : lookup!.byName(client, repository);
      const found = lookup!.describe((await client.request(client.base + path)).body);
      const profile = profileOf(found, nameOn(target.repository, found.url));
      if (profile) return profile;
      throw new PackvaultError("protocol", "the answer names no repository");
    }, AbortSignal.timeout(allowedMs));
  } catch (error) {
    target.options.report?.({ kind: "detail", message: `The forge gives no profile: ${messageOf(error)}` });
    return hasCode(error, "not-found") ? "absent" : "unknown";
  }
}

/**
 * Returns the URL that the forge gives for `asked`. A forge behind a proxy may give itself another origin, to which no
 * token may go, so only the path is taken.
 */
export function nameOn(asked: Repository, cloneUrl = asked.url): string {
  const { segments } = parseRepository(cloneUrl);
  const given = [originOf(asked), ...segments.map(encodeURIComponent)].join("/");
  const url = isWikiUrl(asked.url) && !isWikiUrl(given) ? wikiUrl(given) : given;
  return isSameName(url, asked.url) ? asked.url : url;
}
