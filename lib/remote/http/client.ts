/**
 * The HTTP client for git, LFS and forge APIs. It adds credentials and follows redirects. connections.ts opens its
 * connections, and exchange.ts sends each single request.
 */
import { constants } from "node:buffer";
import type { ClientRequest, IncomingHttpHeaders } from "node:http";
import { basicAuthorization } from "../../base/basic-auth.ts";
import { PackvaultError, systemCode } from "../../base/errors.ts";
import { defaultLimits, limitError } from "../../base/limits.ts";
import { printable } from "../../base/text.ts";
import type { RemoteOptions } from "../remote.ts";
import { eitherSignal, retrying, throwIfAborted } from "../retry.ts";
import { Watchdog } from "../watchdog.ts";
import { Connections, type HttpHeaders } from "./connections.ts";
import { type ErrorReply, shown, signInPage, statusError } from "./errors.ts";
import { type RequestBody, exchange, type HttpReply } from "./exchange.ts";
import { isLoopback } from "./loopback.ts";

export interface HttpRequest {
  /** Default: POST with a body, and GET without. */
  method?: string;
  headers?: HttpHeaders;
  /**
   * Headers that are sent only to the first URL's origin, and only over HTTPS or loopback. They replace
   * `credentials`.
   */
  secrets?: HttpHeaders;
  body?: RequestBody;
  /** Default: true. */
  followRedirects?: boolean;
  signal?: AbortSignal;
}

/** Some hosts serve git only to a user agent that starts with `git/`. */
const userAgent = "git/2.0 (packvault)";
const maxRedirects = 20;

/** An HTTP client that treats proxies, certificates and redirects as git does. Close it after use. */
export class HttpClient {
  private readonly connections: Connections;
  private readonly openRequests = new Set<ClientRequest>();
  private readonly sentSecrets = new Set<string>();

  constructor(private readonly options: RemoteOptions = {}) {
    this.connections = options.connections ?? new Connections(options);
  }

  /**
   * Sends a request, without retries, and returns a 2xx reply, or the 304 that it asks for. For an error status, throws
   * an error with `httpStatus`.
   */
  async send(address: URL | string, request: HttpRequest = {}): Promise<HttpReply> {
    const first = new URL(address);
    let { body, method = body === undefined ? "GET" : "POST" } = request;
    let url = first;
    for (let redirects = 0; redirects <= maxRedirects; redirects++) {
      const secrets = request.secrets && (url.origin === first.origin ? request.secrets : {});
      const { reply, credentials } = await this.sendAuthenticated(url, { ...request, method, body, secrets });
      if (reply.status >= 200 && reply.status < 300) return reply;
      if (reply.status === 304 && "if-none-match" in lowerCased(request.headers)) return reply;
      const { status, headers } = reply;
      if (![301, 302, 303, 307, 308].includes(status) || !headers.location) {
        throw statusError({ url, status, headers, credentials, explanation: await this.explanation(reply) });
      }
      await reply.release();
      if (request.followRedirects === false) {
        throw new PackvaultError("protocol", `${shown(url)} redirected a request that must stay there`, {
          remedy: "Check that this is the repository's clone URL, and that the token is valid.",
          httpStatus: status,
        });
      }
      if (status === 303) [method, body] = ["GET", undefined];
      url = redirectTarget(url, headers.location);
    }
    throw new PackvaultError("protocol", `${shown(first)} redirected more than ${maxRedirects} times`);
  }

  /** Sends a request, with retries, and parses the reply as JSON. An empty reply gives the value `undefined`. */
  json(
    address: URL | string,
    request: HttpRequest = {},
  ): Promise<{ value: unknown; headers: IncomingHttpHeaders; url: URL }> {
    const headers = {
      accept: "application/json",
      ...(request.body !== undefined && { "content-type": "application/json" }),
      ...lowerCased(request.headers),
    };
    const attempt = async (): ReturnType<HttpClient["json"]> => {
      const reply = await this.send(address, { ...request, headers });
      const text = (await this.readWhole(reply, constants.MAX_STRING_LENGTH)).toString().trim();
      try {
        return { value: text === "" ? undefined : JSON.parse(text), headers: reply.headers, url: reply.url };
      } catch {
        if (text.startsWith("<")) throw signInPage(reply.url);
        throw new PackvaultError("protocol", `the reply from ${shown(reply.url)} is not JSON`);
      }
    };
    return retrying(attempt, { ...this.options, signal: eitherSignal(this.options.signal, request.signal) });
  }

  /** Returns a reply's whole body. Throws if it is larger than `maxBytes` or the limit `maxReplyBytes`. */
  async readWhole(reply: HttpReply, maxBytes = Infinity): Promise<Buffer> {
    const { limits = defaultLimits } = this.options;
    const maxReplyBytes = Math.min(limits.maxReplyBytes, maxBytes);
    const body = await reply.read(maxReplyBytes);
    if (body.length <= maxReplyBytes) return body;
    throw limitError("maxReplyBytes", { ...limits, maxReplyBytes }, `the reply from ${shown(reply.url)}`);
  }

