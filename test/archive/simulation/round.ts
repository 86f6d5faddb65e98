/**
 * One round of the simulation: damages files, runs concurrent processes with faults, and checks the result.
 */
import assert from "node:assert/strict";
import { archive } from "../../../lib/archive/archive.ts";
import { compact } from "../../../lib/archive/compact.ts";
import { runPrune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { Random } from "../../support/random.ts";
import { damageFiles, unrepairedEntries } from "./damage.ts";
import type { GitChecker } from "./git-checker.ts";
import { MemoryStore } from "./memory-store.ts";
import { type Actor, type Fault, Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import { dayMs, type Scenario } from "./scenario.ts";
import { assertRightRestore, Invariants } from "./invariants.ts";

export const rounds = 6;
export const sourceVersions = 7 + 3 * rounds;

export type Setup = { source: Source; checker: GitChecker; scratchDir: string; tamper?: (store) => unknown };

export type RoundFaults = {
  faults?: Fault[];
  /** How many files are damaged before the round. */
  damages?: number;
  /** The chance that a process's clock is wrong. */
  skew?: number;
};

const clockErrorsMs = [-365 * dayMs, -3 * dayMs, -3600_000, 3600_000, 3 * dayMs, 365 * dayMs];

export class Round {
  private readonly scenario: Scenario;
  private readonly random: Random;
  private readonly store: MemoryStore;
  private readonly scheduler: Scheduler;
  private readonly published = new Map<string, number>();

  constructor(
    private readonly setup: Setup,
    start: Scenario,
    private readonly injected: RoundFaults = {},
  ) {
    const scenario = (this.scenario = start.copy());
    this.random = new Random(scenario.seed * 100 + scenario.round);
    this.store = new MemoryStore(scenario.files, () => new Date(scenario.nowMs));
    const order = new Random(this.random.int(2 ** 31));
    this.scheduler = new Scheduler(this.store, order, injected.faults ?? [], () => this.afterRequest());
  }

  /** Returns the scenario after the round, and the number of store requests, at any of which a fault can go. */
  async run() {
    const { random, scenario, setup, scheduler } = this;
    try {
      scheduler.trace.push(...damageFiles(scenario, random, this.injected.damages ?? 0));
      const available = setup.checker.objectsStoredIn(scenario.files);
      setup.source.current = scenario.version;
      setup.source.isGone = false;
      await scheduler.run(this.chooseActors());
      scenario.version = setup.source.current;
      scenario.keptFrom = Math.max(
        scenario.keptFrom,
        ...[...scenario.entries.values()].map(({ keptFrom }) => keptFrom ?? 1),
      );
      const ranges = [...scenario.entries.values()].flatMap(({ expired = [] }) => expired);
      for (const [first, last] of ranges)
        for (let number = first; number <= last; number++) scenario.expired.add(number);
      scenario.earlier.push(new Map(scenario.files));
      await new Invariants(setup, scenario, random).assertAll(available);
      scenario.nowMs += random.pick([1000, 2 * dayMs]);
      scenario.round++;
      return { end: scenario, requests: scheduler.requests, trace: scheduler.trace };
    } catch (error) {
      const place = `seed ${scenario.seed}, round ${scenario.round}, ${JSON.stringify(this.injected)}`;
      throw Object.assign(new Error(`${place}: ${error.message}`, { cause: error }), {
        trace: scheduler.trace,
      });
    }
  }

  private chooseActors() {
    const { random, scenario } = this;
    const upkeep = [compact, compact, sweep, verify, repair].map((work) => () => this.actor(work));
    const roles = [
      () => this.archiver(random.chance(0.3)),
      ...(scenario.round === 0
        ? []
        : [...upkeep, () => this.pruner(random.pick([1, 2, 4, 1000])), () => this.restorer()]),
    ];
    const others = Array.from({ length: scenario.round === 0 ? 1 : 2 }, () => random.pick(roles)());
    if (scenario.isDamaged && random.chance(0.6)) others.push(this.repairer());
    return [this.archiver(random.chance(0.2)), this.pusher(1 + random.int(3)), ...others];
  }

  /** A process that does `work` by its own clock. */
  private actor(work): Actor {
    const { setup, scenario, random, injected } = this;
    const errorMs = random.chance(injected.skew ?? 0) ? random.pick(clockErrorsMs) : 0;
    return async ({ store, turn }) => {
      const options = {
        ...scenario.settings,
        store: setup.tamper?.(store) ?? store,
        scratchDir: setup.scratchDir,
        retryDelayMs: 0,
        credentials: turn,
        now: () => new Date(scenario.nowMs + errorMs),
      };
      await work(setup.source.url, options).catch((error) => {
        // A first run may have died, and a prune may expire what a restore was reading.
        if (error.code !== "not-found" && !(error.code === "damaged" && scenario.isDamaged)) throw error;
      });
    };
  }

  private pusher(pushes: number): Actor {
    return async ({ turn }) => {
      for (let push = 0; push < pushes; push++) {
        // Idle turns spread the pushes over the other processes' work.
        for (let idle = 0; idle < 6; idle++) await turn();
        this.setup.source.current++;
      }
    };
  }

  private archiver(inSteps: boolean) {
    const { versions } = this.setup.source;
    return this.actor(async (url, options) => {
      const listed = [];
      const onSelected = (refs) =>
        listed.push(versions.findIndex(({ clock }) => refs.some(({ id }) => id === clock)));
      const { snapshot, changes, gaps } = await archive(url, {
        ...options,
        onSelected,
        maxPackBytes: inSteps ? 5000 : undefined,
      }).catch((error) => {
        throw error.code === "not-found" ? new Error(error.message) : error;
      });
      // A run that changed nothing reports the latest snapshot, which may be newer than its listing.
      const { refs = {}, kind } = this.scenario.entries.get(snapshot) ?? {};
      const clock = kind === "snapshot" && refs["refs/heads/clock"]?.new;
      const version = clock ? versions.findIndex((each) => each.clock === clock) : listed.at(-1);
      assert(version >= listed.at(-1), `snapshot ${snapshot} is older than what its run listed`);
      const moved = changes.find(({ ref }) => ref === "refs/heads/clock");
      if (moved) assert.equal(clock, moved.new, `snapshot ${snapshot} is not the one that its run made`);
      const lfs = options.lfs
        ? versions[version].lfs.filter((oid) => gaps.every((gap) => gap.oid !== oid))
        : [];
      this.scenario.acknowledged.push({ snapshot, version, lfs });
    });
  }

  /** Half of the prunes are automatic ones that hold every third number, so that scattered snapshots expire. */
  private pruner(keepLast: number) {
    const holds = this.random.chance(0.5) ? async () => (number) => number % 3 === 1 : undefined;
    return this.actor((url, options) => runPrune(url, { ...options, keepLast }, holds));
  }

  private restorer() {
    return this.actor(async (_, options) => {
      const before = [...this.scenario.acknowledged];
      assertRightRestore(
        this.scenario,
        undefined,
        await this.setup.checker.restore(undefined, options),
        before,
      );
    });
  }

  /**
   * A process that repairs. If only one entry is lost and the manifest is newer, the repair can read the
   * state before and after that entry, so it must recover the entry's change.
   */
  private repairer() {
    const { scenario } = this;
    const [lostEntry, ...others] = unrepairedEntries(scenario);
    const isRepairable =
      lostEntry &&
      others.length === 0 &&
      scenario.lostEntries.at(-1) <= scenario.entryNamedIn("manifest.json") &&
      scenario.unrecoverable.size === 0;
    return this.actor(async (url, options) => {
      await repair(url, options);
      const repairs = [...scenario.entries].filter(
        ([number, { kind }]) => kind === "repair" && number > lostEntry,
      );
      if (isRepairable)
        scenario.repairsOf.set(
          lostEntry,
          repairs.map(([number]) => number),
        );
    });
  }

  private afterRequest() {
    const { scenario, published } = this;
    scenario.nowMs++;
    for (const name of scenario.isDamaged ? [] : (["packed-refs", "manifest.json"] as const)) {
      const number = scenario.entryNamedIn(name);
      assert(number >= (published.get(name) ?? 0), `${name} went back in time`);
      published.set(name, number);
    }
  }
}
