/** The `Remote` for git's smart protocol. It picks the protocol version, frames requests and retries them. */
import { hasCode, PackvaultError } from "../base/errors.ts";
import { defaultLimits } from "../base/limits.ts";
import { count } from "../base/text.ts";
import type { Oid } from "../git/object-id.ts";
import { delimiterPacket, flushPacket, pktLine } from "../git/pkt-line.ts";
import { encodeRefName } from "../git/ref-name.ts";
import type { Refs } from "../git/refs.ts";
import type { SendRequest, Protocol } from "./protocol.ts";
import { ProtocolV0 } from "./protocol-v0.ts";
import { ProtocolV2 } from "./protocol-v2.ts";
import type { FetchRequest, FetchResponse, Listing, Remote, RemoteOptions } from "./remote.ts";
import { EndedEarly, flush, UploadPackReply, type ProtocolLine, type ReplyContext } from "./reply.ts";
import { eitherSignal, retrying } from "./retry.ts";
import { packetTrace } from "./trace.ts";
import type { Channel, Transport } from "./transport.ts";

/** The most ids in one request. This keeps a request under the 10 MiB that `git http-backend` accepts. */
const maxRequestIds = 130_000;
/** Room is always left for this many haves, however many wants there are. */
const minHaves = 256;

/** A source that runs upload-pack, over any transport. */
export class SmartRemote implements Remote {
  private readonly context: ReplyContext;
  private protocol?: Protocol;

  constructor(
    private readonly transport: Transport,
    private readonly options: RemoteOptions,
  ) {
    const { limits = defaultLimits, report } = options;
    const hide = (text: string): string => transport.hide(text);
    this.context = { limits, report, hide, trace: packetTrace(options, hide) };
  }

  list(prefixes?: readonly string[], known?: Refs): Promise<Listing> {
    return retrying(async () => {
      this.protocol = await this.read(await this.transport.advertise(), (reply) =>
        readAdvertisement(reply, known),
      );
      const listing = await this.protocol.list(this.sender(), prefixes, known);
      return this.transport.mayBeForge ? { ...listing, mayBeForge: true } : listing;
    }, this.options);
  }

  async common(wants: readonly Oid[], haves: readonly Oid[]): Promise<Set<Oid> | undefined> {
    const protocol = this.currentProtocol();
    if (haves.length === 0) return new Set();
    const held = new Set<Oid>();
    for (let at = 0; at < haves.length; at += maxRequestIds) {
      // The server needs one want before it answers haves, so only the first is sent.
      const batch = haves.slice(at, at + maxRequestIds);
      const found = await retrying(
        () => protocol.common(this.sender(), wants.slice(0, 1), batch),
        this.options,
      ).catch((error: unknown) => {
        // The answer only serves to make a pack smaller, so the fetch can go ahead without it.
        if (!hasCode(error, "too-large", "protocol", "server") || error.retryable) throw error;
        this.options.report?.({
          kind: "detail",
          message: `cannot ask what the server holds: ${error.message}`,
        });
        return undefined;
      });
      if (!found) return undefined;
      for (const id of batch) if (found.has(id)) held.add(id);
    }
    return held;
  }

  async fetch(request: FetchRequest): Promise<FetchResponse> {
    const protocol = this.currentProtocol();
    const wants = [...new Set(request.wants)];
    if (wants.length === 0) throw new PackvaultError("internal", "a fetch must want something");
    const signal = eitherSignal(this.options.signal, request.signal);
    const room = Math.max(minHaves, maxRequestIds - wants.length - request.shallow.length);
    for (let haves = request.haves.slice(0, room); ; haves = haves.slice(0, haves.length >> 2)) {
      const attempt = (): Promise<FetchResponse> =>
        protocol
          .fetch(this.sender(signal), { ...request, wants, haves }, this.options.report !== undefined)
          .catch((error: unknown) => Promise.reject(explainEmptyShallowFetch(error, request)));
      try {
        return await retrying(attempt, { ...this.options, signal });
      } catch (error) {
        if (error instanceof EndedEarly && wants.length > maxRequestIds) throw tooManyWants(wants.length);
        // A proxy may limit requests far more than git does. After HTTP 413, try again with a quarter of the haves.
        if (!hasCode(error, "too-large") || error.httpStatus !== 413 || haves.length <= minHaves) throw error;
      }
    }
  }

  close(): Promise<void> {
    return this.transport.close();
  }

  private currentProtocol(): Protocol {
    if (!this.protocol) throw new PackvaultError("internal", "the source must be listed before a fetch");
    return this.protocol;
  }

  private sender(signal = this.options.signal): SendRequest {
    return async (lines, read) => {
      const body = encodeRefName(lines.map((line) => this.frame(line)).join(""));
      return this.read(await this.transport.request(body, this.currentProtocol().version, signal), read);
    };
  }

  private frame(line: ProtocolLine): string {
    const marker = line === flush ? flushPacket : delimiterPacket;
    this.context.trace?.(">", typeof line === "string" ? line : marker);
    return typeof line === "string" ? pktLine(line) : marker;
  }

  private async read<T>(channel: Channel, read: (reply: UploadPackReply) => Promise<T>): Promise<T> {
    try {
      return await read(new UploadPackReply(channel, this.context));
    } catch (error) {
      channel.abandon();
      throw error;
    }
  }
}

async function readAdvertisement(reply: UploadPackReply, known?: Refs): Promise<Protocol> {
  let first = await reply.line();
  // Skip the preamble of the HTTP protocol. Version 2 servers may leave it out.
  if (first === "# service=git-upload-pack") {
    await reply.section(() => {});
    first = await reply.line();
  }
  if (first === "version 1") first = await reply.line();
  const protocol =
    first === "version 2" ? await ProtocolV2.read(reply) : await ProtocolV0.read(reply, first, known);
  await reply.channel.release();
  return protocol;
}

/**
 * Returns the error for a request with too many wants. `git http-backend` has already sent HTTP 200 when it finds a
 * request too large, so it can only hang up.
 */
function tooManyWants(amount: number): PackvaultError {
  return new PackvaultError("too-large", `the server hung up on a request for ${count(amount, "id")}`, {
    remedy: "Raise http.maxRequestBuffer there, or take fewer refs in a run.",
  });
}

/**
 * Explains a reply that ends early after a request with a date or an excluded ref. When these select no commits,
 * git hangs up and gives the reason only in its own log. Any other error is returned unchanged.
 */
function explainEmptyShallowFetch(error: unknown, { deepen }: FetchRequest): unknown {
  if (!(error instanceof EndedEarly) || !(deepen?.since || deepen?.exclude?.length)) return error;
  const problem = "the server gave up on the shallow request, as git does when no commits are selected";
  return new PackvaultError("server", problem, {
    remedy: "Check that the date leaves some commits, and that each excluded ref exists and leaves some.",
  });
}
