/** Losing, corrupting and returning stored files, and working out, without the library, what that may cost. */
import type { Random } from "../../support/random.ts";
import { fileOf } from "./memory-store.ts";
import type { Story } from "./story.ts";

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

/** Does up to `amount` harms between two rounds, and returns a line for each. */
export function harm(story: Story, random: Random, amount: number) {
  const done: string[] = [];
  const { files, taken } = story;
  const matching = (pattern) => [...files.keys()].filter((key) => pattern.test(key) && !taken.has(key));
  const hit = (key, ways = ["lose", "corrupt", "roll back"]) => {
    const file = files.get(key);
    const older = neverChanges.test(key) ? undefined : random.pick(story.earlier)?.get(key);
    const way = random.pick(
      ways.filter((each) => each === "lose" || (each === "corrupt" ? file.data.length : older)),
    );
    if (neverChanges.test(key)) taken.set(key, file);
    if (way === "roll back") files.set(key, older);
    else if (way === "corrupt") {
      const data = Buffer.from(file.data);
      data[random.int(data.length)] ^= 1 << random.int(8);
      story.corrupted.add(files.set(key, fileOf(data, file.modified)).get(key));
    } else files.delete(key);
    story.isHarmed = true;
    done.push(`${way} ${key.slice(story.prefix.length)}`);
  };

  for (const [key, file] of taken) {
    // A file that has been written anew is sound. One that was swept stays away, and others may return.
    if (files.has(key) && !story.corrupted.has(files.get(key))) taken.delete(key);
    else if (amount > 0 && random.chance(0.2)) {
      files.set(key, file);
      taken.delete(key);
      done.push(`return ${key.slice(story.prefix.length)}`);
    }
  }
  for (let nth = 0; nth < amount; nth++) {
    const roll = random.next();
    let keys = [random.pick(matching(random.pick(targets)))];
    // Accidents that chance alone would seldom bring: the newest pack, the log's end with the manifest, and all the log.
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
  reckon(story, done);
  return done;
}

function reckon(story: Story, done: string[]) {
  const { files, taken, prefix } = story;
  const claims = ["manifest.json", "status.json", "packed-refs"].map((name) => story.claimOf(name));
  const witnessed = Math.max(...claims, ...[...files.keys()].map((key) => story.entryNumber(key) ?? 0));
  const { holes, entries } = story;
  const isAboveManifest = holes.some((hole) => hole > claims[0]);
  story.isHeadInDoubt ||= isAboveManifest && !isCurrent(story, "HEAD");

  // Nothing tells that these entries ever were, so their numbers will be used again.
  const traceless = holes.filter((hole) => hole > witnessed);
  for (const key of taken.keys()) if (traceless.includes(story.entryNumber(key))) taken.delete(key);
  const forgotten = story.acknowledged.filter(({ snapshot }) => snapshot > witnessed);
  story.forgotten.push(...forgotten.map(({ version }) => version));
  story.acknowledged = story.acknowledged.filter((each) => !forgotten.includes(each));
  story.areRefsInDoubt ||= witnessed === 0 && traceless.length > 0;
  if (traceless.length > 0) {
    done.push(`forget entries above ${witnessed}`);
    for (const [hole, menders] of story.menders)
      if (menders.some((entry) => entry > witnessed)) story.menders.delete(hole);
    // A manifest of those entries would bring back another history under the same numbers.
    story.earlier = story.earlier.map(
      (old) => new Map([...old].filter(([key]) => !key.endsWith("/manifest.json"))),
    );
  }

  const lastSnapshot = Math.max(
    0,
    ...[...entries.values()].map(({ kind, entry }) => (kind === "snapshot" ? entry : 0)),
  );
  const areListsCurrent =
    ["packed-refs", "info/refs"].every((name) => files.has(prefix + name) && isCurrent(story, name)) &&
    claims[2] >= Math.max(lastSnapshot, ...holes) &&
    !files.get(`${prefix}packed-refs`).data.includes(" lost ");
  const isEndKnown = !isAboveManifest || areListsCurrent;
  const open = openHoles(story);
  for (const { snapshot } of story.acknowledged) {
    const isCutAbove = !isEndKnown || open.some((hole) => hole > snapshot);
    if (isCutAbove && !followsFromCheckpoint(story, snapshot, open)) story.untold.add(snapshot);
  }
}

/** Whether a derived file is what the library last wrote, and was written along with `packed-refs`. */
function isCurrent({ files, prefix, corrupted, earlier }: Story, name: string) {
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

/** The lost entries whose change no sound repair entry has had the chance to record. */
export function openHoles(story: Story) {
  const { holes, menders } = story;
  return holes.filter((hole) => !menders.get(hole)?.every((mender) => !holes.includes(mender)));
}

/** Whether the entries from a checkpoint, or from the start, up to this snapshot are all there. */
export function followsFromCheckpoint(story: Story, snapshot: number, holes = story.holes) {
  const hole = holes.findLast((each) => each <= snapshot);
  return (
    !hole ||
    [...story.entries].some(([number, { checkpoint }]) => checkpoint && hole < number && number <= snapshot)
  );
}
