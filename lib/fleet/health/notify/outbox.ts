/**
 * Keeps each notice in a file under `_notices/outbox/` until the `notify` URL has taken it. A sender first claims the
 * file with a conditional write, so no two send the same notice. It then empties the file, since the archive function
 * cannot delete. The empty file keeps that notice from being added again.
 */
import { setTimeout as sleep } from "node:timers/promises";
import * as v from "valibot";
import { noticesFolder } from "../../../archive/log/location.ts";
import { hasEnded, Scratch } from "../../../archive/open/scratch.ts";
import { type PackvaultError, toPackvaultError } from "../../../base/errors.ts";
import { inGroups } from "../../../base/groups.ts";
import { jsonOrUndefined } from "../../../base/json.ts";
import { mapParallel } from "../../../base/parallel.ts";
import { dayMs, hourMs, minuteMs, secondMs } from "../../../base/quantities.ts";
import type { Store, StoredObject } from "../../../store/store.ts";
import { type Notice, type UnsentNotice, unsentNoticeSchema } from "../../messages/stored.ts";
import type { Monitor } from "../monitor.ts";
import { maxTextLength } from "./chat-text.ts";
import { type NoticeContext, warnOfFailure } from "./context.ts";
import { callUrl } from "./secret-url.ts";

/** After this long, a claim is taken to be that of a killed sender. */
const claimMs = 2 * minuteMs;
/** Longer than SQS keeps a job that could raise its alert again. */
const keepSentMs = 30 * dayMs;
const maxDeletions = 200;
/** How long `sendAll` goes on: at most, and even after the deadline. */
const [maxSendingMs, minSendingMs] = [minuteMs, 5 * secondMs];
/** A larger backlog goes several notices to a message, since Slack takes about one message a second. */
const maxSentSingly = 50;
const maxRateLimits = 30;
const pushTimeoutMs = 2 * secondMs;

/** Until when each invocation or command leaves new notices in the outbox, so that a dead URL delays only one run. */
const pauses = new WeakMap<Monitor, { untilMs: number; hasAnswered: boolean }>();

export class Outbox {
  private readonly files: Store;

  constructor(private readonly context: NoticeContext) {
    this.files = context.store.at(`${noticesFolder}/outbox`);
  }

  /** Whether a notice is waiting, or was sent in the last 30 days. */
  async has(id: string): Promise<boolean> {
    return (await this.files.stat(id)) !== undefined;
  }

  /** Adds a notice, unless one with its id has been added before. */
  async add(notice: Notice): Promise<void> {
    await this.files.create(notice.id, encode(notice));
  }

  /** Tries once to send a notice that has been added. Only a failure of the store is thrown. */
  async send(id: string): Promise<void> {
    if (!this.isPaused) await this.deliver([id]);
  }

  /** Tries once to send a notice that the store would not take. Returns whether it was sent. */
  async sendUnstored(notice: Notice): Promise<boolean> {
    const error = this.isPaused ? undefined : await this.post([notice]);
    if (error) warnOfFailure(this.context, "a notice was neither stored nor sent", error);
    return !this.isPaused;
  }

  /**
   * Sends the waiting notices, oldest first, and deletes old empty files. It waits out a rate limit if it has the time,
   * and stops at any other failure that is not one notice's own. Only a failure of the store is thrown.
   */
  async sendAll(): Promise<void> {
    const { deadlineMs = Infinity, signal, monitor } = this.context;
    // A server that has just given an error is asked again, but a second timeout is not worth the wait.
    if (this.isPaused && !pauses.get(monitor)?.hasAnswered) return;
    const files = await this.list();
    const unsent = await this.readUnsent(files);
    const endMs = Date.now() + Math.max(minSendingMs, Math.min(maxSendingMs, deadlineMs - Date.now()));
    const maxLength = unsent.length > maxSentSingly ? maxTextLength : 0;
    const groups = inGroups(unsent, (notice) => textOf(notice).length + 2, maxLength);
    // A time more than an hour off is from a clock that was ahead.
    const waits = unsent.map(({ retryAtMs = 0 }) => retryAtMs - Date.now()).filter((ms) => ms <= hourMs);
    let waitMs = waits.reduce((longest, ms) => Math.max(longest, ms), 0);

    for (let rateLimits = 0; groups.length > 0 && !signal?.aborted;) {
      if (Date.now() + waitMs > endMs || rateLimits > maxRateLimits) {
        monitor.log("warn", `notices that wait for a later run: ${groups.flat().length}`);
        break;
      }
      if (waitMs > 0) await sleep(waitMs, undefined, { signal }).catch(() => undefined);
      const error = await this.deliver(groups[0]!.map(({ id }) => id));
      waitMs = error ? requestedWaitMs(error) : 0;
      if (waitMs > 0) rateLimits++;
      else if (error && error.httpStatus !== 400 && error.httpStatus !== 413) break;
      else groups.shift();
    }
    await this.deleteSent(files);
  }

