/**
 * Spreads the resolving of a pack's deltas over threads: decides how many to start, and when. The resolving itself
 * is `DeltaResolver`'s job.
 */
import { setImmediate, setTimeout } from "node:timers/promises";
import type { Report } from "../../base/events.ts";
import { GiB, KiB, MiB } from "../../base/limits.ts";
import { sharedArray } from "../format/bytes.ts";
import { checkExpansion, isExpansionAllowed } from "../format/errors.ts";
import type { Inspection } from "../fsck/inspector.ts";
import { usableThreads } from "./cpu-and-memory.ts";
import {
  DeltaResolver,
  nextRootCounter,
  repeatedCounter,
  resolvedCounter,
  type ResolveJob,
  workPerDelta,
} from "./delta-resolver.ts";
import { bytesPerObject, linkDeltas } from "./entry-table.ts";
import type { FirstPass, PassOptions } from "./first-pass.ts";
import type { WorkerClient } from "./worker-client.ts";

/** The least work, in bytes to hash, for which another thread saves more than it costs to start. */
const workPerThread = 64 * MiB;
/** The least new work, in bytes to hash, for which a round is started during the download. */
const minRoundWork = 8 * MiB;
/** While there is room to keep entries, a round's new work must be this many times what the last one repeated. */
const workPerRepeated = 2;
/** The most work that the download waits for. A server may drop a client that stops reading for long. */
const maxAwaitedWork = 2 * GiB;
/** The memory that a thread needs for its heap, its code and the bases that it holds. */
const threadMemoryBytes = 48 * MiB;

export interface PoolOptions {
  /** How many threads to use, memory permitting. By default that depends on the pack's size and the CPUs. */
  threads?: number;
  report?: Report;
  signal?: AbortSignal;
}

/**
 * Resolves one pack's deltas in rounds. Each round takes the deltas scanned since the last. Worker threads run the
 * rounds during the download. The main thread helps when the scan is too far ahead, and once the download has ended.
 */
export class ResolverPool {
  private readonly workers: WorkerClient[] = [];
  private readonly cpus = usableThreads();
  private readonly counters = sharedArray(Int32Array, 3);
  /** The latest round. */
  private job: ResolveJob | undefined;
  /** The value of `work` when the latest round began. */
  private workAtRoundStart = 0;
  /** The new work of the latest round. */
  private roundWork = 0;
  private resolver: DeltaResolver | undefined;
  private busyWorkers = 0;
  private workersDone: Promise<unknown> = Promise.resolve();

  private readonly failures: unknown[] = [];

  constructor(
    private readonly path: string,
    private readonly pass: FirstPass,
    private readonly passOptions: PassOptions,
    private readonly options: PoolOptions,
  ) {}

  /**
   * Call after each chunk is scanned. Starts a round if there is enough new work and the workers are idle. If the scan
   * can keep no more entries, it first ends the round before, since that costs less than to inflate them again.
   */
  async keepUp(packBytes: number): Promise<void> {
    if (this.failures.length > 0) throw this.failures[0];
    if (this.pass.objectCount === 0) return;
    await this.startWorkers();
    const { expandedBytes, refChildren, kept } = this.pass;
    // A pack with ref deltas waits for the last round.
    if (refChildren.length > 0 || !isExpansionAllowed(expandedBytes, packBytes, this.passOptions.limits))
      return;
    if (kept.isNearlyFull && this.busyWorkers > 0 && this.roundWork <= maxAwaitedWork)
      await this.finishRound();
    if (this.busyWorkers > 0) return;

    // Each round must rebuild the older bases that it needs, so the new work must outweigh that.
    const newWork = this.work - this.workAtRoundStart;
    const repeatedWork = this.counters[repeatedCounter]! * KiB;
    const isAlone = this.threadCount === 1;
    const isDue = kept.isNearlyFull
      ? newWork >= repeatedWork
      : !isAlone && newWork >= Math.max(minRoundWork, workPerRepeated * repeatedWork);
    if (!isDue || (isAlone && newWork > maxAwaitedWork)) return;
    this.beginRound(packBytes);
    if (this.busyWorkers === 0) await this.finishRound();
  }

