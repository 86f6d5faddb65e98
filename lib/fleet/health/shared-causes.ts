/** Groups the repositories whose metadata has the same problem, so that one wrong token is reported once. */
import { groupBy } from "../../base/groups.ts";

/** It takes this many repositories for a problem to be reported for all of them together. */
export const minShared = 5;

/** Returns the URL of a repository's top-level owner, whose repositories mostly share a token. */
export function ownerOf(url: string): string {
  return url.split("/").slice(0, 4).join("/");
}

/** Groups the items that have the same key, if `minShared` do. Each other item is a group by itself. */
export function groupShared<T>(items: readonly T[], keyOf: (item: T) => string | undefined): T[][] {
  const groups = groupBy(items, (item) => keyOf(item) ?? item);
  return [...groups.values()].flatMap((group) =>
    group.length < minShared ? group.map((item) => [item]) : [group],
  );
}
