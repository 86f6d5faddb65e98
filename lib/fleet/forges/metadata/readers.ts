/** The forges whose issues and releases can be archived. */
import { giteaReader } from "./gitea.ts";
import { githubReader } from "./github.ts";
import { gitlabReader } from "./gitlab.ts";
import type { MetadataReader } from "./reader.ts";

const readers = new Map<string | undefined, MetadataReader>([
  ["gitea", giteaReader],
  ["github", githubReader],
  ["gitlab", gitlabReader],
]);

export function readerOf(forge: string | undefined): MetadataReader | undefined {
  return readers.get(forge);
}
