/**
 * Parses source specs. A source spec is one item under `sources:` in the configuration, or in PACKVAULT_SOURCES:
 * the URL of a repository or of an owner of repositories, with its settings.
 */
import { existsSync } from "node:fs";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { parseRepository, type Repository, typedCredentials } from "../../remote/repository.ts";
import type { ForgeName, RepositoryPath } from "../forges/forge.ts";
import { type SpecValues, unquote } from "./fields.ts";

/** A parsed source spec. `token` may hold the secret itself, so never print a spec. */
export interface SourceSpec extends SpecValues {
  address: Repository;
  /** What the URL names. It is `either` when the URL does not tell, as with a GitLab group or project. */
  shape: "repository" | "owner" | "either";
}

/** The hosts whose kind of forge is known by name. */
const forgeHosts: [RegExp, ForgeName][] = [
  [/^(github\.com|[^.]+\.ghe\.com)$/, "github"],
  [/^gitlab\.com$/, "gitlab"],
  [/^(gitea\.com|codeberg\.org)$/, "gitea"],
  [/^bitbucket\.org$/, "bitbucket"],
  [/^(dev\.azure\.com|[^.]+\.visualstudio\.com)$/, "azure"],
];

/**
 * Parses a spec's URL or path. Credentials in the URL become its user name and token, unless `values` sets them.
 */
export function parseSourceSpec(text: string, values: SpecValues = {}): SourceSpec {
  // Two spellings of an owner would be read as a repository: "acme/*", and a Bitbucket workspace's own pages.
  const parsed = parseRepository(
    text.replace(/\/\*$/, "").replace(/^((?:https:\/\/)?bitbucket\.org\/[^/]+)\/workspace\/.+/, "$1"),
  );
  // Bitbucket Data Center shows a project at /projects/KEY, and serves its repositories from /scm/key.
  const project = /^(https?:.+)\/projects\/([A-Z][A-Z0-9_]*)$/.exec(parsed.url);
  const isProject =
    project && (values.forge ?? "bitbucket-server") === "bitbucket-server" && !hostForge(parsed);
  const address = isProject ? parseRepository(`${project[1]}/scm/${project[2]!.toLowerCase()}`) : parsed;
  if (address.transport === "local" && !/^([./~]|file:|[a-z]:\\)/i.test(text) && !existsSync(address.url)) {
    // The text may be a token in the wrong place, so only its start is shown.
    throw new PackvaultError("usage", `"${printable(text, 12)}" is neither a URL nor a directory`, {
      remedy: "Write a source like https://github.com/acme.",
    });
  }
  const typed = typedCredentials(parsed);
  return specAt(address, {
    ...(typed?.password && { username: typed.username, token: typed.password }),
    ...values,
  });
}

/** Makes the spec for an address, working out its forge and its shape. */
export function specAt(address: Repository, values: SpecValues): SourceSpec {
  const forge = values.forge ?? hostForge(address) ?? pathForge(address);
  return { ...values, forge, address, shape: shapeOf(address, forge) };
}

function hostForge({ host }: Repository): ForgeName | undefined {
  return forgeHosts.find(([pattern]) => pattern.test(host))?.[1];
}

function pathForge({ segments }: Repository): ForgeName | undefined {
  if (segments.includes("_git")) return "azure";
  return segments.at(segments.at(-1)?.endsWith(".git") ? -3 : -2) === "scm" ? "bitbucket-server" : undefined;
}

function shapeOf(address: Repository, forge: SourceSpec["forge"]): SourceSpec["shape"] {
  const { transport, segments } = address;
  const isRepository = segments.at(-1)?.endsWith(".git") || segments.includes("_git");
  if (transport !== "http" || forge === "git" || isRepository || isCodeCommit(address)) return "repository";
  if (forge === "azure" || segments.length === 0 || (forge && segments.length === 1)) return "owner";
  return forge !== "gitlab" && hostForge(address) ? "repository" : "either";
}

export function isCodeCommit({ host }: Repository): boolean {
  return /^git-codecommit(-fips)?\.[\w-]+\.amazonaws\.com(\.cn)?$/.test(host);
}

/** Returns the scheme, host and port as one string. Only for HTTP is that an origin that credentials may go to. */
export function originOf({ transport, url, host, port }: Repository): string {
  return transport === "http" ? new URL(url).origin : `${transport}:${host}:${port}`;
}

/** Returns a repository's owner and name, as a forge's API takes them. For a wiki, they are its repository's. */
export function repositoryPathOf(repository: Repository): RepositoryPath {
  const owner = { origin: originOf(repository), segments: repository.segments.slice(0, -1) };
  return { owner, name: repository.segments.at(-1)?.replace(/(\.wiki)?(\.git)?$/, "") ?? "" };
}

// A separator before a URL. A host without a scheme must end in lower case, so that an Azure DevOps project such as
// "Shop Web.Core" is not split.
const beforeUrl = /[\s,;|](?=["']?(?:[A-Za-z+]+:\/\/|git@|[\w.-]+\.[a-z]+\/))/;
// A separator before a URL that has a scheme. Local paths are split only here, since they may contain spaces.
const beforeScheme = /[\s,;|](?=["']?(?:[a-z+]+:\/\/|git@))/i;

/**
 * Splits a value that holds several URLs. Parsed as one URL, the later ones could be taken for a page of the first.
 */
export function splitUrls(text: string): string[] {
  const separator = /^\s*["']?([./~]|file:)/.test(text) ? beforeScheme : beforeUrl;
  return text.split(separator).flatMap((item) => unquote(item.trim().replace(/[,;|]$/, "")) ?? []);
}

/** Splits a list of specs at commas, semicolons, lines, and spaces before a URL. Also takes a JSON or YAML list. */
export function splitSpecList(text: string): string[] {
  return text
    .replace(/(^|\s)#.*/gm, "")
    .trim()
    .replace(/^\[(.*)\]$/s, "$1")
    .replace(/^[ \t]*- /gm, "")
    .split(/[,;\r\n]/)
    .flatMap(splitUrls);
}
