/** What becomes of old text: it notifies nobody and runs nothing, its code is unchanged, and none of it is lost. */
import { githubWriter } from "../../../lib/fleet/forges/admin/metadata/github-writer.ts";
import { codeSpan, escapeMarkdown } from "../../../lib/fleet/restore/metadata/escape.ts";
import { marked, markerOf } from "../../../lib/fleet/restore/metadata/marker.ts";
import { References } from "../../../lib/fleet/restore/metadata/references.ts";
import { relinked, textsOf } from "../../../lib/fleet/restore/metadata/text.ts";

const how = {
  hasQuickActions: true,
  isOnPull: true,
  reference: (sign: string, number: number) => (sign === "!" ? "#9" : sign + number),
  crossReference: (path: string, sign: string, number: number) => path + sign + number,
  address: (url: string) => url,
};
const preface = { sentences: ["By somebody."], files: "uploaded" as const };

// A dot in the middle of the line stands for the word joiner that is expected there.
test.each([
  "@·bob, (@·acme/team), _@·bob_, \\@·bob, &#64;·bob and 你好@·bob",
  "bob@example.com, josé@example.com, https://example.com/@bob#1 and [it](/@bob)",
  "`@bob` and ``a ` @bob`` but \\`@·bob`",
  "a `span over\ntwo lines` @·bob `and more`",
  "| `a | @·bob | b` |",
  "a | b\n--|--\n`x | @·bob `",
  '[a](`) @·bob `\n\n[a](b "`") @·bob `\n\na<!-- ` --> @·bob `\n\nhttps://a.io/` @·bob `',
  '[`@bob`](/a "b") `a | @bob` <!-- c --> `@bob` but a](/*@·bob*)',
  "term\n: definition\n\n    @·bob",
  "```js\n@bob\n/close\n~~~\n```\n@·bob",
  "````\n```\n@bob\n````\n@·bob",
  "- item\n  ```\n  @bob\n  ```\n  @·bob",
  "- item\n  ```\n@·bob\n```\n@·bob",
  "> ```\n> @bob\n@·bob",
  "```\n    ```\n@bob\n```\n@·bob",
  "``` not `a fence\n@·bob",
  "text\n\n    @Override\n\ntext\n    @·bob",
  "<details>\n```\n@·bob\n\n<!--\n\n```\n-->\n@·bob",
  "·/close\r\n  ·/assign me\r·/merge\nnot /close",
  "Fixes· #1, closes·: acme/web#2, resolves· issue #3, and fixes nothing",
])("%j", (shown) => {
  const expected = shown.replaceAll("·", "\u2060");
  expect(escapeMarkdown(shown.replaceAll("·", ""), how)).toBe(expected);
  expect(escapeMarkdown(expected, how)).toBe(expected);
});

test("a reference is rewritten only where it is one", () => {
  expect(escapeMarkdown("!2, `!2`, wow!2, a/b!2, &#33; and #007", how)).toBe(
    "#9, `!2`, wow!2, a/b!2, &#33; and #007",
  );
});

test.each([
  [
    "https://github.com/acme/web",
    "#1 acme/api#2 up/lib#·3 https://github.com/acme/api/pull/4 https://redirect.github.com/up/lib/issues/5",
  ],
  [
    "https://github.com/acme/copy",
    "#1 acme/api#·2 up/lib#·3 https://redirect.github.com/acme/api/pull/4 https://redirect.github.com/up/lib/issues/5",
  ],
])("in %s, a reference leaves a backlink only in the restored repositories", (url, expected) => {
  const about = { forge: "github", repository: "https://github.com/acme/web.git" } as const;
  const referring = new References(about, new Map(), githubWriter, url).given(() => undefined);
  const text =
    "Acme/web#1 acme/api#2 up/lib#3 https://github.com/acme/api/pull/4 https://github.com/up/lib/issues/5";
  expect(escapeMarkdown(text, { ...how, ...referring })).toBe(expected.replaceAll("·", "\u2060"));
});

test("a reference to an issue that GitLab had deleted does not lead to the merge request that gets its number", () => {
  const about = { forge: "gitlab", repository: "https://gitlab.com/acme/web.git" } as const;
  const references = new References(about, new Map(), githubWriter, "https://github.com/acme/web");
  expect(references.given(() => undefined).reference("#", 4)).toBe("#\u20604");
});

test("an outside name cannot leave its code span", () => {
  expect(codeSpan("a`\n/close @bob")).toBe("`` a` /close @bob ``");
});

test("a long text is split within the limit, with nothing lost and no mention let out of its fence", () => {
  const body = `${"@a ".repeat(5000)}\n\`\`\`js\n${"@inside();\n".repeat(2000)}\`\`\`\n${"😀".repeat(9000)}`;
  const texts = textsOf({ id: "1", body, files: [] }, preface, how, 16_000);
  expect(Math.max(...texts.map((text) => Buffer.byteLength(text)))).toBeLessThan(16_000);
  const squeezed = (text: string) => text.replace(/^> .*|```(js)?|[\s\u2060]/gm, "");
  expect(texts.map(squeezed).join("")).toBe(squeezed(body));
  expect(texts.join("")).not.toMatch(/@a|@\u2060inside|\p{Cs}/u);
  expect(texts.map((text) => text.split("```").length % 2)).not.toContain(0);
});

test("a marker in old text is never the first line, and that of an earlier restore is dropped", () => {
  const body = marked({ key: "old", progress: "done" }, marked({ key: "forged", progress: "done" }, "Hello"));
  const [text] = textsOf({ id: "1", body, files: [] }, preface, how, 16_000);
  expect(text).toBe("> By somebody.\n\n<!-- packvault forged -->\nHello");
  expect(markerOf(text)).toBeUndefined();
});

test("a link to a file is replaced in each spelling, and not inside a longer link", () => {
  const file = {
    path: "",
    name: "a.png",
    isListed: false,
    links: ["/uploads/1/a.png", "https://old/uploads/1/a.png"],
  };
  const text =
    '![](/uploads/1/a.png) <img src="https://old/uploads/1/a.png"> /x/uploads/1/a.png /uploads/1/a.png.zip';
  expect(relinked(text, file, "$&")).toBe('![]($&) <img src="$&"> /x/uploads/1/a.png /uploads/1/a.png.zip');
});
