/**
 * Makes the single HTTP requests of the LFS batch API, as git-lfs does (see docs/api in its source). batch.ts
 * combines them into downloads and uploads.
 */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { KiB } from "../../base/limits.ts";
import { count, formatBytes } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { credentialsFor, forOrigin } from "../credentials/lookup.ts";
import { HttpClient, type HttpRequest, isSecretHeader } from "../http/client.ts";
import { shown, signInPage } from "../http/errors.ts";
import type { HttpReply } from "../http/exchange.ts";
import type { Repository } from "../repository.ts";
import { eitherSignal, retrying } from "../retry.ts";
import { type LfsAction, type BatchAnswer, parseAnswers } from "./answer.ts";
import { findEndpoint, type LfsLink, type LfsOptions, type LfsOperation } from "./endpoint.ts";

export const mediaType = "application/vnd.git-lfs+json";
/** Some servers accept only a user agent that starts with `git-lfs/`. */
const userAgent = "git-lfs/3.7.1 (packvault)";

export class LfsApi {
  private readonly http: HttpClient;
  private readonly endpoints = new Map<LfsOperation, LfsLink>();

  constructor(
    private readonly repository: Repository,
    private readonly options: LfsOptions,
  ) {
    const credentials = credentialsFor(repository, options);
    this.http = new HttpClient({
      ...options,
      credentials: options.endpoint ? forOrigin(options.endpoint, credentials) : credentials,
    });
  }

  /**
   * Returns the server's answer for each pointer, in order. A batch that is refused as too large is split in half.
   */
  async batch(
    operation: LfsOperation,
    pointers: readonly LfsPointer[],
    signal?: AbortSignal,
  ): Promise<BatchAnswer[]> {
    const askedAtMs = Date.now();
    try {
      const reply = await this.post(operation, pointers, eitherSignal(this.options.signal, signal));
      return parseAnswers(reply, pointers, askedAtMs, (text) => this.http.hide(text));
    } catch (error) {
      if (!hasCode(error, "too-large") || pointers.length === 1) throw error;
      const half = pointers.length >> 1;
      const first = await this.batch(operation, pointers.slice(0, half), signal);
      return [...first, ...(await this.batch(operation, pointers.slice(half), signal))];
    }
  }

  /** Sends a request to the link that `answer` gives for `action`. */
  async follow(answer: BatchAnswer, action: LfsAction, request: HttpRequest): Promise<HttpReply> {
    const { href, header = {}, isChunked } = answer.link(action);
    const headers = {
      "user-agent": userAgent,
      ...request.headers,
      ...(isChunked && action === "upload" && { "transfer-encoding": "chunked" }),
    };
    // Send the repository's credentials only to its own origin, and only if the link has none of its own. Not every
    // header is a credential: the links of Azure DevOps have just an Accept header.
    const isSigned = answer.isAuthenticated || Object.keys(header).some(isSecretHeader);
    const isSameOrigin =
      URL.canParse(this.repository.url) && new URL(href).origin === new URL(this.repository.url).origin;
    if (isSigned || !isSameOrigin) return this.http.send(href, { ...request, headers, secrets: header });
    return this.http.send(href, { ...request, headers: { ...headers, ...header } });
  }

  close(): void {
    this.http.close();
  }

  /** Posts one batch request, with retries, and returns the reply's JSON. */
  private async post(
    operation: LfsOperation,
    pointers: readonly LfsPointer[],
    signal: AbortSignal | undefined,
  ): Promise<unknown> {
    const known = this.endpoints.get(operation);
    const endpoint = known ?? (await findEndpoint(this.repository, operation, this.options));
    this.endpoints.set(operation, endpoint);
    const url = `${endpoint.href.replace(/\/$/, "")}/objects/batch`;
    const headers = {
      "user-agent": userAgent,
      accept: mediaType,
      "content-type": `${mediaType}; charset=utf-8`,
    };
    const body = JSON.stringify({
      operation,
      objects: pointers.map(({ oid, size }) => ({ oid, size })),
      transfers: ["basic"],
      // The ref is optional in the specification, but git-lfs always sends one: HEAD when it is on no branch.
      ref: { name: this.options.ref ?? "HEAD" },
      hash_algo: "sha256",
    });
    const attempt = async (): Promise<unknown> =>
      readReply(
        await this.http.send(url, { headers, body, signal, secrets: endpoint.header }),
        pointers.length,
      );
    try {
      return await retrying(attempt, { ...this.options, signal });
    } catch (error) {
      // A token from git-lfs-authenticate expires within minutes, so get a new one and try again.
      if (!known?.header || !hasCode(error, "auth")) throw error;
      this.endpoints.delete(operation);
      return this.post(operation, pointers, signal);
    }
  }
}

/**
 * Reads the JSON of a batch reply, up to a size that depends on the batch. One object's signed links take a few
 * KiB.
 */
async function readReply(reply: HttpReply, objects: number): Promise<unknown> {
  const maxBytes = (64 + 32 * objects) * KiB;
  const body = await reply.read(maxBytes);
  const text = body.toString().trim();
  if (text.startsWith("<")) throw signInPage(reply.url);
  const refuse = (problem: string): PackvaultError =>
    new PackvaultError("protocol", `the reply from ${shown(reply.url)} ${problem}`, {
      remedy: "Check that an LFS server answers there.",
    });
  if (body.length > maxBytes)
    throw refuse(`says more than ${formatBytes(maxBytes)} about ${count(objects, "object")}`);
  try {
    return JSON.parse(text);
  } catch {
    throw refuse("is not JSON");
  }
}
