/** Counts what one restore has seen arrive, and what has not, over all of its passes. */
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import type { MetadataKind, RestoredMetadata, RestoreGap } from "../../messages/restore.ts";

/** After this many temporary failures of the same write, it counts as refused. */
const maxTries = 3;

type Totals = Pick<RestoredMetadata, "created" | "existing" | "resumed" | "renumbered" | "gaps">;

export class RestoreTally {
  private creations = 0;
  private readonly written = new Set<string>();
  private readonly created = noneCreated();
  /** The writes that were sent and not answered. */
  private readonly unconfirmed = new Set<string>();
  /** The items and releases that are on the forge, by their keys. */
  private readonly seen = new Map<string, "created" | "existing" | "resumed">();
  private readonly failures = new Map<string, { tries: number; error: PackvaultError }>();
  private readonly gaps = new Map<string, RestoreGap>();
  private readonly renumbered = new Map<string, string>();

  /** How many different writes the forge has taken. It grows only while the restore gets somewhere. */
  get writes(): number {
    return this.creations + this.written.size;
  }

  get totals(): Totals {
    const seen = [...this.seen.values()];
    return {
      created: this.created,
      existing: seen.filter((each) => each !== "created").length,
      resumed: seen.filter((each) => each === "resumed").length,
      renumbered: Array.from(this.renumbered, ([from, to]) => ({ from, to })),
      gaps: [...this.gaps.values()],
    };
  }

  /** Forgets the gaps that the next pass will find again, unless it fills them. */
  startPass(): void {
    for (const [key, { kind }] of this.gaps) if (kind !== "omitted") this.gaps.delete(key);
  }

  /** Runs a write that creates something. If its reply is lost, `found` counts it in the next pass. */
  async create<T>(kind: MetadataKind, key: string, write: () => Promise<T>): Promise<T> {
    this.unconfirmed.add(`${kind} ${key}`);
    const result = await write();
    this.found(kind, key);
    return result;
  }

  /** Notes that the forge has something. */
  found(kind: MetadataKind, key: string): void {
    const isNew = this.unconfirmed.delete(`${kind} ${key}`);
    if (isNew) this.created[kind]++;
    if (isNew) this.creations++;
    if (["issues", "pullRequests", "releases"].includes(kind) && !this.seen.has(key))
      this.seen.set(key, isNew ? "created" : "existing");
  }

  /** Notes a write that is not counted, such as one that finishes an item. */
  wrote(key: string): void {
    this.written.add(key);
    if (this.seen.get(key) === "existing") this.seen.set(key, "resumed");
  }

  renumber(from: string, to: string): void {
    if (from !== to) this.renumbered.set(from, to);
  }

  gap(kind: RestoreGap["kind"], what: string, reason: string): undefined {
    this.gaps.set(`${what} ${reason}`, { kind, what: printable(what), reason: printable(reason) });
  }

  /** Runs `work`, and records the forge's refusal of it as a gap. What would stop other work too is thrown. */
  async orGap<T>(what: string, work: () => Promise<T>): Promise<T | undefined> {
    const result = await this.orRefusal(what, work);
    return result instanceof PackvaultError ? this.gap("failed", what, result.problem) : result;
  }

  /** Runs `work`, and returns the forge's refusal of it. A temporary failure that keeps coming back is a refusal too. */
  async orRefusal<T>(what: string, work: () => Promise<T>): Promise<T | PackvaultError> {
    const { tries = 0, error: last } = this.failures.get(what) ?? {};
    if (tries >= maxTries) return last!;
    try {
      return await work();
    } catch (error) {
      if (isRefusal(error)) return error;
      if (hasCode(error, "server", "network"))
        this.failures.set(what, { tries: error.problem === last?.problem ? tries + 1 : 1, error });
      throw error;
    }
  }
}

/** Whether the forge has refused one request for what it holds, or has not done what it was asked. */
export function isRefusal(error: unknown): error is PackvaultError {
  return hasCode(error, "server", "not-found", "too-large", "unsupported") && !error.retryable;
}

export function noneCreated(): RestoredMetadata["created"] {
  return {
    issues: 0,
    pullRequests: 0,
    comments: 0,
    labels: 0,
    milestones: 0,
    releases: 0,
    files: 0,
    protections: 0,
  };
}
