/** Reaches a remote's receive-pack: over HTTP, or as a process that runs here or through ssh. */
import { spawn } from "node:child_process";
import { createReadStream } from "node:fs";
import { pipeline } from "node:stream";
import { PackvaultError } from "../../../base/errors.ts";
import { defaultLimits, type Limits } from "../../../base/limits.ts";
import { printable } from "../../../base/text.ts";
import { flushPacket, PacketReader } from "../../../git/pkt-line.ts";
import type { Capabilities } from "../../../remote/capabilities.ts";
import { type CommandLine, uploadPackCommand } from "../../../remote/command-line.ts";
import { credentialsFor } from "../../../remote/credentials/lookup.ts";
import { GitProcess } from "../../../remote/git-process.ts";
import { HttpClient } from "../../../remote/http/client.ts";
import { isWebPage, shown, signInPage } from "../../../remote/http/errors.ts";
import type { HttpReply, RequestBody } from "../../../remote/http/exchange.ts";
import type { RemoteOptions } from "../../../remote/remote.ts";
import type { Repository } from "../../../remote/repository.ts";
import { retrying } from "../../../remote/retry.ts";
import { Watchdog } from "../../../remote/watchdog.ts";
import {
  linesOf,
  type PushAdvertisement,
  type PushReport,
  readPushAdvertisement,
  readPushReport,
} from "./receive-pack.ts";

/** A file that holds one push: its commands, and then its pack. */
export interface PushRequest {
  path: string;
  size: number;
}

export interface Receiver {
  /** Lists the refs, with retries. Forges answer only those who may write. */
  advertise(): Promise<PushAdvertisement>;
  /** Sends one push, without retries. `failure` is why the report may be incomplete. Call `advertise` first. */
  send(request: PushRequest, capabilities: Capabilities): Promise<{ report: PushReport; failure?: unknown }>;
  /** Sends a push of nothing, with retries. If that fails too, a push did not fail for what it held. */
  probe(): Promise<void>;
  /** Masks secrets in the remote's text. */
  hide(text: string): string;
  close(): void;
}

const service = "git-receive-pack";
/** How long a remote may be silent in a push. It checks the pack and runs its hooks before it answers. */
const pushStallMs = 20 * 60_000;
const maxStderrLength = 4000;

/** Returns the repository's `Receiver`, which the caller must close. */
export function openReceiver(repository: Repository, options: RemoteOptions): Receiver {
  return repository.transport === "http"
    ? new HttpReceiver(repository, options)
    : new ProcessReceiver(repository, options);
}

/** Returns `options` with the longer stall timeout of a push, unless the user has set one. */
function patient(options: RemoteOptions): RemoteOptions {
  const isSet = options.stallTimeoutMs ?? (options.env ?? process.env).GIT_HTTP_LOW_SPEED_TIME;
  return isSet ? options : { ...options, stallTimeoutMs: pushStallMs };
}

class HttpReceiver implements Receiver {
  private readonly listing: HttpClient;
  private readonly pushing: HttpClient;
  private readonly limits: Limits;
  /** The repository's URL after the redirects of the last `advertise`. */
  private base: string;

  constructor(
    private readonly repository: Repository,
    private readonly options: RemoteOptions,
  ) {
    const credentials = credentialsFor(repository, options);
    this.listing = new HttpClient({ ...options, credentials });
    this.pushing = new HttpClient({ ...patient(options), credentials });
    this.limits = options.limits ?? defaultLimits;
    this.base = repository.url;
  }

