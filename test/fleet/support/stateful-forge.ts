/**
 * Stands in for GitHub Enterprise Server or GitLab, with ids, renames and the API that a restore writes to. Git itself
 * serves the repositories. It refuses what each forge's documentation says that it refuses.
 */
import { git, TestRepository } from "../../support/git.ts";
import { GitServer, type Intercept } from "../../support/git-server.ts";
import { jsonReply } from "./fake-forge.ts";

export const notFound = jsonReply({ message: "Not Found" }, {}, 404);
export const refuse = (status: number, message: string) => jsonReply({ message }, {}, status);
const ownerOf = (path: string) => path.replace(/\/[^/]+$/, "");

export function tokenOf({ headers: { authorization = "" } }) {
  return authorization.startsWith("Basic ")
    ? atob(authorization.slice(6)).split(":")[1]
    : authorization.slice(7);
}

export class StatefulForge {
  repositories = [];
  owners = [];
  /** Whether the API answers for a single repository. */
  hasLookups = true;
  /** The token that may write. `reader` may only read. */
  readonly token = "writer-token";
  readonly reader = "reader-token";
  intercept?: Intercept;
  server: GitServer;
  private lastId = 0;
  private readonly redirects = new Map<string, object>();

  protected constructor(readonly kind: "github" | "gitlab") {}

  static async start(kind: "github" | "gitlab") {
    const self = new this(kind);
    self.server = await GitServer.start({
      tls: false,
      intercept: async (request, next) =>
        (await self.intercept?.(request, next)) ?? self.answer(request, next),
    });
    return self;
  }

  get origin() {
    return this.server.origin;
  }

  close() {
    return this.server.close();
  }

  url(path: string) {
    return `${this.origin}/${path}.git`;
  }

  find(path: string) {
    return this.repositories.find((each) => each.path.toLowerCase() === path.toLowerCase());
  }

  /** Hosts a repository with a history of its own. */
  create(path: string, fields = {}) {
    const hosted = this.add(path, fields);
    hosted.git.commit({ message: `${path} ${hosted.id} ${hosted.createdAt}` });
    return hosted;
  }

  addOwner(path: string, visibility = "public") {
    if (path.includes("/")) this.addOwner(ownerOf(path));
    if (!this.owner(path)) this.owners.push({ id: 1000 + this.owners.length, path, visibility });
    return this.owner(path);
  }

  /** Saves a first page, on the branch `master`. */
  startWiki(hosted, message = `wiki of ${hosted.path}`) {
    hosted.wiki = new TestRepository();
    hosted.wiki.git("symbolic-ref", "HEAD", "refs/heads/master");
    hosted.wiki.commit({ ref: "refs/heads/master", message });
  }

  rename(hosted, path: string) {
    this.redirects.set(hosted.path.toLowerCase(), hosted);
    this.addOwner(ownerOf(path));
    hosted.path = path;
  }

  delete(hosted) {
    this.repositories = this.repositories.filter((each) => each !== hosted);
  }

  /** Loses everything, and starts again with the first id. */
  reinstall() {
    [this.repositories, this.owners, this.lastId] = [[], [], 0];
  }

  json(hosted) {
    const { id, path, visibility, description, topics, archived, createdAt } = hosted;
    const default_branch = hosted.git.git("symbolic-ref", "--short", "HEAD");
    const shared = { id, visibility, description, topics, archived, created_at: createdAt, default_branch };
    return this.kind === "github"
      ? {
          ...shared,
          full_name: path,
          clone_url: this.url(path),
          private: visibility !== "public",
          has_wiki: true,
          pushed_at: "2026-01-01T00:00:00Z",
        }
      : { ...shared, http_url_to_repo: this.url(path), wiki_enabled: true };
  }

  protected add(path: string, fields) {
    this.addOwner(ownerOf(path));
    const hosted = {
      ...{ id: ++this.lastId, path, visibility: "private", description: null, topics: [], archived: false },
      createdAt: new Date().toISOString(),
      git: new TestRepository(),
      ...fields,
    };
    this.repositories.push(hosted);
    return hosted;
  }

  private owner(path: string) {
    return this.owners.find((each) => each.path === path);
  }

  protected named(path: string) {
    const former = this.redirects.get(path.toLowerCase());
    return this.find(path) ?? this.repositories.find((each) => each === former);
  }

  protected answer(request, next) {
    const url = new URL(request.path, this.origin);
    const root = this.kind === "github" ? "/api/v3" : "/api/v4";
    if (!url.pathname.startsWith(`${root}/`) && !/\/(info\/|git-)/.test(url.pathname)) return notFound;
    const token = tokenOf(request);
    if (token !== this.token && token !== this.reader)
      return { status: 401, headers: { "www-authenticate": "Basic" } };

    const [, path, wiki, rest] = /^\/(.+?)(\.wiki)?(?:\.git)?(\/(?:info\/|git-).*)$/.exec(request.path) ?? [];
    if (path) return this.answerGit({ ...request, path: rest }, next, this.named(path), wiki, token);
    if (request.method !== "GET" && token !== this.token)
      return refuse(403, "Resource not accessible by this token");
    const route = `${request.method} ${url.pathname.slice(root.length)}`;
    if (route === "GET /user")
      return jsonReply({ id: 1, [this.kind === "github" ? "login" : "username"]: "admin" });
    const body = request.body.length > 0 ? JSON.parse(request.body) : {};
    return (
      (this.kind === "github" ? this.answerGitHub(route, body) : this.answerGitLab(route, body)) ?? notFound
    );
  }

