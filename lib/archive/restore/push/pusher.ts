/** Makes single pushes. It retries temporary failures, and learns what the remote holds and how much it takes. */
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import { KiB, MiB } from "../../../base/limits.ts";
import { count, formatBytes, printable } from "../../../base/text.ts";
import type { Oid } from "../../../git/object-id.ts";
import type { RefName } from "../../../git/ref-name.ts";
import type { Capabilities } from "../../../remote/capabilities.ts";
import { retrying, throwIfAborted } from "../../../remote/retry.ts";
import type { PushedRef } from "../push-types.ts";
import { deniedWrite, type Destination } from "./destination.ts";
import type { History } from "./history.ts";
import { encodeCommands, type PushReport, type RefCommand } from "./receive-pack.ts";
import type { PushRequest } from "./receiver.ts";
import { type RefRefusal, remedies, saysTooLarge, saysTooManyCommits } from "./refusals.ts";

export type PushOutcome =
  /** The remote answered. It accepted every ref that is not in `statuses`. */
  | { kind: "answered"; statuses: Map<RefName, string>; messages: string[] }
  /** The push is too large, or failed as such a push may. `refusal` is absent if it was not even sent. */
  | { kind: "too-large"; refusal?: RefRefusal }
  /** The remote gave no answer, though it has taken a push of this size. */
  | { kind: "failed"; refusal: RefRefusal };

/** GitHub refuses a push of 2 GB, and may only say so after the whole upload. */
const defaultMaxPushBytes = 1536 * MiB;
/** No remote's limit on size is lower than this. */
const alwaysFitsBytes = 4 * KiB;
/** A larger push that fails without an answer is divided at once, since sending it again costs more. */
const maxResentBytes = 32 * MiB;
/** After this many pushes in a row fail for a cause other than size, the remote counts as out of service. */
const maxFailuresInARow = 8;

export class Pusher {
  /** The bytes of the pushes that the remote accepted, and of the last of them. */
  sentBytes = 0;
  lastBytes = 0;
  /** The size above which a push is divided, if it can be. */
  maxBytes: number;
  /** Set once no push can succeed, with the reason. */
  stopped: RefRefusal | undefined;
  private largestAcceptedBytes = 0;
  /** The smallest push that the remote called too large. */
  private refusedBytes = Infinity;
  private failuresInARow = 0;
  private readonly firstValues: ReadonlyMap<RefName, Oid>;

  private constructor(
    private readonly destination: Destination,
    readonly history: History,
    private readonly capabilities: Capabilities,
    /** The remote's value of each ref that is to be pushed, as the plan saw it or as a push has left it. */
    readonly values: Map<RefName, Oid>,
    /** Objects that the remote holds with all that they reach, and that are in `history`. */
    readonly held: Set<Oid>,
    private readonly ceilingBytes: number,
  ) {
    this.firstValues = new Map(values);
    this.maxBytes = ceilingBytes;
  }

  static async start(
    destination: Destination,
    history: History,
    capabilities: Capabilities,
    updates: readonly PushedRef[],
    maxPushBytes = defaultMaxPushBytes,
  ): Promise<Pusher> {
    const held = new Set((await history.types(destination.refs.values())).keys());
    const values = new Map(updates.flatMap(({ ref, old }): [RefName, Oid][] => (old ? [[ref, old]] : [])));
    return new Pusher(destination, history, capabilities, values, held, maxPushBytes);
  }

