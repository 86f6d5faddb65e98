/** Tests Gitea's reader where the real one differs from the stand-ins: its paging, and its count of comments. */
import { giteaReader } from "../../../lib/fleet/forges/metadata/gitea.ts";
import { Random } from "../../support/random.ts";

test.each([true, false])(
  "no item is missed when others are deleted between pages (Link header: %s)",
  (hasLink) => {
    const random = new Random(5);
    for (let round = 0; round < 200; round++) {
      const size = 1 + random.int(5);
      const list = Array.from({ length: random.int(40) }, (_, nth) => nth);
      const seen = new Set();
      for (let position = { query: giteaReader.firstPage, seen: 0 }; position;) {
        const url = new URL(`http://localhost/issues?${position.query}`);
        const page = Number(url.searchParams.get("page"));
        const body = list.slice((page - 1) * size, page * size);
        const link = page * size < list.length ? `<${url}>; rel="next"` : `<${url}>; rel="first"`;
        const headers = { "x-total-count": `${list.length}`, ...(hasLink && { link }) };
        position = giteaReader.nextPage({ url, body, header: (name) => headers[name] }, position);
        for (const item of body) seen.add(item);
        if (random.chance(0.3)) list.splice(random.int(list.length), random.int(8));
      }
      expect(list.filter((item) => !seen.has(item))).toEqual([]);
    }
  },
);

test("a pass reads an open pull request, and its comments even if a review makes up for a deleted one", async () => {
  const replies = { "/issues/4/comments": [{ id: 1 }], "/pulls/4": { allow_maintainer_edit: true } };
  const api = { get: async (path) => replies[path], all: async () => [{ id: 9, comments_count: 0 }] };
  const issue = { state: "open", comments: 2, pull_request: {} };
  const stored = { isChanged: false, count: (kind) => (kind === "comment" ? 2 : 1) };
  expect(await giteaReader.feeds[1].readParts(api, 4, issue, stored)).toMatchObject({
    comment: [{ id: 1 }],
    pull: [{ allow_maintainer_edit: true }],
  });
});
