/** Version 0 of git's protocol, in which the advertisement lists every ref. See gitprotocol-pack(5). */
import { hasCode } from "../base/errors.ts";
import type { Oid } from "../git/object-id.ts";
import type { Refs } from "../git/refs.ts";
import { Capabilities } from "./capabilities.ts";
import { checkedId, ListingBuilder } from "./listing.ts";
import {
  idLines,
  isShallowRequest,
  limitLines,
  ShallowLines,
  type SendRequest,
  type Protocol,
} from "./protocol.ts";
import { unsupported, wantRefused } from "./refusals.ts";
import type { FetchRequest, FetchResponse, Listing } from "./remote.ts";
import { flush, type ProtocolLine, type UploadPackReply } from "./reply.ts";

/** Also serves version 1, which differs only by a first line that names the version. */
export class ProtocolV0 implements Protocol {
  readonly version = 0;

  private constructor(
    private readonly capabilities: Capabilities,
    private readonly listing: Listing,
    /** The source's own shallow commits, if it is a shallow repository. */
    private readonly sourceShallow: Oid[],
  ) {}

  /** Reads an advertisement, given its first line. An empty repository may send only a flush. */
  static async read(reply: UploadPackReply, first: ProtocolLine, known?: Refs): Promise<ProtocolV0> {
    if (first !== flush && typeof first !== "string") throw reply.unexpected(first, "a ref");
    const [firstRef, offered = ""] = first === flush ? [] : first.split("\0");
    const capabilities = new Capabilities(offered.split(" "));
    const builder = new ListingBuilder(capabilities.objectFormat, reply.context, known);
    const shallowLines = new ShallowLines(capabilities.objectFormat, reply.context.limits);
    const take = (line: string): void => {
      const space = line.indexOf(" ");
      if (space < 0) throw reply.unexpected(line, "a ref");
      if (line.startsWith("shallow ")) shallowLines.add(line);
      else builder.add(line.slice(space + 1), line.slice(0, space));
    };
    if (firstRef !== undefined) {
      take(firstRef);
      const end = await reply.section(take);
      if (end !== flush) throw reply.unexpected(end, "the end of the refs");
    }
    const symref = capabilities.values("symref").find((pair) => pair.startsWith("HEAD:"));
    const listing = {
      ...builder.finish(symref?.slice("HEAD:".length) ?? "guess"),
      canFilter: capabilities.has("filter"),
      canDeepen: capabilities.has("shallow"),
    };
    return new ProtocolV0(capabilities, listing, shallowLines.shallow);
  }

  async list(): Promise<Listing> {
    return this.listing;
  }

  async common(
    send: SendRequest,
    wants: readonly Oid[],
    haves: readonly Oid[],
  ): Promise<Set<Oid> | undefined> {
    // Plain multi_ack is of no use here: it also answers "continue" for ids that the server does not have.
    if (!this.capabilities.has("multi_ack_detailed") || wants.length === 0) return undefined;
    const request: ProtocolLine[] = [...this.wantLines(wants, []), flush, ...idLines("have", haves), flush];
    return send(request, async (reply) => {
      const held = new Set<Oid>();
      for (let line; (line = await reply.line()) !== "NAK";) {
        const [word, id = "", status] = typeof line === "string" ? line.split(" ") : [];
        if (word !== "ACK") throw reply.unexpected(line, "ACK or NAK");
        // "ready" may name an id that the server lacks.
        if (status === "common") held.add(checkedId(id, this.capabilities.objectFormat));
        if (held.size > haves.length) throw reply.unexpected(line, "no more ACKs than haves");
      }
      await reply.channel.release();
      return held;
    });
  }

  async fetch(send: SendRequest, request: FetchRequest, wantsProgress: boolean): Promise<FetchResponse> {
    const { deepen } = request;
    const needs = [
      [isShallowRequest(request), "shallow", "shallow fetches"],
      [deepen?.since, "deepen-since", "--shallow-since"],
      [deepen?.exclude?.length, "deepen-not", "--shallow-exclude"],
      [deepen?.relative, "deepen-relative", "--deepen-relative"],
      [request.filter, "filter", "filters"],
    ] as const;
    const options: string[] = [];
    for (const [isNeeded, capability, what] of needs) {
      if (isNeeded && !this.capabilities.has(capability)) throw unsupported(what);
      if (isNeeded) options.push(capability);
    }
    if (request.thin) options.push("thin-pack");
    if (request.includeTag) options.push("include-tag");
    if (!wantsProgress) options.push("no-progress");

    const lines: ProtocolLine[] = [
      ...this.wantLines(request.wants, options),
      ...limitLines(request),
      flush,
      ...idLines("have", request.haves),
      "done",
    ];
    return send(lines, (reply) => this.readPack(reply)).catch((error: unknown) => {
      // Dulwich refuses a want with a bare server error that gives no reason.
      const isFailure = hasCode(error, "server") && (error.httpStatus ?? 500) === 500;
      throw isFailure && !this.allowsWants(request.wants) ? wantRefused(error.message) : error;
    });
  }

  /** Reads the shallow lines and acknowledgments that precede the pack, and returns the pack unread. */
  private async readPack(reply: UploadPackReply): Promise<FetchResponse> {
    const shallowLines = new ShallowLines(this.capabilities.objectFormat, reply.context.limits);
    // Servers differ in how many acknowledgments follow `done`, and none of them matters now.
    while (!(await reply.isAtPack())) {
      const line = await reply.line();
      const isKnown =
        typeof line === "string" ? /^(ACK |NAK$)/.test(line) || shallowLines.add(line) : line === flush;
      if (!isKnown) throw reply.unexpected(line, "a pack");
    }
    const shallow = [...new Set([...shallowLines.shallow, ...this.sourceShallow])];
    return { shallow, unshallow: shallowLines.unshallow, pack: reply.pack() };
  }

  /** Whether the advertisement allows these wants: it lists them all, or allows any reachable id. */
  private allowsWants(wants: readonly Oid[]): boolean {
    const { refs, headId } = this.listing;
    const advertised = new Set([headId, ...Array.from(refs.values(), ({ id }) => id)]);
    return this.capabilities.has("allow-reachable-sha1-in-want") || wants.every((id) => advertised.has(id));
  }

  /** Returns the `want` lines. The first also lists the capabilities that the client chose. */
  private wantLines(wants: readonly Oid[], options: string[]): string[] {
    const best = (...choices: string[]): string[] =>
      choices.filter((choice) => this.capabilities.has(choice)).slice(0, 1);
    // Dulwich serves only clients that accept thin packs. It is recognised by its lack of an `agent` capability.
    const always = this.capabilities.has("agent") ? ["ofs-delta"] : ["ofs-delta", "thin-pack"];
    const chosen = [
      ...best("multi_ack_detailed", "multi_ack"),
      ...best("side-band-64k", "side-band"),
      ...[...new Set([...always, ...options])].flatMap((option) => best(option)),
      ...this.capabilities.forEveryRequest(),
    ];
    const lines = idLines("want", wants);
    lines[0] = [lines[0], ...chosen].join(" ");
    return lines;
  }
}
