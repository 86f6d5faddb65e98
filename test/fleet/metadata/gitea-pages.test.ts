/** Tests the paging of Gitea's lists, which go by page number alone, while items are deleted. */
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
