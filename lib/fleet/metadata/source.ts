/** Decides whether a repository's issues and releases are archived, and finds the API that has them. */
import type { Profile } from "../../archive/log/format.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { specFor } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { isCodeCommit, repositoryPathOf, type SourceSpec, specAt } from "../config/source-spec.ts";
import type { Target } from "../credentials/target.ts";
import { type Forge, isWikiUrl } from "../forges/forge.ts";
import type { ForgePlace, MetadataReader } from "../forges/metadata/reader.ts";
import { readerOf } from "../forges/metadata/readers.ts";
import { forgeNamed } from "../forges/registry.ts";
import { lookUp, nameOn } from "../identity/look-up.ts";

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
  const answer = (spec.forge ?? profile?.forge) ? undefined : await lookUp(target, settings, {});
  const name = spec.forge ?? (typeof answer === "object" ? answer : profile)?.forge;
  if (!name) {
    throw new PackvaultError(
      "unsupported",
      `no forge's API answers for ${printable(target.repository.url)}`,
      {
        remedy:
          "Check that the token may use the API, and set forge on the source: to git, if it has no issues.",
      },
    );
  }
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

/** Once there are specs, the default token and API are those of their server, and do not apply to another. */
function specOf({ sources, defaults }: Settings, repository: Repository): SourceSpec {
  const others = sources.length > 0 ? { metadata: defaults.metadata } : defaults;
  return specFor(sources, repository) ?? specAt(repository, others);
}
