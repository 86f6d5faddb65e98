/** Finds the source specs that a repository falls under, and applies their filters. */
import type { Repository } from "../../remote/repository.ts";
import { wikiUrl } from "../forges/forge.ts";
import { originOf, type SourceSpec } from "./source-spec.ts";

/** A source spec that a repository falls under, and how the two relate. */
export interface SpecMatch {
  spec: SourceSpec;
  /** The repository's path below the spec's URL. Empty when the spec names the repository itself. */
  path: string;
  isWiki: boolean;
}

/** Returns the path's segments without ".git" and in lower case, since forges ignore the case of names. */
function pathOf({ segments }: Repository): string[] {
  return segments.map((segment, at) =>
    (at === segments.length - 1 ? segment.replace(/\.git$/, "") : segment).toLowerCase(),
  );
}

const indexes = new WeakMap<readonly SourceSpec[], Map<string, SourceSpec[]>>();

/** Returns the specs by origin and path. The index is built once for each list. */
function indexOf(specs: readonly SourceSpec[]): Map<string, SourceSpec[]> {
  let index = indexes.get(specs);
  if (!index) {
    indexes.set(specs, (index = new Map()));
    for (const spec of specs) {
      const key = [originOf(spec.address), ...pathOf(spec.address)].join("/");
      index.set(key, [...(index.get(key) ?? []), spec]);
    }
  }
  return index;
}

/** Returns the specs that a repository falls under, by origin and whole path segments, narrowest first. */
export function matchesOf(specs: readonly SourceSpec[], repository: Repository): SpecMatch[] {
  const origin = originOf(repository);
  const path = pathOf(repository);
  const at = (segments: string[]): SourceSpec[] => indexOf(specs).get([origin, ...segments].join("/")) ?? [];
  const isWiki = Boolean(path.at(-1)?.endsWith(".wiki"));
  const parent = isWiki ? path.with(-1, path.at(-1)!.slice(0, -".wiki".length)) : path;

  // On a plain git server, names that differ in case are two repositories, so an exact match goes first.
  const isExact = ({ address }: SourceSpec): number => Number(address.url === repository.url);
  const matches: SpecMatch[] = [
    ...at(path)
      .toSorted((a, b) => isExact(b) - isExact(a))
      .map((spec) => ({ spec, path: "", isWiki: false })),
    ...(isWiki ? at(parent) : []).map((spec) => ({ spec, path: "", isWiki })),
  ];
  for (let length = path.length - 1; length >= 0; length--) {
    const owners = at(path.slice(0, length)).filter(({ shape }) => shape !== "repository");
    matches.push(...owners.map((spec) => ({ spec, path: parent.slice(length).join("/"), isWiki })));
  }
  return matches;
}

/** Returns the narrowest spec that selects a repository, or else the narrowest that it falls under. */
export function specFor(specs: readonly SourceSpec[], repository: Repository): SourceSpec | undefined {
  const matches = matchesOf(specs, repository);
  return (matches.find((match) => isSelected(match)) ?? matches[0])?.spec;
}

/** Whether the spec's filters let the repository through. A wiki is filtered by its repository's name. */
export function isSelected(
  match: SpecMatch,
  { fork, archived }: { fork?: boolean; archived?: boolean } = {},
): boolean {
  const { spec, path, isWiki } = match;
  if (isWiki && spec.wikis === false) return false;
  if (path === "") return spec.shape !== "owner";
  if ((fork && spec.forks === false) || (archived && spec.archived === false)) return false;
  const fits = (pattern: string): boolean => fitsPattern(match, pattern);
  return (!spec.include?.length || spec.include.some(fits)) && !spec.exclude?.some(fits);
}

/** Whether a glob matches the repository's path below the spec, its name alone, or its whole path. */
export function fitsPattern({ spec, path }: SpecMatch, pattern: string): boolean {
  const glob = globOf(pattern);
  return [path, path.split("/").at(-1)!, [...pathOf(spec.address), path].join("/")].some((name) =>
    glob.test(name),
  );
}

/**
 * Returns the URL to archive a repository under. If the spec names the repository itself, the spec's spelling is
 * used, because a URL in another case would start a second archive.
 */
export function urlToArchive(repository: Repository, { spec, path, isWiki }: SpecMatch): string {
  if (path !== "") return repository.url;
  return isWiki ? wikiUrl(spec.address.url) : spec.address.url;
}

const wildcards: Record<string, string> = { "**/": "(.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]" };

function globOf(pattern: string): RegExp {
  const plain = pattern.replace(/\.git$/, "").replace(/\/$/, "/**");
  const body = plain.replace(/\*\*\/|\*\*|[^\w/]/g, (token) => wildcards[token] ?? `\\${token}`);
  return new RegExp(`^${body}$`, "i");
}