  /** Masks every secret that this client has sent, since a server may quote it back. */
  hide(text: string): string {
    for (const secret of this.sentSecrets) text = text.replaceAll(secret, "***");
    return text;
  }

  close(): void {
    for (const request of this.openRequests) request.destroy();
    if (!this.options.connections) this.connections.close();
  }

  /**
   * Sends a request with credentials, and once more with renewed ones after a 401. Credentials go with the first
   * request, which saves a round trip, but never over an unencrypted network connection.
   */
  private async sendAuthenticated(
    url: URL,
    request: HttpRequest,
  ): Promise<{ reply: HttpReply; credentials: ErrorReply["credentials"] }> {
    if (!this.connections.isPrivate(url)) {
      return { reply: await this.sendOnce(url, request, {}), credentials: "withheld" };
    }
    let secrets = request.secrets ?? (await this.authorization(url, false));
    let reply = await this.sendOnce(url, request, secrets);
    if (reply.status === 401 && !request.secrets) {
      const renewed = await this.authorization(url, true).catch((error) => {
        reply.abandon();
        throw error;
      });
      if (renewed.authorization && renewed.authorization !== secrets.authorization) {
        await reply.release();
        reply = await this.sendOnce(url, request, (secrets = renewed));
      }
    }
    return { reply, credentials: Object.keys(secrets).length > 0 ? "sent" : "none" };
  }

  private async authorization(url: URL, rejected: boolean): Promise<HttpHeaders> {
    const credentials = await this.options.credentials?.(new URL(url), rejected);
    if (!credentials) return {};
    this.rememberSecret(credentials.password || credentials.username);
    const { isBearer, username, password } = credentials;
    return { authorization: isBearer ? `Bearer ${password}` : basicAuthorization(username, password) };
  }

  private rememberSecret(secret: string): void {
    // A shorter secret could match ordinary words, and masking those would garble messages and reveal the secret.
    if (secret.length >= 6) this.sentSecrets.add(secret);
  }

  private async sendOnce(url: URL, request: HttpRequest, secrets: HttpHeaders): Promise<HttpReply> {
    const signal = eitherSignal(this.options.signal, request.signal);
    throwIfAborted(signal);
    for (const [name, value] of Object.entries(secrets)) {
      if (isSecretHeader(name)) this.rememberSecret(value.replace(/^\w+ /, ""));
    }
    const headers = {
      "user-agent": userAgent,
      "accept-encoding": "gzip, deflate",
      ...lowerCased(request.headers),
      ...lowerCased(secrets),
    };
    try {
      const outgoing = this.connections.request(url, request.method!, headers);
      this.openRequests.add(outgoing.on("close", () => this.openRequests.delete(outgoing)));
      const reply = await exchange(url, outgoing, request.body, new Watchdog(url.host, this.options, signal));
      this.options.report?.({
        kind: "detail",
        message: `${request.method} ${urlForLog(url)}: ${reply.status}`,
      });
      return reply;
    } catch (error) {
      if (!/^ERR_INVALID_(CHAR|HTTP_TOKEN)$/.test(systemCode(error) ?? "")) throw error;
      throw new PackvaultError("usage", `a header for ${url.host} holds a character that HTTP forbids`, {
        remedy: "Check the token for line breaks.",
      });
    }
  }

  /** Returns the message of an error reply, from plain text, JSON or an ERR packet. For HTML it returns "". */
  private async explanation(reply: HttpReply): Promise<string> {
    let text = (await reply.read(4096).catch(() => "")).toString().trim();
    try {
      const { message, error } = JSON.parse(text);
      text = [message, error?.message, error].find((field) => typeof field === "string") ?? "";
    } catch {
      if (text.startsWith("<") || reply.type === "text/html") return "";
      text = text.replace(/^(001e# service=git-upload-pack\n0000)?[0-9a-f]{4}ERR /, "");
    }
    return printable(this.hide(text).replace(/\s+/g, " "), 300);
  }
}

/** Whether a header's name suggests that it carries a credential. */
export function isSecretHeader(name: string): boolean {
  return /auth|token|key|cookie/i.test(name);
}

/**
 * Resolves a Location header, dropping any credentials in it. Refuses a redirect from HTTPS to HTTP, except on
 * loopback.
 */
function redirectTarget(from: URL, location: string): URL {
  const to = URL.canParse(location, from.href) ? new URL(location, from) : undefined;
  if (!to || !/^https?:$/.test(to.protocol)) {
    throw new PackvaultError("protocol", `${shown(from)} redirected to something that is not an HTTP URL`);
  }
  if (from.protocol === "https:" && to.protocol === "http:" && !(isLoopback(from) && isLoopback(to))) {
    throw new PackvaultError("protocol", `${shown(from)} redirected to plain HTTP, at ${shown(to)}`, {
      remedy: "Correct the server's own address in its settings, or give the http:// URL yourself.",
    });
  }
  to.username = to.password = to.hash = "";
  return to;
}

function urlForLog(url: URL): string {
  return printable(url.origin + url.pathname, 300);
}

function lowerCased(headers: HttpHeaders = {}): HttpHeaders {
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
}