  async countUnsent(): Promise<number> {
    return (await this.list()).filter(({ bytes }) => bytes > 0).length;
  }

  private get isPaused(): boolean {
    return Date.now() < (pauses.get(this.context.monitor)?.untilMs ?? 0);
  }

  /** Sends, in one message, those of the notices that it can claim. Returns the failure, if there was one. */
  private async deliver(ids: string[]): Promise<PackvaultError | undefined> {
    const claimed = (await Promise.all(ids.map((id) => this.claim(id)))).filter((each) => each !== undefined);
    if (claimed.length === 0) return undefined;
    const error = await this.post(claimed);
    // A rate limit is no fault: it is expected when many alerts come at once.
    if (error && error.httpStatus !== 429)
      warnOfFailure(this.context, "a notice waits for a later run", error);
    const retryAtMs = error && requestedWaitMs(error) > 0 ? Date.now() + requestedWaitMs(error) : undefined;
    await Promise.all(
      claimed.map((notice) =>
        this.files.write(
          notice.id,
          error ? encode({ ...notice, sending: undefined, retryAtMs }) : Buffer.of(),
        ),
      ),
    );
    return error;
  }

  /** Returns a notice, unless it is sent or another sender has it. */
  private async claim(id: string): Promise<UnsentNotice | undefined> {
    const found = await this.files.readVersioned(id);
    const notice = decode(found?.data);
    if (!found || !notice) return undefined;
    const { sending } = notice;
    if (sending && Math.abs(Date.now() - sending.sinceMs) < claimMs && !hasEnded(sending.owner))
      return undefined;
    const claimed = { ...notice, sending: { owner: new Scratch().name, sinceMs: Date.now() } };
    return (await this.files.replace(id, encode(claimed), found.version)) ? notice : undefined;
  }

  private async post(notices: Notice[]): Promise<PackvaultError | undefined> {
    const { settings, monitor, signal } = this.context;
    const json = { text: notices.map(textOf).join("\n\n") };
    try {
      // In the push function, the repository's next push waits for this.
      await callUrl("notify", settings, {
        json,
        signal,
        ...(settings.bulkQueueUrl && { timeoutMs: pushTimeoutMs }),
      });
      return undefined;
    } catch (thrown) {
      const error = toPackvaultError(thrown);
      const untilMs = Date.now() + (requestedWaitMs(error) || 5 * minuteMs);
      pauses.set(monitor, { untilMs, hasAnswered: error.httpStatus !== undefined });
      return error;
    }
  }

  private async list(): Promise<StoredObject[]> {
    const files = [];
    for await (const file of this.files.list("")) files.push(file);
    return files;
  }

  private async readUnsent(files: StoredObject[]): Promise<UnsentNotice[]> {
    const keys = files.filter(({ bytes }) => bytes > 0).map(({ key }) => key);
    const notices = await mapParallel(keys, 16, async (key) => {
      const data = await this.files.read(key);
      const notice = decode(data);
      if (data?.length && !notice)
        this.context.monitor.log("warn", `${this.files.location}/${key} is not a notice. Delete it.`);
      return notice ?? [];
    });
    return notices.flat().sort((a, b) => a.createdMs - b.createdMs);
  }

  private async deleteSent(files: StoredObject[]): Promise<void> {
    const old = files
      .filter(({ bytes, modified }) => bytes === 0 && Date.now() - modified.getTime() > keepSentMs)
      .sort((a, b) => a.modified.getTime() - b.modified.getTime());
    // An empty file that stays does no harm. After one that is locked, the newer ones are locked too.
    for (const { key } of old.slice(0, maxDeletions))
      if ((await this.files.delete(key).catch(() => undefined)) !== "deleted") return;
  }
}

/** Returns how long a server has asked to be left alone, up to an hour, or 0 if it has not. */
function requestedWaitMs({ httpStatus, retryAfterMs = 0 }: PackvaultError): number {
  return Math.min(Math.max(retryAfterMs, httpStatus === 429 ? secondMs : 0), hourMs);
}

/** Returns a notice's text, with its time if it is late. */
function textOf({ text, createdMs }: Notice): string {
  if (Date.now() - createdMs < 10 * minuteMs) return text;
  return `${text}\nThis notice is from ${new Date(createdMs).toISOString().slice(0, 16).replace("T", " ")} UTC.`;
}

function encode(notice: UnsentNotice): Buffer {
  return Buffer.from(`${JSON.stringify(notice)}\n`);
}

function decode(data: Buffer | undefined): UnsentNotice | undefined {
  const json = jsonOrUndefined(data);
  return v.is(unsentNoticeSchema, json) ? json : undefined;
}