  advertise(): Promise<PushAdvertisement> {
    const { url } = this.repository;
    const headers = { accept: "*/*", pragma: "no-cache" };
    return retrying(async () => {
      const reply = await this.listing.send(`${url}/info/refs?service=${service}`, { headers });
      try {
        const packets = new PacketReader(reply.body);
        const { origin, pathname } = reply.url;
        if (!pathname.endsWith("/info/refs"))
          throw signInPage(new URL(url), `redirected to ${shown(reply.url)}`);
        if (isWebPage(await packets.peek(4))) throw signInPage(reply.url);
        if (reply.type !== `application/x-${service}-advertisement`) {
          throw new PackvaultError("unsupported", `${printable(url)} only serves files, and takes no push`, {
            remedy: "Restore to a directory, and copy that to the server.",
          });
        }
        this.base = origin + pathname.slice(0, -"/info/refs".length);
        return await readPushAdvertisement(packets, this.limits, (text) => this.hide(text));
      } finally {
        await reply.release();
      }
    }, this.options);
  }

  async send(body: PushRequest, capabilities: Capabilities): ReturnType<Receiver["send"]> {
    try {
      const reply = await this.post(this.pushing, body);
      const answer = await readPushReport(new PacketReader(reply.body), capabilities, this.limits);
      await reply.release();
      return answer;
    } catch (failure) {
      return { report: { refs: new Map(), messages: [] }, failure };
    }
  }

  probe(): Promise<void> {
    return retrying(async () => (await this.post(this.listing, flushPacket)).release(), this.options);
  }

  hide(text: string): string {
    return this.pushing.hide(this.listing.hide(text));
  }

  close(): void {
    this.listing.close();
    this.pushing.close();
  }

  private post(client: HttpClient, body: RequestBody): Promise<HttpReply> {
    const headers = {
      "content-type": `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
    };
    // As in git, only the request for the advertisement follows redirects.
    return client.send(`${this.base}/${service}`, { headers, body, followRedirects: false });
  }
}

class ProcessReceiver implements Receiver {
  private readonly limits: Limits;

  constructor(
    private readonly repository: Repository,
    private readonly options: RemoteOptions,
  ) {
    this.limits = options.limits ?? defaultLimits;
  }

  advertise(): Promise<PushAdvertisement> {
    return retrying(async () => {
      const child = new GitProcess(printable(this.repository.url), await this.command(), this.options);
      try {
        const found = await readPushAdvertisement(new PacketReader(child.output()), this.limits, this.hide);
        child.write(flushPacket);
        return found;
      } finally {
        await child.stop();
      }
    }, this.options);
  }

  async send({ path }: PushRequest, capabilities: Capabilities): ReturnType<Receiver["send"]> {
    const { argv, env } = await this.command();
    const watchdog = new Watchdog(printable(this.repository.url), patient(this.options), this.options.signal);
    const child = spawn(argv[0], argv.slice(1), { env });
    const ended = new Promise((resolve) => child.on("error", resolve).on("close", resolve));
    let stderr = "";
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      stderr = (stderr + text).slice(-maxStderrLength);
    });
    let answer: Awaited<ReturnType<Receiver["send"]>> = { report: { refs: new Map(), messages: [] } };
    try {
      const packets = new PacketReader(watchdog.watch(child.stdout));
      await readPushAdvertisement(packets, this.limits, this.hide);
      const file = createReadStream(path);
      // A write fails when the remote has stopped reading. Its report or its standard error says why.
      pipeline(file, child.stdin, () => {});
      file.on("data", (chunk) => watchdog.countBytes(chunk.length));
      answer = await readPushReport(packets, capabilities, this.limits);
      child.stdin.destroy();
      child.stdout.destroy();
      await watchdog.wait(ended);
    } catch (failure) {
      answer.failure ??= failure;
    } finally {
      child.kill();
      for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
    }
    answer.report.messages.push(...linesOf(stderr));
    return answer;
  }

  async probe(): Promise<void> {
    await this.advertise();
  }

  hide(text: string): string {
    return text;
  }

  close(): void {}

  private command(): Promise<CommandLine> {
    const uploadPack = this.repository.ssh ? service : "exec git receive-pack";
    return uploadPackCommand(this.repository, { ...this.options, uploadPack, protocolVersion: 0 });
  }
}
