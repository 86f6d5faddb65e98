/** Reads one repository through its forge's API, a request at a time, within its share of the rate limit. */
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { isSameRepository } from "../../archive/log/profile.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import { shown } from "../../remote/http/errors.ts";
import type { HttpReply } from "../../remote/http/exchange.ts";
import type { Settings } from "../config/settings.ts";
import { loginOf } from "../credentials/login.ts";
import type { Access } from "../credentials/target.ts";
import { ApiClient } from "../forges/api.ts";
import { type ApiPage, profileOf } from "../forges/forge.ts";
import type { PagePosition, RepositoryApi } from "../forges/metadata/reader.ts";
import { RateLimit } from "./rate-limit.ts";
import type { MetadataSource } from "./source.ts";

export interface ListPage {
  items: unknown[];
  /** Absent after the last page. */
  next: PagePosition | undefined;
  etag: string | undefined;
  /** How many items the whole list has, if the forge says. */
  total: string | undefined;
  /** The forge's time when the page was asked for, or a little earlier. */
  askedMs: number;
}

/** Thrown if the API does not show the archived repository. Nothing that it has said may then be stored. */
export class WrongRepository extends PackvaultError {}

export class MetadataApi implements RepositoryApi {
  requests = 0;
  /** The forge's time at its last reply, rounded down to a second. */
  forgeMs = Date.now();
  readonly rateLimit: RateLimit;
  private readonly client: ApiClient;
  private described: { json: unknown; isRedirected: boolean } | undefined;

  constructor(
    readonly source: MetadataSource,
    { env, limits }: Settings,
    readonly options: Access & { deadlineMs?: number },
  ) {
    const { spec, forge, place } = source;
    const authorize = async (refused: boolean): Promise<string> =>
      forge.authorization((await loginOf(spec, env, options, refused))!);
    this.client = new ApiClient(place.base, spec.token === undefined ? undefined : authorize, {
      ...options,
      limits,
      maxWaitMs: 0,
    });
    this.rateLimit = new RateLimit(source, options);
  }

  async get(path: string, headers?: Record<string, string>): Promise<unknown> {
    return (await this.request(path, headers)).body;
  }

  async all(path: string): Promise<unknown[]> {
    const pages = [];
    for await (const { items } of this.pages(path, this.startOf(path))) pages.push(items);
    return pages.flat();
  }

  /** Returns the position of a list's first page. */
  startOf(path: string, extra?: string): PagePosition {
    return {
      query: [path.split("?")[1], this.source.reader.firstPage, extra].filter(Boolean).join("&"),
      seen: 0,
    };
  }

  /** Yields a list's pages from `start` on, or none if the first still has `etag`. */
  async *pages(path: string, start: PagePosition, etag?: string): AsyncGenerator<ListPage> {
    let last: unknown;
    for (let position: PagePosition | undefined = start; position;) {
      const sentMs = Date.now();
      const condition: Record<string, string> = etag && position === start ? { "if-none-match": etag } : {};
      const page: ApiPage = await this.request(`${path.split("?")[0]}?${position.query}`, condition);
      // A reply of 304 has no body.
      if (page.body === undefined && "if-none-match" in condition) return;
      const { body: items, header, url }: ApiPage = page;
      if (!Array.isArray(items))
        throw new PackvaultError("protocol", `${shown(url)} did not answer with a list`);
      const next: PagePosition | undefined = this.source.reader.nextPage(page, position);
      if (next && (next.query === position.query || (items.length > 0 && isDeepStrictEqual(items, last))))
        throw new PackvaultError("protocol", `the pages of ${shown(url)} repeat without end`);
      const total = header("x-total-count") ?? header("x-total");
      yield { items, next, etag: header("etag"), total, askedMs: this.forgeMs - (Date.now() - sentMs) };
      [position, last] = [next, items];
    }
  }

  /** Returns one item, or undefined if it was deleted or moved to another repository. */
  async item(path: string): Promise<unknown> {
    const page = await this.request(path).catch((error: unknown) =>
      hasCode(error, "not-found") ? undefined : Promise.reject(error),
    );
    if (!page || !this.isRedirected(page, path)) return page?.body;
    // A rename of the repository redirects too, even one made a moment ago, and keeps the item's number.
    if (!this.described?.isRedirected) await this.repository(true);
    return this.described!.isRedirected && page.url.pathname.endsWith(path) ? page.body : undefined;
  }

  /** Returns the repository's JSON, which is asked for once unless `isFresh`. Throws unless it is the archived one. */
  async repository(isFresh = false): Promise<unknown> {
    if (this.described && !isFresh) return this.described.json;
    const { url, profile, forge } = this.source;
    const page = await this.request("").catch((error: unknown) => {
      if (!hasCode(error, "auth", "not-found")) throw error;
      throw new WrongRepository(error.code, error.problem, { remedy: this.rightsRemedy });
    });
    if (
      profile?.id !== undefined &&
      !isSameRepository(profile, profileOf(forge.lookup!.describe(page.body), url))
    ) {
      throw new WrongRepository(
        "not-found",
        `${printable(url)} is another repository than the archived one now`,
        {
          remedy: "The next run that archives its git data gives it an archive of its own.",
        },
      );
    }
    this.described = { json: page.body, isRedirected: this.isRedirected(page, "") };
    return page.body;
  }

  /** The repository's JSON, if this run has read it. */
  get knownRepository(): unknown {
    return this.described?.json;
  }

  get rightsRemedy(): string {
    return `Give the source a token with ${this.source.reader.rights}.`;
  }

  /** Whether an error says that this token may not read something, or that it is turned off. */
  isRefusal(error: unknown): error is PackvaultError {
    if (!hasCode(error, "auth", "not-found") || error.httpStatus === undefined) return false;
    return error.httpStatus !== 401 || this.source.spec.token === undefined;
  }

  /** Waits until the second of a change has passed, since another change in it would leave the time as it is. */
  async waitPast(updatedMs: number): Promise<void> {
    if (Math.floor(updatedMs / secondMs) * secondMs !== this.forgeMs) return;
    await sleep(secondMs, undefined, { signal: this.options.signal });
    this.forgeMs += secondMs;
  }

  /** Starts a download. The token goes only to the origins of the repository and the API. */
  async download(url: string): Promise<HttpReply> {
    const { web, base } = this.source.place;
    const isOwn = [web, base].some((own) => new URL(own).origin === new URL(url).origin);
    const isInApi = url.startsWith(`${base}/`);
    // A download does not show how much of the rate limit is left, and this reply does.
    if (isInApi) await this.repository(this.rateLimit.isOutdated);
    await this.rateLimit.beforeRequest();
    this.requests++;
    if (isInApi) this.rateLimit.countRequest();
    // A file that is itself compressed must arrive as it is.
    return this.client.download(
      url,
      { accept: "application/octet-stream", "accept-encoding": "identity" },
      isOwn,
    );
  }

  hide(text: string): string {
    return this.client.hide(text);
  }

  close(): void {
    this.client.close();
  }

  private async request(path: string, headers?: Record<string, string>): Promise<ApiPage> {
    await this.rateLimit.beforeRequest();
    this.requests++;
    const page = await this.client
      .request(this.source.place.api + path, "GET", undefined, headers)
      .catch((error: unknown) => {
        this.rateLimit.countRequest();
        throw error;
      });
    this.forgeMs = Date.parse(page.header("date") ?? "") || Date.now();
    this.rateLimit.afterReply(page.header, this.forgeMs);
    return page;
  }

  private isRedirected({ url }: ApiPage, path: string): boolean {
    return url.href !== new URL(this.source.place.api + path).href;
  }
}
