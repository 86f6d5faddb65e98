/** Breaks up long synchronous work on objects, so that other work and an abort signal get through. */
import { setImmediate } from "node:timers/promises";
import { KiB, MiB } from "../../base/limits.ts";

/** The fixed cost of an object, as the number of bytes that take as long to copy. */
const workPerObject = 4 * KiB;
const workPerPause = 32 * MiB;

/** Use it as `if (pacer.isDue(bytes)) await pacer.pause()`, since an `await` for every object would be slow. */
export class Pacer {
  private work = 0;

  constructor(private readonly signal: AbortSignal | undefined) {
    signal?.throwIfAborted();
  }

  /** Counts the work on one object, and says whether it is time to pause. */
  isDue(bytes = 0): boolean {
    return (this.work += bytes + workPerObject) > workPerPause;
  }

  /** Throws if the signal has fired. */
  async pause(): Promise<void> {
    this.work = 0;
    await setImmediate();
    this.signal?.throwIfAborted();
  }
}
