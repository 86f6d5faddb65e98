/**
 * Loses, corrupts and brings back stored files. Then works out, without the library's help, which snapshots
 * can no longer be recovered.
 */
import type { Random } from "../../support/random.ts";
import { fileOf } from "./memory-store.ts";
import type { Scenario } from "./scenario.ts";

const targets = [
  /\/log\//,
  /\/log\//,
  /\/manifest.json$/,
  /\.pack$/,
  /\.pack$/,
  /\.(idx|types|hidden-idx)$/,
  /\/lfs\/objects\//,
  /\/(packed-refs|status.json)$/,
  /\/(HEAD|config|info\/.*)$/,
];
const neverChanges = /\/(log|lfs|objects\/pack)\//;

/** Damages files up to `amount` times before a round, and returns a line of trace for each change. */
export function damageFiles(scenario: Scenario, random: Random, amount: number) {
  const done: string[] = [];
  const { files, originals } = scenario;
  const matching = (pattern) => [...files.keys()].filter((key) => pattern.test(key) && !originals.has(key));
  const hit = (key, ways = ["lose", "corrupt", "roll back"]) => {
    const file = files.get(key);
    const older = neverChanges.test(key) ? undefined : random.pick(scenario.earlier)?.get(key);
    const way = random.pick(
      ways.filter((each) => each === "lose" || (each === "corrupt" ? file.data.length : older)),
    );
    if (neverChanges.test(key)) originals.set(key, file);
    if (way === "roll back") files.set(key, older);
    else if (way === "corrupt") {
      const data = Buffer.from(file.data);
      data[random.int(data.length)] ^= 1 << random.int(8);
      scenario.corrupted.add(files.set(key, fileOf(data, file.modified)).get(key));
    } else files.delete(key);
    scenario.isDamaged = true;
    done.push(`${way} ${key.slice(scenario.prefix.length)}`);
  };

  for (const [key, file] of originals) {
    // A file that has been written again is no longer damaged. Any other may come back.
    if (files.has(key) && !scenario.corrupted.has(files.get(key))) originals.delete(key);
    else if (amount > 0 && random.chance(0.2)) {
      files.set(key, file);
      originals.delete(key);
      done.push(`return ${key.slice(scenario.prefix.length)}`);
    }
  }
  for (let nth = 0; nth < amount; nth++) {
    const roll = random.next();
    let keys = [random.pick(matching(random.pick(targets)))];
    // Favour cases that are otherwise rare: the newest pack, the newest entry with the manifest, the whole log.
    if (roll < 0.2) keys = matching(/\.pack$/).slice(-1);
    if (roll < 0.1)
      keys = [
        matching(/\/log\//)
          .sort()
          .at(-1),
        ...matching(/\/manifest.json$/),
      ];
    if (roll > 0.98)
      for (const key of matching(/\/(log\/.*|manifest.json|packed-refs|status.json)$/)) hit(key, ["lose"]);
    else for (const key of keys.filter(Boolean)) hit(key);
  }
  recordLosses(scenario, done);
  return done;
}

/** Records what the remaining files can no longer show, so that the checks do not demand it. */
function recordLosses(scenario: Scenario, done: string[]) {
  const { files, originals, prefix } = scenario;
  const claims = ["manifest.json", "status.json", "packed-refs"].map((name) => scenario.entryNamedIn(name));
  const lastKnown = Math.max(...claims, ...[...files.keys()].map((key) => scenario.entryNumber(key) ?? 0));
  const { lostEntries, entries } = scenario;
  const isAboveManifest = lostEntries.some((lostEntry) => lostEntry > claims[0]);
  scenario.isHeadInDoubt ||= isAboveManifest && !isCurrent(scenario, "HEAD");

  // No file shows that these entries existed, so their numbers will be used again.
  const traceless = lostEntries.filter((lostEntry) => lostEntry > lastKnown);
  for (const key of originals.keys())
    if (traceless.includes(scenario.entryNumber(key))) originals.delete(key);
  const forgotten = scenario.acknowledged.filter(({ snapshot }) => snapshot > lastKnown);
  scenario.forgotten.push(...forgotten.map(({ version }) => version));
  scenario.acknowledged = scenario.acknowledged.filter((each) => !forgotten.includes(each));
  scenario.areRefsInDoubt ||= lastKnown === 0 && traceless.length > 0;
  if (traceless.length > 0) {
    done.push(`forget entries above ${lastKnown}`);
    for (const [lostEntry, repairs] of scenario.repairsOf)
      if (repairs.some((entry) => entry > lastKnown)) scenario.repairsOf.delete(lostEntry);
    // A manifest of those entries would bring back another history under the same numbers.
    scenario.earlier = scenario.earlier.map(
      (old) => new Map([...old].filter(([key]) => !key.endsWith("/manifest.json"))),
    );
  }

  const lastSnapshot = Math.max(
    0,
    ...[...entries.values()].map(({ kind, entry }) => (kind === "snapshot" ? entry : 0)),
  );
  const areListsCurrent =
    ["packed-refs", "info/refs"].every((name) => files.has(prefix + name) && isCurrent(scenario, name)) &&
    claims[2] >= Math.max(lastSnapshot, ...lostEntries) &&
    !files.get(`${prefix}packed-refs`).data.includes(" lost ");
  const isEndKnown = !isAboveManifest || areListsCurrent;
  const open = unrepairedEntries(scenario);
  // A repair that had to guess the refs cannot be undone either, even once the entry that it missed is back.
  const guesses = [...entries.values()].flatMap(({ lost }) => lost?.guesses ?? []);
  for (const { snapshot } of scenario.acknowledged) {
    const isLaterEntryLost = !isEndKnown || [...open, ...guesses].some((entry) => entry > snapshot);
    if (isLaterEntryLost && !followsFromCheckpoint(scenario, snapshot, open))
      scenario.unrecoverable.add(snapshot);
  }
}

/** Whether a derived file is what the library last wrote, and was written along with `packed-refs`. */
function isCurrent({ files, prefix, corrupted, earlier }: Scenario, name: string) {
  const file = files.get(prefix + name);
  if (!file || corrupted.has(file)) return false;
  const isNewest = file === earlier.at(-1).get(prefix + name);
  const list = files
    .get(`${prefix}info/refs`)
    ?.data.toString()
    .replace(/.*\^\{\}\n/g, "")
    .replaceAll("\t", " ");
  return isNewest && files.get(`${prefix}packed-refs`)?.data.toString().replace(/.*\n/, "") === list;
}

/** Returns the lost entries whose changes are not recorded in any intact repair entry. */
export function unrepairedEntries(scenario: Scenario) {
  const { lostEntries, repairsOf } = scenario;
  return lostEntries.filter(
    (lostEntry) => !repairsOf.get(lostEntry)?.every((repair) => !lostEntries.includes(repair)),
  );
}

/** Whether the entries from a checkpoint, or from the start, up to this snapshot are all there. */
export function followsFromCheckpoint(
  scenario: Scenario,
  snapshot: number,
  lostEntries = scenario.lostEntries,
) {
  const lostEntry = lostEntries.findLast((each) => each <= snapshot);
  return (
    !lostEntry ||
    [...scenario.entries].some(
      ([number, { checkpoint }]) => checkpoint && lostEntry < number && number <= snapshot,
    )
  );
}
