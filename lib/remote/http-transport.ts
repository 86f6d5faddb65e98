/** The transport for git's smart protocol over HTTP. See gitprotocol-http(5). */
import { gzipSync } from "node:zlib";
import { PackvaultError } from "../base/errors.ts";
import { PacketReader } from "../git/pkt-line.ts";
import type { HttpClient } from "./http/client.ts";
import { isWebPage, shown, signInPage } from "./http/errors.ts";
import type { HttpReply } from "./http/exchange.ts";
import { refusesWant, wantRefused } from "./refusals.ts";
import type { RemoteOptions } from "./remote.ts";
import type { Channel, Transport } from "./transport.ts";

const service = "git-upload-pack";
const discoveryPath = "/info/refs";
/** A larger request is compressed. Git uses the same threshold. */
const maxPlainBytes = 1024;

/** Thrown by `advertise` when the server only serves files. `infoRefs` is the content of its info/refs file. */
export class DumbServerError extends Error {
  constructor(readonly infoRefs: Buffer) {
    super("the server does not run git");
  }
}

/** Headers that GitHub, GitLab or Gitea add to their replies, and `git http-backend` does not. */
const forgeHeaders = ["set-cookie", "x-frame-options", "x-github-request-id", "x-gitlab-meta"];

export class HttpTransport implements Transport {
  /** The repository's URL after the redirects of the last `advertise`. Later requests go there. */
  base: string;
  mayBeForge = false;

  constructor(
    private readonly url: string,
    private readonly http: HttpClient,
    private readonly options: RemoteOptions,
  ) {
    this.base = url;
  }

  async advertise(): Promise<Channel> {
    const headers = {
      accept: "*/*",
      pragma: "no-cache",
      ...versionHeader(this.options.protocolVersion ?? 2),
    };
    const reply = await this.http.send(`${this.url}${discoveryPath}?service=${service}`, { headers });
    const { origin, pathname } = reply.url;
    if (!pathname.endsWith(discoveryPath)) {
      reply.abandon();
      throw signInPage(new URL(this.url), `redirected to ${shown(reply.url)}`);
    }
    const base = origin + pathname.slice(0, -discoveryPath.length);
    if (base !== this.base)
      this.options.report?.({ kind: "notice", message: `redirected to ${shown(reply.url)}` });
    this.base = base;
    this.mayBeForge = forgeHeaders.some((name) => name in reply.headers);
    if (reply.type === `application/x-${service}-advertisement`) return channelOf(reply);
    throw new DumbServerError(await this.http.readWhole(reply));
  }

  async request(plain: Buffer, version: 0 | 2, signal?: AbortSignal): Promise<Channel> {
    const isGzipped = plain.length > maxPlainBytes;
    const headers = {
      "content-type": `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
      ...(isGzipped && { "content-encoding": "gzip" }),
      ...versionHeader(version),
    };
    const body = isGzipped ? gzipSync(plain, { level: 1 }) : plain;
    // As in git, only the request for the advertisement follows redirects.
    const request = { headers, body, signal, followRedirects: false };
    const reply = await this.http.send(`${this.base}/${service}`, request).catch((error) => {
      throw error instanceof PackvaultError && refusesWant(error.message)
        ? wantRefused(error.message)
        : error;
    });
    return channelOf(reply);
  }

  hide(text: string): string {
    return this.http.hide(text);
  }

  async close(): Promise<void> {
    this.http.close();
  }
}

function versionHeader(version: 0 | 2): Record<string, string> {
  return version === 2 ? { "git-protocol": "version=2" } : {};
}

/** Wraps an HTTP reply as a channel of packets. Throws if the reply is a web page. */
async function channelOf(reply: HttpReply): Promise<Channel> {
  const packets = new PacketReader(reply.body);
  if (isWebPage(await packets.peek(4))) {
    reply.abandon();
    throw signInPage(reply.url);
  }
  return {
    packets,
    watchdog: reply.watchdog,
    release: () => reply.release(),
    abandon: () => reply.abandon(),
  };
}
