/** An HTTP client for forges' REST APIs, which handles paging, token renewal and rate limits. */
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { MiB } from "../../base/limits.ts";
import { formatDuration, minuteMs, secondMs } from "../../base/quantities.ts";
import { HttpClient, type HttpRequest } from "../../remote/http/client.ts";
import type { HttpHeaders } from "../../remote/http/connections.ts";
import { shown } from "../../remote/http/errors.ts";
import type { HttpReply } from "../../remote/http/exchange.ts";
import { isLoopback } from "../../remote/http/loopback.ts";
import type { RemoteOptions } from "../../remote/remote.ts";
import type { ApiPage } from "./forge.ts";
import { nextLink } from "./json.ts";
import { type UploadForm, type UploadSource, withUploadBody } from "./upload.ts";

/**
 * Returns the Authorization header, and is called for each request. `refused` says that the last header got a 401.
 */
type Authorize = (refused: boolean) => Promise<string>;

const defaultMaxWaitMs = 15 * minuteMs;
const maxPages = 20_000;
const defaultMaxWaits = 3;
const maxOneTryBytes = 16 * MiB;

/**
 * Does not retry after GitHub's secondary rate limit, but throws with a wait of over a minute for `ApiClient` to
 * observe. Retrying sooner can get a client banned.
 */
class ApiHttpClient extends HttpClient {
  override async send(address: URL | string, request?: HttpRequest): Promise<HttpReply> {
    try {
      return await super.send(address, request);
    } catch (error) {
      const isUntimed = hasCode(error, "rate-limited") && error.retryAfterMs === undefined;
      if (!isUntimed || !/secondary rate limit|abuse/i.test(error.problem)) throw error;
      throw new PackvaultError("rate-limited", error.problem, {
        remedy: "Try again in a few minutes.",
        retryable: true,
        // The HTTP client itself waits for a minute at most.
        retryAfterMs: minuteMs + secondMs,
        httpStatus: error.httpStatus,
      });
    }
  }
}

/** Makes one attempt at each request, for callers that would rather go without the answer than wait. */
class OneTryHttpClient extends HttpClient {
  override async json(address: URL | string, request?: HttpRequest): ReturnType<HttpClient["json"]> {
    const reply = await this.send(address, { ...request, headers: { accept: "application/json" } });
    return { value: await jsonOf(this, reply), headers: reply.headers, url: reply.url };
  }
}

async function jsonOf(http: HttpClient, reply: HttpReply, mayBeEmpty = false): Promise<unknown> {
  const text = (await http.readWhole(reply, maxOneTryBytes)).toString();
  try {
    return mayBeEmpty && text.trim() === "" ? undefined : JSON.parse(text);
  } catch {
    throw new PackvaultError("protocol", `the reply from ${shown(reply.url)} is not JSON`);
  }
}

interface ApiOptions extends RemoteOptions {
  /** A rate limit that would last past this time is not waited for. */
  deadlineMs?: number;
  /** Turns off retries and waits for rate limits. A refused token is still renewed. */
  triesOnce?: boolean;
  /** The longest wait for a rate limit, beyond the minute that `HttpClient` waits. Default: 15 minutes. */
  maxWaitMs?: number;
  /** How often one request waits for a rate limit. Default: 3. */
  maxWaits?: number;
}

/** A client for one API. It refuses links and redirects to any origin but that of `base`. */
export class ApiClient {
  private readonly http: HttpClient;
  private readonly origin: string;

  constructor(
    readonly base: string,
    private readonly authorize: Authorize | undefined,
    private readonly options: ApiOptions,
  ) {
    const url = new URL(base);
    // Going on without the token would list only the public repositories, and report that as complete.
    if (authorize && url.protocol === "http:" && !isLoopback(url)) {
      throw new PackvaultError("usage", `a token is never sent to ${url.origin}, which is plain HTTP`, {
        remedy: "Use an https:// URL.",
      });
    }
    this.origin = url.origin;
    const Client = options.triesOnce ? OneTryHttpClient : ApiHttpClient;
    this.http = new Client({ ...options, credentials: undefined });
  }

  /** Gets `path`, then each page that `next` names. Throws if the pages repeat. */
  async *pages(path: string, next: (page: ApiPage) => string | undefined = nextLink): AsyncIterable<ApiPage> {
    const visited = new Set<string>();
    let last: ApiPage | undefined;
    for (let url: string | undefined = this.base + path; url !== undefined;) {
      const page = await this.request(url);
      const isRepeat = last && isDeepStrictEqual(page.body, last.body) && !isDeepStrictEqual(page.body, []);
      if (isRepeat || visited.has(url) || visited.size === maxPages) {
        throw new PackvaultError("protocol", `the pages of ${shown(page.url)} repeat without end`);
      }
      visited.add(url);
      yield (last = page);
      const link = next(page);
      url = link && this.sameOriginUrl(link, page.url, "names its next page at").href;
    }
  }

  /** Returns another client for the same API and token. Close it too. */
  with(options: ApiOptions): ApiClient {
    return new ApiClient(this.base, this.authorize, { ...this.options, ...options });
  }

