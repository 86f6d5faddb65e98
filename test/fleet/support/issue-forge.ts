/**
 * Stands in for GitHub Enterprise Server or GitLab with issues, pull requests and releases.
 *
 *     const forge = await startIssueForge("github");
 *     const { tracker } = forge.create("acme/web");
 *     const issue = tracker.addIssue({ title: "It is slow" });
 *     tracker.edit(tracker.addComment(issue), { body: "Reworded" }, { quietly: true });
 *
 * issues/tracker.ts has the rest of what a test can do to a repository.
 */
import { createHash } from "node:crypto";
import { appendFileSync } from "node:fs";
import { jsonOrUndefined } from "../../../lib/base/json.ts";
import { github } from "./issues/github.ts";
import { gitlab } from "./issues/gitlab.ts";
import { findRoute } from "./issues/routes.ts";
import { Tracker } from "./issues/tracker.ts";
import { notFound, refuse, StatefulForge, tokenOf } from "./stateful-forge.ts";

export type Area = "issues" | "pulls" | "releases" | "protections" | "attachments" | "packages";

const started: IssueForge[] = [];
// A script that is not a test closes its forges itself.
globalThis.afterEach?.(() => Promise.all(started.splice(0).map((forge) => forge.close())));

/** Starts a forge that closes when the test ends. */
export async function startIssueForge(kind: "github" | "gitlab" = "github") {
  started.push((await IssueForge.start(kind)) as IssueForge);
  return started.at(-1);
}

export class IssueForge extends StatefulForge {
  /** What no token may read or write. The forge answers 403. */
  readonly refused = new Set<Area>();
  /** If set, the API sends its rate limit's headers, and refuses what is over it. Windows go by `Date.now()`. */
  rateLimit?: { limit: number; windowMs: number };
  /** Replaces a reply of the API, after the request has had its effect. */
  alter?: (request, reply) => object;
  /** The most items on a page. */
  maxPageSize = 100;
  /** How far the forge's clock jumps after each change, so that no change is recent. With 0, it keeps real time. */
  stepMs = 2 * 60_000;
  /** The role of each account with access: "owner", "maintainer" or "developer". The writing token is `admin`'s. */
  readonly members: Record<string, string> = { admin: "owner" };
  /** The accounts that a write has notified, by a mention or an assignment. */
  readonly notified: string[] = [];
  /** The quick actions that GitLab has run, such as `/close`. */
  readonly quickActions: string[] = [];
  /** How many changes there were. The fields that change by themselves follow it. */
  changes = 0;
  private aheadMs = 0;
  private lastThingId = 100;
  private window = { endMs: 0, used: 0 };

  /** The requests to the API since `clearLog`, each like `GET /repos/acme/web/labels?per_page=100 200`. */
  get apiLog() {
    return this.server.requests
      .filter(({ path }) => path.startsWith("/api/"))
      .map(({ method, path, status }) => `${method} ${path.replace(/^\/api\/v\d/, "")} ${status}`);
  }

  clearLog() {
    this.server.clearLog();
  }

  /** The forge's own time. */
  get nowMs() {
    return Date.now() + this.aheadMs;
  }

  /** Returns the time of a change, and moves the clock on. */
  tick() {
    const ms = this.nowMs;
    this.aheadMs += this.stepMs;
    this.changes++;
    return this.kind === "github" ? ms - (ms % 1000) : ms;
  }

  nextId() {
    return ++this.lastThingId;
  }

  get dialect() {
    return this.kind === "github" ? github : gitlab;
  }

  json(hosted) {
    return { ...super.json(hosted), ...this.dialect.features(hosted) };
  }

  protected add(path: string, fields) {
    const hosted = super.add(path, fields);
    hosted.tracker = new Tracker(this, hosted);
    return hosted;
  }

  protected async answer(request, next) {
    if (!request.path.startsWith("/api/")) return this.answerRoute(request) ?? super.answer(request, next);
    const isOver = this.rateLimit && this.currentWindow().used >= this.rateLimit.limit;
    let reply = isOver
      ? refuse(this.kind === "github" ? 403 : 429, "API rate limit exceeded")
      : (this.answerRoute(request) ?? (await super.answer(request, next)));
    reply = this.alter?.(request, reply) ?? reply;
    if (process.env.FORGE_TRAFFIC) this.record(process.env.FORGE_TRAFFIC, request, reply);
    if (request.method === "GET" && reply.status === 200 && typeof reply.body === "string") {
      const etag = `W/"${createHash("md5").update(reply.body).digest("hex")}"`;
      const isSame = request.headers["if-none-match"] === etag;
      reply = isSame ? { status: 304, headers: { etag } } : { ...reply, headers: { ...reply.headers, etag } };
    }
    // On GitHub, a 304 is free.
    if (!isOver && (reply.status !== 304 || this.kind === "gitlab")) this.window.used++;
    const date = new Date(this.nowMs).toUTCString();
    return { ...reply, headers: { ...reply.headers, date, ...this.rateLimitHeaders(isOver) } };
  }

  /** Returns undefined for what is not about issues or releases. */
  private answerRoute(request) {
    const url = new URL(request.path, this.origin);
    const found = findRoute(this.dialect.routes, request.method, url.pathname);
    if (!found) return undefined;
    const { route, parameters } = found;
    const token = tokenOf(request);
    if (token !== this.token && token !== this.reader && !route.isOpen) return refuse(401, "Bad credentials");
    const { owner, repo, project = `${owner}/${repo}` } = parameters;
    const hosted = this.repositories.find(({ id }) => `${id}` === project) ?? this.named(project);
    if (!hosted && (repo || parameters.project)) return notFound;
    const isWrite = request.method !== "GET" && hosted;
    if (this.refused.has(route.area) || (isWrite && token !== this.token))
      return refuse(403, this.dialect.refusal);
    if (isWrite && hosted.archived && !/"archived":false/.test(request.body))
      return refuse(403, "Repository was archived so is read-only");
    const isJson = /json/.test(request.headers["content-type"] ?? "");
    const body = isJson && request.body.length > 0 ? JSON.parse(request.body) : {};
    const call = { forge: this, hosted, tracker: hosted?.tracker, request, url, body, ...parameters };
    const reply = route.answer(call) || notFound;
    return reply === "elsewhere" ? undefined : reply;
  }

  /** Appends an exchange to a file, for issues/check-traffic.ts. */
  private record(file: string, { method, path, body }, { status, body: reply }) {
    const [sent, answered] = [body, reply].map((text) => jsonOrUndefined(`${text}`));
    appendFileSync(
      file,
      `${JSON.stringify({ forge: this.kind, method, path, body: sent, status, reply: answered })}\n`,
    );
  }

  private currentWindow() {
    if (Date.now() >= this.window.endMs)
      this.window = { endMs: Date.now() + this.rateLimit.windowMs, used: 0 };
    return this.window;
  }

  private rateLimitHeaders(isOver: boolean) {
    if (!this.rateLimit) return {};
    const { endMs, used } = this.window;
    const prefix = this.kind === "github" ? "x-ratelimit" : "ratelimit";
    return {
      [`${prefix}-limit`]: `${this.rateLimit.limit}`,
      [`${prefix}-remaining`]: `${Math.max(0, this.rateLimit.limit - used)}`,
      [`${prefix}-reset`]: `${Math.ceil((endMs + this.aheadMs) / 1000)}`,
      ...(isOver && this.kind === "gitlab" && { "retry-after": `${Math.ceil((endMs - Date.now()) / 1000)}` }),
    };
  }
}
