/** Keeps a share of a token's rate limit free for discovery and for pushes. */
import { setTimeout as sleep } from "node:timers/promises";
import { PackvaultError } from "../../base/errors.ts";
import { hourMs, minuteMs, secondMs } from "../../base/quantities.ts";
import { sha256 } from "../../git/object-id.ts";
import type { MetadataSource } from "./source.ts";

/** The share of each window that is left unused, and the number of requests if the forge does not give its limit. */
const reservedShare = 0.2;
const reservedRequests = 20;
/** A longer wait ends the run. GitLab's windows last a minute. */
const maxWaitMs = minuteMs + 5 * secondMs;

/** For each token that has reached its reserve: when its window ends. All runs of a process share this. */
const pausedUntil = new Map<string, number>();
/** For each token: how many requests are left before its reserve, and when its window ends. */
const windows = new Map<string, { spareRequests: number; endMs: number }>();

export class RateLimit {
  private readonly key: string;

  constructor(
    private readonly source: MetadataSource,
    private readonly options: { deadlineMs?: number; signal?: AbortSignal },
  ) {
    const { spec, place } = source;
    // Each installation of a GitHub App has a limit of its own.
    this.key = sha256(JSON.stringify([place.base, spec.token, spec.appId && spec.address.segments[0]]));
  }

  /** Waits a short while for the next window if the reserve is reached. Throws `rate-limited` for a longer wait. */
  async beforeRequest(): Promise<void> {
    const { deadlineMs = Infinity, signal } = this.options;
    const untilMs = pausedUntil.get(this.key) ?? 0;
    const waitMs = untilMs - Date.now();
    if (waitMs <= 0) return;
    if (waitMs <= maxWaitMs && untilMs < deadlineMs) return sleep(waitMs, undefined, { signal });
    const problem = `the rest of the rate limit of ${new URL(this.source.place.base).origin} is kept for other work`;
    throw new PackvaultError("rate-limited", problem, { retryable: true, retryAfterMs: waitMs });
  }

  /** Reads a reply's headers. `forgeMs` is the forge's own time, by which it gives the end of the window. */
  afterReply(header: (name: string) => string | undefined, forgeMs: number): void {
    const [limit, remaining, reset] = ["limit", "remaining", "reset"].map((name) =>
      Number(header(`x-ratelimit-${name}`) ?? header(`ratelimit-${name}`)),
    ) as [number, number, number];
    if (Number.isNaN(remaining)) return;
    const leftMs = reset > 1e9 ? reset * secondMs - forgeMs : reset * secondMs || minuteMs;
    const spareRequests = remaining - (limit * reservedShare || reservedRequests);
    windows.set(this.key, { spareRequests, endMs: Date.now() + leftMs });
    if (spareRequests <= 0) this.pause(leftMs);
  }

  /** Counts a request whose reply's headers are not seen: one that fails, or a download that is redirected. */
  countRequest(): void {
    const window = windows.get(this.key);
    if (window && !this.isOutdated && --window.spareRequests <= 0) this.pause(window.endMs - Date.now());
  }

  /** Whether the window that the forge last described has ended. */
  get isOutdated(): boolean {
    return (windows.get(this.key)?.endMs ?? Infinity) <= Date.now();
  }

  /** Stops this token's requests for a time, and returns until when. */
  pause(waitMs = minuteMs): number {
    const untilMs = Date.now() + Math.min(Math.max(waitMs, secondMs), hourMs + minuteMs);
    pausedUntil.set(this.key, untilMs);
    return untilMs;
  }
}