  private async answerGit(request, next, hosted, isWiki, token) {
    const repository = isWiki ? hosted?.wiki : hosted?.git;
    if (!repository) return notFound;
    const isWrite = /receive-pack/.test(request.path) || /"operation":"upload"/.test(request.body);
    if (isWrite && (hosted.archived || token !== this.token))
      return { status: 403, body: "Write access is not granted" };
    const name = `${hosted.id}${isWiki ?? ""}.git`;
    this.server.serve(repository.dir, name);
    const reply = await next({ ...request, path: `/${name}${request.path}` });
    return { ...reply, headers: { ...reply.headers, "x-frame-options": "DENY" } };
  }

  private answerGitHub(route: string, body) {
    const [, method, org, isList] = /^(\w+) \/orgs\/([^/]+)(\/repos)?$/.exec(route) ?? [];
    if (org && this.owner(org)) {
      if (method === "GET") return jsonReply(isList ? this.listing(org) : { login: org });
      if (body.visibility === "internal") return refuse(422, "Only an enterprise has internal repositories");
      if (/\n/.test(body.description ?? ""))
        return refuse(422, "description control characters are not allowed");
      const fields = {
        visibility: body.private ? "private" : "public",
        description: body.description || null,
      };
      return this.created(`${org}/${body.name}`, fields);
    }
    if (route === "POST /admin/organizations") return jsonReply(this.addOwner(body.login), {}, 201);
    const [, id] = /^GET \/repositories\/(\d+)$/.exec(route) ?? [];
    const [, verb, path, isTopics] = /^(\w+) \/repos\/([^/]+\/[^/]+)(\/topics)?$/.exec(route) ?? [];
    const hosted = id ? this.repositories.find((each) => `${each.id}` === id) : path && this.named(path);
    if (!hosted || id || verb === "GET") return hosted && this.lookedUp(hosted);
    if (isTopics && body.names.some((name) => !/^[a-z0-9][a-z0-9-]*$/.test(name)))
      return refuse(422, "Invalid topic");
    const { private: isPrivate, names: topics, ...fields } = body;
    return this.update(hosted, {
      ...fields,
      topics,
      visibility: isPrivate === undefined ? undefined : isPrivate ? "private" : "public",
    });
  }

  private answerGitLab(route: string, body) {
    const [, method, kind, name, rest] =
      /^(\w+) \/(groups|projects)(?:\/([^/]+))?(\/\w+)?$/.exec(route) ?? [];
    const path = decodeURIComponent(name ?? "");
    const parent = this.owners.find(({ id }) => id === (body.parent_id ?? body.namespace_id));
    if (kind && !name && parent?.visibility === "private" && body.visibility !== "private")
      return refuse(400, "visibility_level is not allowed in a private group");
    if (kind === "groups" && method === "POST")
      return jsonReply(
        this.addOwner(parent ? `${parent.path}/${body.path}` : body.path, body.visibility),
        {},
        201,
      );
    if (kind === "groups") return this.owner(path) && jsonReply(rest ? this.listing(path) : this.owner(path));
    if (kind && !name) {
      const { visibility, description = null, topics = [] } = body;
      return this.created(`${parent.path}/${body.path}`, {
        visibility,
        description,
        topics,
        wiki: new TestRepository(),
      });
    }
    const hosted = this.repositories.find(({ id }) => `${id}` === path) ?? this.named(path);
    if (!hosted || method === "GET") return hosted && !rest ? this.lookedUp(hosted) : undefined;
    return this.update(hosted, rest ? { archived: rest === "/archive" } : body);
  }

  private listing(owner: string) {
    return this.repositories
      .filter(({ path }) => path.startsWith(`${owner}/`))
      .map((each) => this.json(each));
  }

  private lookedUp(hosted) {
    return this.hasLookups ? jsonReply(this.json(hosted)) : refuse(503, "Unavailable");
  }

  private created(path: string, fields) {
    if (this.find(path)) return refuse(422, "name already exists on this account");
    return jsonReply(this.json(this.add(path, fields)), {}, 201);
  }

  private update(hosted, { default_branch, ...fields }) {
    if (hosted.archived && fields.archived !== false)
      return refuse(403, "Repository was archived so is read-only");
    if (default_branch) {
      if (!hosted.git.git("branch", "--list", default_branch)) return refuse(422, "The branch was not found");
      git(hosted.git.dir, ["symbolic-ref", "HEAD", `refs/heads/${default_branch}`]);
    }
    Object.assign(hosted, JSON.parse(JSON.stringify(fields)));
    return jsonReply(this.json(hosted));
  }
}
