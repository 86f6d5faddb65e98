import { execFileSync } from "node:child_process";
import { shellQuoted } from "../../../lib/base/text.ts";
import { listTexts, noticeText } from "../../../lib/fleet/health/notify/chat-text.ts";

const attacks = [
  "<!channel> <!here|here> <@U012> <#C034> <!subteam^S05>",
  "@here @channel @all ~town-square #general",
  "<https://evil.example|Reset> [Reset](https://evil.example) ![a](//evil.example/a.png)",
  "https://evil.example www.evil.example evil.example/x mailto:eve@evil.example",
  "a`b ``` @all ``` `",
  "&lt;!channel&gt; &#64;all",
  "it's $(touch x) 100% \\n é",
];
/** What Slack or Mattermost would act on, even if the code block were cut. */
const live = /[<>]|[@~#&]\w|\]\(|\w:\/\/|mailto:\w|evil\.example/;

const argumentsOf = (command) =>
  execFileSync("sh", ["-c", `packvault() { printf '%s\\n' "$@"; }; ${command}`], { encoding: "utf8" })
    .split("\n")
    .slice(0, -1);

test.each(attacks)("%s stays text, and the command still names it", (attack) => {
  const repository = `/srv/${attack}.git`;
  const advice = `Run this:\n  packvault repair ${shellQuoted(repository)} --store ${shellQuoted("/my backups")}`;
  const text = noticeText({ kind: "damage", repository, summary: `By ${attack}\n\`\`\`\n${attack}`, advice });
  expect(text).not.toMatch(live);
  const [, command] =
    /^packvault: damage: `[^`\n]+`\n```\n[^`\n]+\n```\nRun this:\n```\n([^`\n]+)\n```$/.exec(text);
  expect(argumentsOf(command)).toEqual(["repair", repository, "--store", "/my backups"]);
  expect(listTexts("stale", [repository], "See status")[0]).not.toMatch(live);
});

test.each([
  "https://git.example.com:8443/acme/api.js.git",
  "git@example.com:acme/api.git",
  "/srv/git/api.git",
])("%s is shown as it is", (repository) => {
  const summary = "1 ref rewritten (refs/tags/v1.2). See objects/pack/pack-12.pack.";
  const command = `packvault restore ${repository} restored.git --at 7 --store s3://backups/git`;
  expect(noticeText({ kind: "rewrite", repository, summary, advice: `Run:\n  ${command}` })).toBe(
    `packvault: rewrite: \`${repository}\`\n\`\`\`\n${summary}\n\`\`\`\nRun:\n\`\`\`\n${command}\n\`\`\``,
  );
});

test("a list of thousands takes five short messages, and counts the rest", () => {
  const names = Array.from({ length: 3000 }, (_, nth) => `https://git.example.com/acme/r${nth}.git`);
  const texts = listTexts("stale", names, "Run:\n  packvault status");
  expect(texts.map(({ length }) => length < 4000)).toEqual(Array(5).fill(true));
  const others = Number(/and ([\d,]+) others/.exec(texts.at(-1))[1].replace(",", ""));
  expect(texts.join().match(/r\d+\.git/g).length + others).toBe(3000);
});
