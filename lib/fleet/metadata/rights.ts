/** Tests which of a repository's feeds and lists a token may read, with one request for most of them. */
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import type { MetadataReader, RepositoryApi, WholeList } from "../forges/metadata/reader.ts";
import { MetadataApi } from "./api.ts";
import type { MetadataSource } from "./source.ts";

type Tested = Pick<WholeList, "name" | "path" | "isOn" | "read">;

const maxMembers = 3;

export interface Rights {
  /** The names of what was read, and of what the repository has turned off. */
  readable: string[];
  off: string[];
  refused: { name: string; problem: string }[];
  /** Says what the token needs. */
  remedy: string;
}

/** Throws if the API does not show the repository, or fails in another way than by a refusal. */
export async function testRights(
  source: MetadataSource,
  target: Target,
  settings: Settings,
): Promise<Rights> {
  const api = new MetadataApi(source, settings, target.options);
  const rights: Rights = { readable: [], off: [], refused: [], remedy: api.rightsRemedy };
  const firstPage = async (path: string): Promise<unknown[]> => {
    for await (const { items } of api.pages(path, api.startOf(path))) return items;
    return [];
  };
  // Some lists take a request for each member.
  const sampling: RepositoryApi = {
    get: (path) => api.get(path),
    all: async (path) => (await firstPage(path)).slice(0, maxMembers),
  };
  try {
    const repository = await api.repository();
    for (const { name, path, isOn, read } of readablesOf(source.reader)) {
      if (isOn?.(repository) === false) {
        rights.off.push(name);
        continue;
      }
      try {
        await (read ? read(sampling) : firstPage(path));
        rights.readable.push(name);
      } catch (error) {
        if (!api.isRefusal(error)) throw error;
        rights.refused.push({ name, problem: error.problem });
      }
    }
    return rights;
  } finally {
    api.close();
  }
}

/** A feed of both issues and pull requests leaves out the kind that it may not show, so each kind is tested instead. */
export function readablesOf({ feeds, lists }: MetadataReader): Tested[] {
  return [
    ...feeds.flatMap((feed) => ("folder" in feed && feed.rights ? Object.values(feed.rights) : feed)),
    ...lists,
  ];
}