  /**
   * Resolves every remaining delta whose base is in the pack. Returns the last job and each thread's inspection.
   */
  async finish(packBytes: number): Promise<{ job: ResolveJob; inspections: Inspection[] }> {
    const { pass } = this;
    // A pack with ref deltas may be thin, and is checked later: its bases count toward its size, and are not known
    // yet.
    if (pass.refChildren.length === 0) checkExpansion(pass.expandedBytes, packBytes, this.passOptions.limits);
    if (this.job) await this.finishRound(this.options.report);
    await this.startWorkers();
    const job = this.beginRound(packBytes);
    await this.finishRound(this.options.report);
    const inspections = await Promise.all(this.workers.map((worker) => worker.finish()));
    return { job, inspections: [pass.inspector.inspection, ...inspections.flatMap((found) => found ?? [])] };
  }

  async stop(): Promise<void> {
    this.resolver?.close();
    await Promise.all(this.workers.map((worker) => worker.stop()));
  }

  /** The work scanned so far, in bytes to hash, with an allowance for the fixed cost of each delta. */
  private get work(): number {
    return this.pass.expandedBytes + this.pass.deltaCount * workPerDelta;
  }

  /** How many threads the pack warrants so far, counting the main thread. */
  private get threadCount(): number {
    const { largestStepBytes, objectCount, deltaCount } = this.pass;
    if (deltaCount === 0) return 1;
    const spareBytes = this.passOptions.memoryBytes - objectCount * bytesPerObject;
    // Each thread holds a base, a delta and its result, with more bases and buffers that await garbage collection.
    const byMemory = Math.floor(spareBytes / (threadMemoryBytes + 3 * largestStepBytes));
    // Most entries turn out to be deltas, so estimating from the pack's header lets a worker start early.
    const byWork = 1 + Math.floor(Math.max(this.work, (objectCount * workPerDelta) / 2) / workPerThread);
    return Math.max(1, Math.min(byMemory, this.options.threads ?? Math.min(this.cpus, byWork)));
  }

  private async startWorkers(): Promise<void> {
    while (this.workers.length < this.threadCount - 1) {
      const { WorkerClient } = await import("./worker-client.ts");
      this.workers.push(new WorkerClient());
    }
  }

  /** Links the new deltas to their bases and sends the job to the workers, without waiting for them. */
  private beginRound(packBytes: number): ResolveJob {
    const { pass, passOptions, counters } = this;
    const { table, refChildren } = pass;
    // Any object may turn out to be the base of a ref delta, so with those every chain is walked.
    counters[nextRootCounter] = linkDeltas(table, refChildren.length > 0 ? 0 : (this.job?.table.count ?? 0));
    const workers = this.workers.slice(0, this.threadCount - 1);
    const job: ResolveJob = {
      ...passOptions,
      path: this.path,
      packBytes,
      objectCount: pass.objectCount,
      table: { ...table },
      kept: pass.kept.take(table.count),
      memoryBytes: passOptions.memoryBytes / (workers.length + 1),
      refBases: pass.refBases.state,
      refChildren: sharedArray(Int32Array, refChildren.length),
      counters,
    };
    job.refChildren.set(refChildren);
    counters[repeatedCounter] = 0;
    this.roundWork = this.work - this.workAtRoundStart;
    this.workAtRoundStart = this.work;
    this.busyWorkers = workers.length;
    const run = async (worker: WorkerClient): Promise<void> => {
      try {
        await worker.run(job);
      } catch (error) {
        this.failures.push(error);
      }
      this.busyWorkers--;
    };
    this.workersDone = Promise.all(workers.map(run));
    return (this.job = job);
  }

  /** Resolves deltas of the latest round on the main thread too, then waits for the workers. */
  private async finishRound(report?: Report): Promise<void> {
    const { signal } = this.options;
    const checkAndReport = (): void => {
      signal?.throwIfAborted();
      if (this.failures.length > 0) throw this.failures[0];
      const done = Atomics.load(this.counters, resolvedCounter);
      if (done > 0)
        report?.({
          kind: "progress",
          phase: "resolving",
          unit: "objects",
          done,
          total: this.pass.deltaCount,
        });
    };
    const resolver = (this.resolver ??= new DeltaResolver(this.job!, this.pass.inspector));
    resolver.beginRound(this.job!);
    // Yield often, so that an upload on this thread keeps moving.
    while (resolver.run(8 * MiB)) await setImmediate().then(checkAndReport);
    for (checkAndReport(); this.busyWorkers > 0; checkAndReport())
      await Promise.race([this.workersDone, setTimeout(100, undefined, { ref: false })]);
  }
}
