/** Mixes pushes, upkeep in both stores and killed copies at random, and checks what the copy holds after each step. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { forget } from "../../../lib/archive/forget.ts";
import { history } from "../../../lib/archive/history.ts";
import { entryKey } from "../../../lib/archive/log/keys.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { purge } from "../../../lib/archive/purge.ts";
import { Random } from "../../support/random.ts";
import { ArchiveSetup, dayMs } from "../support/archive-setup.ts";
import { copyOf, killedAt } from "../support/copies.ts";
import { Pusher } from "../support/pushes.ts";

const seeds = Array.from({ length: Number(process.env.PACKVAULT_TEST_COPY_SEEDS ?? 1) }, (_, nth) => nth + 1);
const logOf = async (setup) => (await history(setup.url, setup.options)).snapshots;
const keptIn = (log) => log.filter(({ expired }) => !expired).map(({ snapshot }) => snapshot);

test.each(seeds)(
  "the copy restores exactly what it was sent and has not expired itself (seed %i)",
  async (seed) => {
    const random = new Random(seed);
    const setup = await ArchiveSetup.start({ config: { "uploadpack.allowAnySHA1InWant": "true" } });
    const [copy, pusher] = [copyOf(setup), new Pusher(setup)];
    const commits = [setup.source.commit()];
    /** The refs of each snapshot, and the snapshots that the copy should restore. */
    const [shown, inCopy] = [new Map(), new Set<number>()];
    let [nowMs, lastCopied] = [Date.now() - 400 * dayMs, 0];
    const now = () => new Date(nowMs);
    const upkeep = (each) => ({ ...each.options, now, graceMs: random.pick([0, 0, dayMs]) });
    const pruneIn = (each) =>
      prune(each.url, { ...upkeep(each), ...random.pick([{ keepLast: 2 }, { keepWeekly: 3 }]) });
    const purgeIn = (each) => purge(each.url, random.pick(commits), upkeep(each));
    const hasCopy = () => existsSync(join(copy.dir, entryKey(1)));

    const push = () => {
      const [ref, earlier] = [`refs/heads/${random.pick(["main", "a", "b"])}`, random.pick(commits)];
      if (random.chance(0.15)) return pusher.move("ann", ref, earlier);
      if (random.chance(0.15)) return pusher.tag("bob", `v${random.int(2)}`, earlier);
      const files = random.chance(0.25)
        ? { video: setup.server.lfs.add(`take ${random.int(5)}`).text }
        : undefined;
      const made = pusher.commit("eve", {
        ref,
        files,
        parents: random.pick([[], [earlier], undefined, undefined]),
      });
      commits.push(made.new);
      return made;
    };
    const run = async () => {
      const pushes = Array.from({ length: 1 + random.int(3) }, push).filter(() => random.chance(0.7));
      const result = await setup.archive({ now, pushes, thin: random.chance(0.5) });
      for (const { snapshot: at } of result.snapshots ?? [result])
        shown.set(at, (await setup.restore({ at })).shown);
    };
    const send = async (to = copy.store) => {
      const kept = keptIn(await logOf(setup));
      const failure = await copy.update({ now, to, graceMs: 0 }).then(
        () => undefined,
        ({ message }) => message,
      );
      expect([undefined, to !== copy.store && "killed"]).toContain(failure);
      const reached = hasCopy() ? ((await logOf(copy))[0]?.snapshot ?? 0) : 0;
      for (const number of kept)
        if (number > lastCopied && (!failure || number <= reached)) inCopy.add(number);
      lastCopied = reached;
      if (!failure && hasCopy()) await copy.expectVerifies();
    };
    const expireInCopy = async (operation) => {
      for (const number of hasCopy() ? (await operation(copy)).expired : [])
        expect(inCopy.delete(number)).toBe(true);
    };
    const inOriginal = [
      ...[run, run, run],
      () => pruneIn(setup),
      () => purgeIn(setup),
      () => (random.chance(0.2) ? forget : compact)(setup.url, upkeep(setup)),
    ];
    const onCopy = [
      ...[send, send],
      () => send(killedAt(copy.store, 1 + random.int(14))),
      () => expireInCopy(pruneIn),
      () => expireInCopy(purgeIn),
    ];

    await run();
    for (let step = 0; step < 30; step++) {
      nowMs += random.int(3) * dayMs + 3600_000;
      const action = random.pick([...inOriginal, ...onCopy]);
      await action();
      if (!hasCopy() || inOriginal.includes(action)) continue;
      const [log, originalLog] = [await logOf(copy), await logOf(setup)];
      expect(keptIn(log)).toEqual([...inCopy].sort((a, b) => b - a));
      for (const { expired, head, ...described } of log.filter((each) => !each.expired))
        expect(originalLog).toContainEqual(expect.objectContaining(described));
      for (const { snapshot, time } of log.length > 0 ? [log[0], random.pick(log)] : []) {
        // The snapshots of one run have one time, which stands for the last of them.
        const last = log.find((each) => each.time === time).snapshot;
        const [at, meant] = random.chance(0.5) ? [snapshot, snapshot] : [new Date(time), last];
        if (inCopy.has(meant)) await copy.expectRestores(shown.get(meant), at);
        else await expect(copy.restore({ at })).rejects.toMatchObject({ code: "not-found" });
      }
    }
    await run();
    await send();
    await copy.expectRestores();
  },
);
