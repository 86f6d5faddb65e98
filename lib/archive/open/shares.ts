/** Keeps operations that run side by side within the process's memory and scratch disk. */
import { usableMemoryBytes } from "../../pack/index/cpu-and-memory.ts";
import { Scratch } from "./scratch.ts";

export interface Share {
  maxMemoryBytes: number;
  maxScratchBytes: number;
}

/** Gives each of `runs` operations an equal share, or lets one run alone once those under way have ended. */
export class Shares {
  private readonly running = new Set<Promise<unknown>>();
  /** Set while an operation is alone, or waits to be. No other starts meanwhile. */
  private alone: Promise<unknown> | undefined;

  constructor(
    readonly runs: number,
    private readonly maxScratchBytes = Infinity,
  ) {}

  async beside<T>(work: (share: Share) => Promise<T>): Promise<T> {
    while (this.alone) await this.alone;
    const run = this.share().then(work);
    this.running.add(run);
    return run.finally(() => this.running.delete(run));
  }

  async byItself<T>(work: () => Promise<T>): Promise<T> {
    while (this.alone) await this.alone;
    const run = Promise.allSettled(this.running).then(() => work());
    this.alone = Promise.allSettled([run]).then(() => (this.alone = undefined));
    return run;
  }

  private async share(): Promise<Share> {
    const diskBytes = Math.min(this.maxScratchBytes, await new Scratch().freeBytes());
    return {
      maxMemoryBytes: Math.floor(usableMemoryBytes() / this.runs),
      maxScratchBytes: Math.floor(diskBytes / this.runs),
    };
  }
}
