/** One schedule: a seeded round of concurrent work on one archive, under some hazards, and its verdict. */
import assert from "node:assert/strict";
import { archive } from "../../../lib/archive/archive.ts";
import { compact } from "../../../lib/archive/compact.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { Random } from "../../support/random.ts";
import { harm, openHoles } from "./harm.ts";
import type { Judge } from "./judge.ts";
import { MemoryStore } from "./memory-store.ts";
import { type Actor, type Fault, Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import { dayMs, type Story } from "./story.ts";
import { assertTrue, Verdict } from "./verdict.ts";

export const rounds = 6;
export const sourceVersions = 7 + 3 * rounds;

export type Stage = { source: Source; judge: Judge; scratchDir: string; tamper?: (store) => unknown };

export type Hazards = {
  faults?: Fault[];
  /** How many files are harmed before the round. */
  harms?: number;
  /** The chance that a process's clock is wrong. */
  skew?: number;
};

const clockErrorsMs = [-365 * dayMs, -3 * dayMs, -3600_000, 3600_000, 3 * dayMs, 365 * dayMs];

export class Schedule {
  private readonly story: Story;
  private readonly random: Random;
  private readonly store: MemoryStore;
  private readonly scheduler: Scheduler;
  private readonly published = new Map<string, number>();

  constructor(
    private readonly stage: Stage,
    start: Story,
    private readonly hazards: Hazards = {},
  ) {
    const story = (this.story = start.copy());
    this.random = new Random(story.seed * 100 + story.round);
    this.store = new MemoryStore(story.files, () => new Date(story.nowMs));
    const order = new Random(this.random.int(2 ** 31));
    this.scheduler = new Scheduler(this.store, order, hazards.faults ?? [], () => this.afterRequest());
  }

  /** Returns where the round left the story, and its store requests: the places for a fault. */
  async run() {
    const { random, story, stage, scheduler } = this;
    try {
      scheduler.trace.push(...harm(story, random, this.hazards.harms ?? 0));
      const supply = stage.judge.supplyOf(story.files);
      stage.source.current = story.version;
      stage.source.isGone = false;
      await scheduler.run(this.cast());
      story.version = stage.source.current;
      story.keptFrom = Math.max(
        story.keptFrom,
        ...[...story.entries.values()].map(({ keptFrom }) => keptFrom ?? 1),
      );
      story.earlier.push(new Map(story.files));
      await new Verdict(stage, story, random).reach(supply);
      story.nowMs += random.pick([1000, 2 * dayMs]);
      story.round++;
      return { end: story, requests: scheduler.requests, trace: scheduler.trace };
    } catch (error) {
      const place = `seed ${story.seed}, round ${story.round}, ${JSON.stringify(this.hazards)}`;
      throw Object.assign(new Error(`${place}: ${error.message}`, { cause: error }), {
        trace: scheduler.trace,
      });
    }
  }

  private cast() {
    const { random, story } = this;
    const upkeep = [compact, compact, sweep, verify, repair].map((work) => () => this.actor(work));
    const roles = [
      () => this.archiver(random.chance(0.3)),
      ...(story.round === 0
        ? []
        : [...upkeep, () => this.pruner(random.pick([1, 2, 4, 1000])), () => this.restorer()]),
    ];
    const others = Array.from({ length: story.round === 0 ? 1 : 2 }, () => random.pick(roles)());
    if (story.isHarmed && random.chance(0.6)) others.push(this.repairer());
    return [this.archiver(random.chance(0.2)), this.pusher(1 + random.int(3)), ...others];
  }

  /** A process that does `work` by its own clock. */
  private actor(work): Actor {
    const { stage, story, random, hazards } = this;
    const errorMs = random.chance(hazards.skew ?? 0) ? random.pick(clockErrorsMs) : 0;
    return async ({ store, turn }) => {
      const options = {
        ...story.settings,
        store: stage.tamper?.(store) ?? store,
        scratchDir: stage.scratchDir,
        retryDelayMs: 0,
        credentials: turn,
        now: () => new Date(story.nowMs + errorMs),
      };
      await work(stage.source.url, options).catch((error) => {
        // A first run may have died, and a prune may expire what a restore was reading.
        if (error.code !== "not-found" && !(error.code === "damaged" && story.isHarmed)) throw error;
      });
    };
  }

  private pusher(pushes: number): Actor {
    return async ({ turn }) => {
      for (let push = 0; push < pushes; push++) {
        // Idle turns spread the pushes over the other processes' work.
        for (let idle = 0; idle < 6; idle++) await turn();
        this.stage.source.current++;
      }
    };
  }

  private archiver(inSteps: boolean) {
    const { versions } = this.stage.source;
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
      const { refs = {}, kind } = this.story.entries.get(snapshot) ?? {};
      const clock = kind === "snapshot" && refs["refs/heads/clock"]?.new;
      const version = clock ? versions.findIndex((each) => each.clock === clock) : listed.at(-1);
      assert(version >= listed.at(-1), `snapshot ${snapshot} is older than what its run listed`);
      const moved = changes.find(({ ref }) => ref === "refs/heads/clock");
      if (moved) assert.equal(clock, moved.new, `snapshot ${snapshot} is not the one that its run made`);
      const lfs = options.lfs
        ? versions[version].lfs.filter((oid) => gaps.every((gap) => gap.oid !== oid))
        : [];
      this.story.acknowledged.push({ snapshot, version, lfs });
    });
  }

  private pruner(keepLast: number) {
    return this.actor((url, options) => prune(url, { ...options, keepLast }));
  }

  private restorer() {
    return this.actor(async (_, options) => {
      const before = [...this.story.acknowledged];
      assertTrue(this.story, undefined, await this.stage.judge.restore(undefined, options), before);
    });
  }

  /** A repair that finishes with one entry lost, and the manifest above it, has seen both of its sides. */
  private repairer() {
    const { story } = this;
    const [hole, ...others] = openHoles(story);
    const isMendable =
      hole &&
      others.length === 0 &&
      story.holes.at(-1) <= story.claimOf("manifest.json") &&
      story.untold.size === 0;
    return this.actor(async (url, options) => {
      await repair(url, options);
      const repairs = [...story.entries].filter(([number, { kind }]) => kind === "repair" && number > hole);
      if (isMendable)
        story.menders.set(
          hole,
          repairs.map(([number]) => number),
        );
    });
  }

  private afterRequest() {
    const { story, published } = this;
    story.nowMs++;
    for (const name of story.isHarmed ? [] : (["packed-refs", "manifest.json"] as const)) {
      const number = story.claimOf(name);
      assert(number >= (published.get(name) ?? 0), `${name} went back in time`);
      published.set(name, number);
    }
  }
}