  /**
   * Moves each ref from its last known value to the one in `goals`. `isDivisible` says that the caller can make
   * smaller pushes of it. The pack also has what `extra` reaches.
   */
  async push(goals: ReadonlyMap<RefName, Oid>, isDivisible: boolean, extra?: Oid): Promise<PushOutcome> {
    if (this.stopped) return { kind: "failed", refusal: this.stopped };
    const commands = Array.from(goals, ([ref, id]) => ({ ref, old: this.values.get(ref) ?? null, new: id }));
    // The remote has the objects of a ref's first value, even if they are not here.
    const isNew = ({ ref, new: id }: RefCommand): boolean => this.firstValues.get(ref) !== id;
    const wanted = [...commands.filter(isNew).map(({ new: id }) => id), ...(extra ? [extra] : [])];
    const request = await this.history.writeRequest(
      encodeCommands(commands, this.history.shallow, this.capabilities),
      { wanted, held: this.held },
      this.capabilities,
      isDivisible ? this.maxBytes : Infinity,
    );
    if (!request) return { kind: "too-large" };
    const { size } = request;
    if (size >= this.refusedBytes) return this.tooLarge(size, `it refused ${formatBytes(this.refusedBytes)}`);

    const mayResend = !isDivisible || size <= Math.max(maxResentBytes, this.largestAcceptedBytes);
    const attempt = (): Promise<PushOutcome | PackvaultError> =>
      this.send(commands, request).catch((error: unknown) =>
        !mayResend && hasCode(error, "network", "server") ? error : Promise.reject(error),
      );
    const outcome = await retrying(attempt, this.destination.options).catch((error: unknown) =>
      this.ofRemote(error),
    );
    if (outcome instanceof PackvaultError) return this.afterFailure(outcome, commands, size);
    if (outcome.kind === "answered") this.record(commands, outcome.statuses, size, extra);
    return outcome;
  }

  /** Sends a push once. Throws if the remote gave no answer, and does not hold the new values. */
  private async send(commands: readonly RefCommand[], request: PushRequest): Promise<PushOutcome> {
    const { receiver, options } = this.destination;
    const message = `pushing ${count(commands.length, "ref")} in ${formatBytes(request.size)}`;
    options.report?.({ kind: request.size > maxResentBytes ? "notice" : "detail", message });
    const { report, failure } = await receiver.send(request, this.capabilities);
    throwIfAborted(options.signal);
    const messages = report.messages.map((line) => receiver.hide(line));
    const statuses = statusesOf(commands, report, (text) => receiver.hide(text));

    const isAllRefused = !statuses || statuses.size === commands.length;
    const words = [...messages, ...new Set(statuses?.values())];
    if (hasCode(failure, "too-large") || (isAllRefused && saysTooLarge(words))) {
      this.refusedBytes = request.size;
      const said = hasCode(failure, "too-large") ? "HTTP 413" : words.find((line) => saysTooLarge([line]))!;
      return this.tooLarge(request.size, printable(said, 300));
    }
    if (isAllRefused && saysTooManyCommits(words)) {
      const refusal = { reason: printable(words.join(" "), 300), remedy: remedies.rule };
      return { kind: "too-large", refusal };
    }
    if (statuses) return { kind: "answered", statuses, messages };
    if (failure instanceof PackvaultError && failure.httpStatus! < 500) throw failure;
    // The push may have worked, and only its answer been lost.
    const { refs } = await this.destination.advertise();
    const absent = commands.filter(({ ref, new: id }) => refs.get(ref) !== id);
    const isChange = commands.some(({ old, new: id }) => old !== id);
    if (absent.length < commands.length && isChange)
      return {
        kind: "answered",
        statuses: new Map(absent.map(({ ref }) => [ref, "no answer came"])),
        messages,
      };
    const said = messages.length > 0 ? `: ${printable(messages.slice(-3).join(" "), 300)}` : "";
    throw failure ?? new PackvaultError("network", `the remote hung up${said}`, { retryable: true });
  }

