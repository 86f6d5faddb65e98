/** Version 2 of git's protocol, with its `ls-refs` and `fetch` commands. See gitprotocol-v2(5). */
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
import { unsupported } from "./refusals.ts";
import type { FetchRequest, FetchResponse, Listing } from "./remote.ts";
import { delimiter, flush, type ProtocolLine, type UploadPackReply } from "./reply.ts";

const maxCapabilities = 1000;

export class ProtocolV2 implements Protocol {
  readonly version = 2;

  private constructor(private readonly capabilities: Capabilities) {}

  /** Reads the capabilities that follow the `version 2` line. */
  static async read(reply: UploadPackReply): Promise<ProtocolV2> {
    const entries: string[] = [];
    await reply.section((line) => {
      if (entries.push(line) > maxCapabilities) throw reply.unexpected(line, "the end of the capabilities");
    });
    return new ProtocolV2(new Capabilities(entries));
  }

  list(send: SendRequest, prefixes?: readonly string[], known?: Refs): Promise<Listing> {
    const { capabilities } = this;
    const request = this.command("ls-refs", [
      "peel",
      "symrefs",
      ...(capabilities.hasFeature("ls-refs", "unborn") ? ["unborn"] : []),
      ...Array.from(new Set(prefixes && ["HEAD", ...prefixes]), (prefix) => `ref-prefix ${prefix}`),
    ]);
    return send(request, async (reply) => {
      const builder = new ListingBuilder(capabilities.objectFormat, reply.context, known);
      let headTarget = "detached";
      const end = await reply.section((line) => {
        const [id, name, ...rest] = line.split(" ");
        if (name === undefined) throw reply.unexpected(line, "a ref");
        if (name === "HEAD") headTarget = attribute(rest, "symref-target:") ?? headTarget;
        if (id === "unborn") return;
        // A word that is not an attribute belongs to a ref name with a space in it. Rejoin the name, so that it is
        // skipped as invalid and not mistaken for the ref named by its first word.
        const fullName =
          rest.length === 0 ? name : [name, ...rest.filter((word) => !word.includes(":"))].join(" ");
        builder.add(fullName, id!);
        const peeled = attribute(rest, "peeled:");
        if (peeled) builder.add(`${fullName}^{}`, peeled);
      });
      if (end !== flush) throw reply.unexpected(end, "the end of the refs");
      await reply.channel.release();
      return {
        ...builder.finish(headTarget),
        canFilter: this.hasFetchFeature("filter"),
        canDeepen: this.hasFetchFeature("shallow"),
      };
    });
  }

  common(send: SendRequest, wants: readonly Oid[], haves: readonly Oid[]): Promise<Set<Oid>> {
    // Git does not acknowledge the parents of a commit that it has just acknowledged, so older haves go first.
    const request = this.command("fetch", [
      ...(this.hasFetchFeature("wait-for-done") ? ["wait-for-done"] : []),
      ...idLines("want", wants),
      ...idLines("have", haves.toReversed()),
    ]);
    return send(request, async (reply) => {
      const header = await reply.line();
      if (header !== "acknowledgments") throw reply.unexpected(header, "acknowledgments");
      const held = new Set<Oid>();
      const end = await reply.section((line) => {
        if (line.startsWith("ACK ")) held.add(checkedId(line.slice(4), this.capabilities.objectFormat));
        if (held.size > haves.length) throw reply.unexpected(line, "no more ACKs than haves");
      });
      // A delimiter means that a pack follows, which is not wanted here.
      if (end === flush) await reply.channel.release();
      else reply.channel.abandon();
      return held;
    });
  }

  async fetch(send: SendRequest, request: FetchRequest, wantsProgress: boolean): Promise<FetchResponse> {
    if (isShallowRequest(request) && !this.hasFetchFeature("shallow")) throw unsupported("shallow fetches");
    if (request.filter && !this.hasFetchFeature("filter")) throw unsupported("filters");
    const options = {
      "thin-pack": request.thin,
      "no-progress": !wantsProgress,
      "include-tag": request.includeTag,
      "ofs-delta": true,
      "deepen-relative": request.deepen?.relative,
    };
    const lines = this.command("fetch", [
      ...Object.entries(options).flatMap(([name, isOn]) => (isOn ? [name] : [])),
      ...limitLines(request),
      ...idLines("want", request.wants),
      ...idLines("have", request.haves),
      "done",
    ]);
    return send(lines, async (reply) => {
      const shallowLines = new ShallowLines(this.capabilities.objectFormat, reply.context.limits);
      for (let header; (header = await reply.line()) !== "packfile";) {
        // The protocol allows no acknowledgments after `done`, but some servers send them.
        if (header !== "shallow-info" && header !== "acknowledgments")
          throw reply.unexpected(header, "a pack");
        const end = await reply.section((line) => {
          if (header === "acknowledgments") return;
          if (!shallowLines.add(line)) {
            throw reply.unexpected(line, "a shallow commit");
          }
        });
        if (end !== delimiter) throw reply.unexpected(end, "a pack");
      }
      return { shallow: shallowLines.shallow, unshallow: shallowLines.unshallow, pack: reply.pack() };
    });
  }

  private hasFetchFeature(feature: string): boolean {
    return this.capabilities.hasFeature("fetch", feature);
  }

  private command(name: string, args: string[]): ProtocolLine[] {
    return [`command=${name}`, ...this.capabilities.forEveryRequest(), delimiter, ...args, flush];
  }
}

function attribute(words: string[], key: string): string | undefined {
  return words.find((word) => word.startsWith(key))?.slice(key.length);
}
