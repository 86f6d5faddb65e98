/** The name by which users know a metadata archive: its repository's URL, with `@metadata` in place of `.git`. No I/O. */
import { parentOfMetadata } from "./location.ts";

export function metadataNameOf(url: string): string {
  return `${url.replace(/\.git$/, "")}@metadata`;
}

/** Returns what comes before `@metadata` or `@metadata.git`, or undefined if `text` ends in neither. */
export function withoutMetadataSuffix(text: string): string | undefined {
  return /^(.+)@metadata(?:\.git)?\/*$/.exec(text.trim())?.[1];
}

/** Returns the name to show for an archive, which commands take too. A metadata archive's `repository` is its parent's. */
export function shownName({ repository, location }: { repository: string; location: string }): string {
  const isUnmarked = parentOfMetadata(location) && withoutMetadataSuffix(repository) === undefined;
  return repository && isUnmarked ? metadataNameOf(repository) : repository;
}