  private record(
    commands: readonly RefCommand[],
    statuses: Map<RefName, string>,
    size: number,
    extra?: Oid,
  ): void {
    this.failuresInARow = 0;
    if (statuses.size === commands.length) return;
    for (const { ref, new: id } of commands) {
      if (statuses.has(ref)) continue;
      this.values.set(ref, id);
      if (this.firstValues.get(ref) !== id) this.held.add(id);
    }
    if (extra) this.held.add(extra);
    this.sentBytes += this.lastBytes = size;
    this.largestAcceptedBytes = Math.max(this.largestAcceptedBytes, size);
    // A failure that the remote did not explain may have been a short outage, so the size slowly grows back.
    const grown = this.refusedBytes === Infinity ? this.maxBytes * 1.05 : this.maxBytes;
    this.maxBytes = Math.min(this.ceilingBytes, Math.max(grown, size));
  }

  /** Returns an error that the remote caused, and throws any other. */
  private ofRemote(error: unknown): PackvaultError {
    throwIfAborted(this.destination.options.signal);
    if (error instanceof PackvaultError) return error;
    throw error;
  }

  private tooLarge(bytes: number, evidence: string): PushOutcome {
    this.shrink(bytes);
    const reason = `a push of ${formatBytes(bytes)} is over the remote's limit (${evidence})`;
    return { kind: "too-large", refusal: { reason, remedy: remedies.size } };
  }

  private shrink(failedBytes: number): void {
    const fits = this.largestAcceptedBytes < failedBytes ? this.largestAcceptedBytes : 0;
    this.maxBytes = Math.min(this.maxBytes, Math.max(failedBytes / 2, fits, alwaysFitsBytes));
  }

  /** Returns the outcome of a push that got no answer. Throws if the credentials have never been accepted. */
  private async afterFailure(
    error: PackvaultError,
    commands: readonly RefCommand[],
    size: number,
  ): Promise<PushOutcome> {
    const { problem, httpStatus } = error;
    if (error.code === "auth" && this.sentBytes === 0) throw deniedWrite(error);
    if (error.code === "rate-limited" || httpStatus === 401) {
      const wait = error.retryAfterMs ? `in ${Math.ceil(error.retryAfterMs / 1000)} s` : "later";
      const remedy =
        httpStatus === 401 ? "Renew the token, and run the command again." : `Run the command again ${wait}.`;
      this.stopped = { reason: problem, remedy };
      return { kind: "failed", refusal: this.stopped };
    }
    if (httpStatus !== undefined && httpStatus < 500 && httpStatus !== 408)
      return { kind: "answered", statuses: new Map(commands.map(({ ref }) => [ref, problem])), messages: [] };

    const isInService = await this.destination.receiver.probe().then(
      () => true,
      (cause: unknown) => !this.ofRemote(cause).retryable,
    );
    if (isInService && size > Math.max(this.largestAcceptedBytes, alwaysFitsBytes)) {
      // Forges and proxies often end a push that is too large with HTTP 500, or by hanging up.
      this.shrink(size);
      const taken =
        this.sentBytes > 0 ? `, though it took one of ${formatBytes(this.largestAcceptedBytes)}` : "";
      const reason = `the remote broke off a push of ${formatBytes(size)}${taken} (${problem})`;
      const remedy = `If the remote was failing, run the command again. Otherwise it limits size. ${remedies.size}`;
      return { kind: "too-large", refusal: { reason, remedy } };
    }
    const refusal = { reason: problem, remedy: `The remote is failing. ${remedies.again}` };
    if (!isInService || ++this.failuresInARow >= maxFailuresInARow) this.stopped = refusal;
    return { kind: "failed", refusal };
  }
}

/** Returns the status of each ref that was refused, or undefined if the report is incomplete. */
function statusesOf(
  commands: readonly RefCommand[],
  { unpackError, refs }: PushReport,
  hide: (text: string) => string,
): Map<RefName, string> | undefined {
  if (unpackError === undefined && commands.some(({ ref }) => !refs.has(ref))) return undefined;
  return new Map(
    commands.flatMap(({ ref }): [RefName, string][] => {
      const status = unpackError ?? refs.get(ref);
      return status ? [[ref, hide(status)]] : [];
    }),
  );
}
