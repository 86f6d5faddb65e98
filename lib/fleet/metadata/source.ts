/** Decides whether a repository's issues and releases are archived, and finds the API that has them. */
import type { Profile } from "../../archive/log/format.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { specFor } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { isCodeCommit, repositoryPathOf, type SourceSpec, specAt } from "../config/source-spec.ts";
import type { Target } from "../credentials/target.ts";
import { TargetApi } from "../discovery/ask-forge.ts";
import { type Forge, isWikiUrl, profileOf } from "../forges/forge.ts";
import type { ForgePlace, MetadataReader } from "../forges/metadata/reader.ts";
import { readerOf } from "../forges/metadata/readers.ts";
import { forgeNamed, forges } from "../forges/registry.ts";
import { nameOn } from "../identity/look-up.ts";

/** A repository whose issues and releases can be read. */
export interface MetadataSource {
  /** Its clone URL, under its present name. */
  url: string;
  /** What its archive has recorded of it. The API must show the same repository. */
  profile: Profile | undefined;
  spec: SourceSpec;
  forge: Forge;
  reader: MetadataReader;
  place: ForgePlace;
}

/** Whether the settings ask for a repository's metadata, and its address and kind of forge allow that. */
export function hasMetadata(settings: Settings, url: string): boolean {
  const repository = parseRepository(url);
  const spec = specOf(settings, repository);
  return (spec.metadata ?? settings.metadata ?? false) && !isWikiUrl(url) && mayHaveMetadata(spec);
}

/** Whether a spec is on a forge whose metadata can be read, or on a server of an unknown kind. */
export function mayHaveMetadata({ address, forge }: SourceSpec): boolean {
  return address.transport === "http" && !isCodeCommit(address) && (!forge || readerOf(forge) !== undefined);
}

/** `profile` is that of the repository's archive. Returns undefined for a forge whose metadata is not read. */
export async function findSource(
  target: Target,
  settings: Settings,
  profile: Profile | undefined,
): Promise<MetadataSource | undefined> {
  const spec = specOf(settings, target.repository);
  const name = spec.forge ?? profile?.forge ?? (await detectForge(target, settings));
  const [reader, forge] = [readerOf(name), forgeNamed(name as Forge["name"])];
  // One spelling of the URL, so that another on the command line changes no file.
  const url = nameOn(target.repository, profile?.url).replace(/(\.git)?$/, ".git");
  const path = repositoryPathOf(parseRepository(url));
  const base = spec.api ?? forge?.apiBase(path.owner);
  if (!reader || !forge || !base) return undefined;
  const place = {
    web: url.replace(/\.git$/, ""),
    base,
    api: base + reader.repositoryPath(base, path),
    id: profile?.id,
  };
  return { url, profile, spec, forge, reader, place };
}

/** Thrown for a server that answers as none of the forges. It may be a plain git server, which has no issues to lose. */
export class NoForge extends PackvaultError {
  constructor(url: string) {
    super("unsupported", `no forge's API answers for ${printable(url)}`, {
      remedy:
        "Check that the token may use the API, and set forge on the source: to git, if it has no issues.",
    });
  }
}

/** Asks each forge's API in turn. An outage, or an API that refuses the token, must not pass for a server without one. */
async function detectForge(target: Target, settings: Settings): Promise<string> {
  let refusal: PackvaultError | undefined;
  for (const { name } of forges.filter((forge) => readerOf(forge.name))) {
    const api = new TargetApi(target, settings, "lookup", name);
    try {
      const found =
        api.exists &&
        (await api.ask(async ({ lookup }, client, repository) =>
          lookup!.describe((await client.request(client.base + lookup!.byName(client, repository))).body),
        ));
      if (found && profileOf(found, target.repository.url)) return name;
    } catch (error) {
      if (!hasCode(error, "auth", "not-found", "protocol", "server") || error.retryable) throw error;
      // A plain server's 403 is a web page, which gives no explanation.
      if (error.problem.includes("(HTTP 403: "))
        refusal ??= new PackvaultError("auth", error.problem, {
          remedy: "Give the source a token that may use the API.",
        });
    }
  }
  throw refusal ?? new NoForge(target.repository.url);
}

/** Once there are specs, the default token and API are those of their server, and do not apply to another. */
function specOf({ sources, defaults }: Settings, repository: Repository): SourceSpec {
  const others = sources.length > 0 ? { metadata: defaults.metadata } : defaults;
  return specFor(sources, repository) ?? specAt(repository, others);
}
