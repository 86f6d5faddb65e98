/** What versions 0 and 2 of git's protocol share. See gitprotocol-pack(5) and gitprotocol-v2(5). */
import { limitError, type Limits } from "../base/limits.ts";
import type { ObjectFormat, Oid } from "../git/object-id.ts";
import type { Refs } from "../git/refs.ts";
import { checkedId } from "./listing.ts";
import { infiniteDepth, type FetchRequest, type FetchResponse, type Listing } from "./remote.ts";
import type { ProtocolLine, UploadPackReply } from "./reply.ts";

/** Sends a request, and returns what `read` makes of the reply. If `read` throws, the reply is abandoned. */
export type SendRequest = <T>(
  request: ProtocolLine[],
  read: (reply: UploadPackReply) => Promise<T>,
) => Promise<T>;

/** One version of the protocol, set up from a server's advertisement. The methods are those of `Remote`. */
export interface Protocol {
  readonly version: 0 | 2;
  list(send: SendRequest, prefixes?: readonly string[], known?: Refs): Promise<Listing>;
  common(send: SendRequest, wants: readonly Oid[], haves: readonly Oid[]): Promise<Set<Oid> | undefined>;
  /**
   * Sends all haves in one round, ended by `done`, since the archive has no cheap way to walk its history for more.
   */
  fetch(send: SendRequest, request: FetchRequest, wantsProgress: boolean): Promise<FetchResponse>;
}

export function idLines(keyword: "want" | "have" | "shallow", ids: readonly Oid[]): string[] {
  return ids.map((id) => `${keyword} ${id}`);
}

/** Returns the `shallow`, `deepen` and `filter` lines of a fetch request. */
export function limitLines({ shallow, deepen = {}, filter }: FetchRequest): string[] {
  const { depth, since, exclude = [] } = deepen;
  return [
    ...idLines("shallow", shallow),
    ...(depth ? [`deepen ${Math.min(depth, infiniteDepth)}`] : []),
    ...(since ? [`deepen-since ${Math.floor(since.getTime() / 1000)}`] : []),
    ...exclude.map((ref) => `deepen-not ${ref}`),
    ...(filter ? [`filter ${filter}`] : []),
  ];
}

/** Whether the request limits history by depth, date or excluded refs. */
export function isDeepening({ deepen }: FetchRequest): boolean {
  return Boolean(deepen?.depth || deepen?.since || deepen?.exclude?.length);
}

/** Whether the request needs the server's `shallow` capability. */
export function isShallowRequest(request: FetchRequest): boolean {
  return request.shallow.length > 0 || isDeepening(request);
}

/** Collects the `shallow` and `unshallow` lines of a reply. */
export class ShallowLines {
  readonly shallow: Oid[] = [];
  readonly unshallow: Oid[] = [];

  constructor(
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {}

  /** Records a `shallow` or `unshallow` line. Returns false for any other line. */
  add(line: string): boolean {
    const [keyword, id = ""] = line.split(" ");
    if (keyword !== "shallow" && keyword !== "unshallow") return false;
    if (this[keyword].push(checkedId(id, this.format)) > this.limits.maxRefs) {
      throw limitError("maxRefs", this.limits, "the number of shallow commits that the source names");
    }
    return true;
  }
}
