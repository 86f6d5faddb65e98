/** The interface by which a restore creates owners and repositories on a forge, and sets their settings. */
import type { RepositorySettings } from "../../../archive/log/profile.ts";
import { hasCode } from "../../../base/errors.ts";
import type { ObjectFormat } from "../../../git/object-id.ts";
import type { Owner, RepositoryPath } from "../forge.ts";

/** A signed-in client. Paths start at the API's root, and each call returns the reply's JSON. */
export interface AdminApi {
  base: string;
  get(path: string): Promise<unknown>;
  send(method: "POST" | "PUT" | "PATCH", path: string, body: object): Promise<unknown>;
}

export type Visibility = NonNullable<RepositorySettings["visibility"]>;

/** An owner that exists on the forge. */
export interface FoundOwner {
  id?: unknown;
  isUser: boolean;
  /** Whether anyone may see it. On Gitea and GitLab, that limits who sees its repositories. */
  isPublic: boolean;
}

export interface NewRepository {
  path: RepositoryPath;
  owner: FoundOwner;
  settings: RepositorySettings;
  objectFormat: ObjectFormat;
}

export interface ForgeAdmin {
  /** Whether owners nest, as GitLab's groups do. */
  hasSubgroups: boolean;
  /** What the token needs, as a phrase. */
  rights: string;
  /** Returns the settings as near as the forge can hold them. The result is never more visible. */
  fit(settings: RepositorySettings, owner: FoundOwner): RepositorySettings;
  findOwner(api: AdminApi, owner: Owner): Promise<FoundOwner | undefined>;
  /** Throws if the forge does not allow it. */
  createOwner(
    api: AdminApi,
    owner: Owner,
    visibility: Visibility,
    parent: FoundOwner | undefined,
  ): Promise<void>;
  /** Creates an empty repository with its visibility and description. */
  create(api: AdminApi, repository: NewRepository): Promise<void>;
  /** Sets the settings that are given. An archived repository may take no change but that of `archived`. */
  update(api: AdminApi, repository: RepositoryPath, settings: RepositorySettings): Promise<void>;
  enableWiki(api: AdminApi, repository: RepositoryPath): Promise<void>;
  /** Makes a wiki that has no page yet take a push. A first page gets `message` as its commit's. */
  startWiki(api: AdminApi, repository: RepositoryPath, message: string): Promise<void>;
}

/** Returns an owner's own name, without any folder that the forge is served from. */
export function nameOf({ segments }: Owner): string {
  return segments.at(-1)!;
}

/** A `catch` handler that turns a 404 into undefined. */
export function ignoreNotFound(error: unknown): undefined {
  if (!hasCode(error, "not-found")) throw error;
}

/** A `catch` handler that turns a 403, 404 or 405 into undefined. */
export function ignoreRefusal(error: unknown): undefined {
  if (!hasCode(error, "not-found", "auth", "server") || ![403, 404, 405].includes(error.httpStatus!))
    throw error;
}

/** Returns topics in lower case, with a dash in place of each run of `invalid` characters, within a forge's limits. */
export function fitTopics(
  topics: string[] | undefined,
  invalid: RegExp,
  limits: { topics: number; length: number },
): string[] | undefined {
  const fitted = topics?.map((topic) =>
    topic
      .toLowerCase()
      .replace(invalid, "-")
      .replace(/^[^a-z0-9]+/, "")
      .slice(0, limits.length),
  );
  return fitted && [...new Set(fitted.filter(Boolean))].slice(0, limits.topics).sort();
}

/** Whether any of a request's fields has a value. */
export function hasValues(fields: object): boolean {
  return Object.values(fields).some((value) => value !== undefined);
}
