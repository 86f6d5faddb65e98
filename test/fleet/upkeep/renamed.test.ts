/** Which keep rules apply to a repository that has had several names. */
import { readStatus } from "../../../lib/archive/log/status-file.ts";
import { recordProfile } from "../../../lib/archive/record-profile.ts";
import { retentionOf } from "../../../lib/fleet/config/retention.ts";
import { maintain } from "../../../lib/fleet/jobs/maintain.ts";
import { isUpkeepDue } from "../../../lib/fleet/upkeep/due.ts";
import { pruneByRules } from "../../../lib/fleet/upkeep/prune-all.ts";
import { settingsOf } from "../support/settings.ts";
import { dayMs, threeArchives, travel } from "./upkeep-setup.ts";

const acme = "https://127.0.0.1:1/acme";

test("a repository keeps the rules of a name that it had two renames ago", async () => {
  const { store, archives } = await threeArchives();
  const [a] = archives;
  const tips = [await a.push(), await a.push(), await a.push()];
  for (const name of ["ledger", "books", "accounts"])
    await recordProfile(a.key, { store }, async () => ({
      url: `${acme}/${name}.git`,
      forge: "gitea",
      id: "7",
    }));
  const sources = [{ url: acme }, { url: `${acme}/ledger.git`, keepLast: 3 }];
  const settings = await settingsOf(
    { sources },
    { PACKVAULT_KEEP_LAST: "1", PACKVAULT_VERIFY_EVERY: "3000d" },
  );

  expect((await pruneByRules({ key: a.key }, settings, { store, dryRun: true })).expired).toEqual([1]);
  expect((await maintain(settings, { store })).archives[0].expired).toEqual([1]);
  expect(await a.restored(store, 2)).toBe(tips[0]);

  // The timer knows those names too, or it would take the rules to have changed.
  travel(40 * dayMs);
  for (let runs = 0; runs < 2; runs++) await maintain(settings, { store });
  travel(2 * dayMs);
  expect(isUpkeepDue(a.key, await readStatus(store, { key: a.key }), settings)).toBe(false);
});

test.each([
  ["the largest value of each rule", [`${acme}/web`, `${acme}/api`], { keepLast: 5, keepDaily: 7 }],
  ["everything, if one name has no rule", [`${acme}/web`, "https://127.0.0.1:1/tools/web"], {}],
  [
    "a wiki as its repository",
    [`${acme}/web.wiki.git`, `${acme}/api.wiki.git`],
    { keepLast: 5, keepDaily: 7 },
  ],
  ["by an HTTPS spec for an SSH URL", ["git@127.0.0.1:acme/api.git"], { keepLast: 2, keepDaily: 7 }],
  ["by an SSH spec that is narrower", [`${acme}/ledger.git`], { keepLast: Infinity }],
  ["by the defaults on another port", ["https://127.0.0.1:2/acme/api.git"], {}],
])("keeps %s", async (_title, urls, rules) => {
  const sources = [
    { url: acme, keepLast: 5 },
    { url: `${acme}/api.git`, keepLast: 2, keepDaily: 7 },
    { url: "git@127.0.0.1:acme/ledger.git", keepLast: "unlimited" },
  ];
  expect(retentionOf(await settingsOf({ sources }), urls)).toEqual(rules);
});