  /** Makes one request, with `json` as its body. It is repeated after a temporary failure. */
  request(url: string, method = "GET", json?: object, headers?: HttpHeaders): Promise<ApiPage> {
    const request = { method, headers, body: json && Buffer.from(JSON.stringify(json)) };
    return this.pastRateLimits((authorization) => this.requestOnce(url, request, authorization));
  }

  /**
   * Makes a request that must not take effect twice, and returns the reply's JSON, if any. It is repeated only after a
   * refusal that says that nothing was done: a rate limit, or an expired token.
   */
  write(url: string, method: string, json?: object): Promise<unknown> {
    const body = json && { body: JSON.stringify(json), headers: { "content-type": "application/json" } };
    return this.writeOnce(url, { method, ...body });
  }

  /** Like `write`, for a file. */
  async upload(
    url: string,
    file: UploadSource,
    { method = "POST", field }: UploadForm = {},
  ): Promise<unknown> {
    // GitHub takes files at uploads.github.com, beside api.github.com.
    const uploads = this.origin.replace(/\/\/(api\.)?/, "//uploads.");
    if (!url.startsWith(`${uploads}/`)) this.sameOriginUrl(url, new URL(this.base), "wants files at");
    return withUploadBody(file, field, this.options.scratchDir, (request) =>
      this.writeOnce(url, { method, ...request }),
    );
  }

  /** Starts a download, without retries. The token goes along only if `isSignedIn`, and follows no redirect elsewhere. */
  async download(url: string, headers: HttpHeaders, isSignedIn: boolean): Promise<HttpReply> {
    const authorization = isSignedIn ? await this.authorize?.(false) : undefined;
    return this.http.send(url, { headers, ...(authorization && { secrets: { authorization } }) });
  }

  /** Masks every token that this client has sent. */
  hide(text: string): string {
    return this.http.hide(text);
  }

  close(): void {
    this.http.close();
  }

  /**
   * `HttpClient` waits out short rate limits, when it retries. This waits out the others, at least twice as long each
   * time, if the deadline allows.
   */
  private async pastRateLimits<T>(send: (authorization: string | undefined) => Promise<T>): Promise<T> {
    const { deadlineMs = Infinity, maxWaitMs = defaultMaxWaitMs, maxWaits = defaultMaxWaits } = this.options;
    const { report, signal, triesOnce } = this.options;
    for (let waits = 0, lastWaitMs = 0; ; waits++) {
      try {
        return await this.withRenewal(send);
      } catch (error) {
        if (!hasCode(error, "rate-limited") || triesOnce || waits === maxWaits) throw error;
        const waitMs = Math.max((error.retryAfterMs ?? minuteMs) + 100, 2 * lastWaitMs);
        if (waitMs > maxWaitMs || Date.now() + waitMs + minuteMs > deadlineMs) throw error;
        report?.({
          kind: "notice",
          message: `waiting ${formatDuration(waitMs)} for the rate limit of ${this.origin}`,
        });
        await sleep((lastWaitMs = waitMs), undefined, { signal });
      }
    }
  }

  /** Makes a request and, after a 401, repeats it once if renewing the token gives a different one. */
  private async withRenewal<T>(send: (authorization: string | undefined) => Promise<T>): Promise<T> {
    const authorization = await this.authorize?.(false);
    try {
      return await send(authorization);
    } catch (error) {
      const renewed = hasCode(error, "auth") && error.httpStatus === 401 && (await this.authorize?.(true));
      if (!renewed || renewed === authorization) throw error;
      return send(renewed);
    }
  }

  private writeOnce(url: string, request: HttpRequest): Promise<unknown> {
    return this.pastRateLimits(async (authorization) => {
      const reply = await this.http.send(url, {
        ...request,
        headers: { accept: "application/json", ...request.headers },
        followRedirects: false,
        ...(authorization && { secrets: { authorization } }),
      });
      return jsonOf(this.http, reply, true);
    });
  }

  private async requestOnce(
    address: string,
    request: HttpRequest,
    authorization: string | undefined,
  ): Promise<ApiPage> {
    const { value, headers, url } = await this.http.json(address, {
      ...request,
      // A write must not follow a redirect, which may lead from a repository's old name to another repository.
      followRedirects: request.body === undefined,
      ...(authorization && { secrets: { authorization } }),
    });
    this.sameOriginUrl(url.href, new URL(address), "redirects to");
    return { body: value, url, header: (name) => headers[name]?.toString() };
  }

  /**
   * Resolves a link, and throws if it leads to another origin. No token goes there, so its listing would be
   * incomplete.
   */
  private sameOriginUrl(link: string, from: URL, verb: string): URL {
    const url = URL.canParse(link, from.href) ? new URL(link, from) : undefined;
    if (url?.origin === this.origin) return url;
    throw new PackvaultError(
      "protocol",
      `${shown(from)} ${verb} another origin (${url ? shown(url) : "no URL"})`,
      {
        remedy: "Write the source with the address that the forge gives itself.",
      },
    );
  }
}
