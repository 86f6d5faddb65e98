/** The interface to a forge: a service that hosts git repositories, such as GitHub. registry.ts says how to add one. */
import { checkedProfile, type IdentifiedProfile } from "../../archive/log/profile.ts";
import type { Push } from "../../git/push.ts";
import type { NamedItem } from "../messages/job.ts";

/** The values of a source spec's `forge` setting, apart from `git` and the aliases in config/fields.ts. */
export const forgeNames = ["github", "gitlab", "gitea", "bitbucket", "bitbucket-server", "azure"] as const;
export type ForgeName = (typeof forgeNames)[number];

/** One webhook request. Header names are in lower case. */
export interface Delivery {
  headers: Readonly<Record<string, string | undefined>>;
  body: Buffer;
  receivedMs: number;
}

/** What a webhook or a listing says about a repository. All of it is untrusted input. */
export interface RepositoryInfo {
  /** The clone URL. */
  url?: string;
  /** Another URL of the same repository, used when `url` is under no source spec. */
  alias?: string;
  /** The path from the forge's root, for the payloads that give no URL. */
  path?: string;
  fork?: boolean;
  archived?: boolean;
  /** The fields of its profile, apart from `url`, as the forge gave them. `profileOf` checks them. */
  profile?: Record<string, unknown>;
}

/** What a delivery reports. */
export interface WebhookEvent {
  name: string;
  /** An id that stays the same when the forge retries the delivery. */
  deliveryId?: string;
  /** The repository whose refs may have changed. Absent for an event that changes no refs. */
  changed?: RepositoryInfo;
  /** The ref updates that the payload reports, without an `id`. Absent if it reports none. */
  pushes?: Push[];
  /** Absent unless the event is about issues, pull requests, releases, labels, milestones or protection rules. */
  metadata?: MetadataChange;
}

export interface MetadataChange {
  repository: RepositoryInfo;
  /** The issue or pull request that the event is about, if any. */
  named: NamedItem[];
}

/** What a listing shows of the last change to a repository. It says nothing of the wiki. */
export interface Activity {
  /** In ISO 8601. */
  time: string;
  /** Opaque, and at most 100 characters. It changes when a branch, a tag or the default branch may have changed. */
  mark: string;
}

/** One item in the listing of an owner's repositories. */
export interface ListedRepository extends RepositoryInfo {
  /** Whether a wiki is enabled. It may still never have been created. */
  wiki?: boolean;
  /**
   * Whether it is disabled or has its code turned off, so that nobody can fetch it. Its wiki may still be readable.
   */
  isClosed?: boolean;
  /** Whether it would be listed without a token too. */
  isPublic?: boolean;
  /** Absent if the forge's listing does not show pushes. */
  activity?: Activity;
}

export interface Login {
  username?: string;
  token: string;
  /** Whether the token is a GitHub App's. */
  isApp?: boolean;
}

/** One response from a forge's API, with its body parsed as JSON. */
export interface ApiPage {
  body: unknown;
  header(name: string): string | undefined;
  url: URL;
}

/** The API client that `Forge.list` is given. It handles authorization, retries and rate limits. */
export interface ForgeApi {
  /** The API's root, without a trailing slash. */
  base: string;
  identity: "anonymous" | "token" | "app";
  /** Gets `path`, then each page that `next` names. By default it follows `Link`. */
  pages(path: string, next?: (page: ApiPage) => string | undefined): AsyncIterable<ApiPage>;
  /** Gets the body at `path`. */
  get(path: string): Promise<unknown>;
  /** Warns the user that the listing may lack repositories. */
  warn(message: string): void;
}

/** An organisation, user, group, workspace or project. */
export interface Owner {
  origin: string;
  segments: readonly string[];
}

/** A repository on a forge. */
export interface RepositoryPath {
  owner: Owner;
  /** Without `.git`. */
  name: string;
}

export interface Forge {
  name: ForgeName;

  /** Whether a delivery's headers look like this forge's. The first forge in `forges` to say yes handles it. */
  recognises(delivery: Delivery): boolean;
  /** Whether the delivery proves knowledge of the secret, by a signature or otherwise. Compare in constant time. */
  isAuthentic(delivery: Delivery, secret: string): boolean;
  /**
   * Reads the event. It is also called for unauthenticated deliveries, and must not throw, whatever the payload.
   */
  readEvent(delivery: Delivery, payload: unknown): WebhookEvent;

  /** Returns the API's root for an owner, or undefined if the URL cannot be an owner on this kind of forge. */
  apiBase(owner: Owner): string | undefined;
  /** Returns the Authorization header for API requests. */
  authorization(login: Login): string;
  /** Returns the user name that goes with the token in git's requests. */
  gitUsername(login: Login): string;
  /** Lists all of an owner's repositories. The caller applies the spec's filters. */
  list(api: ForgeApi, owner: Owner): AsyncIterable<ListedRepository>;
  /**
   * Returns a repository's pushes back to `sinceMs`, oldest first, each with its time and its id in the forge's
   * history. Absent if the forge's push history is not read. history.ts has helpers.
   */
  pushHistory?(
    api: Pick<ForgeApi, "base" | "pages">,
    repository: RepositoryPath,
    sinceMs: number,
  ): Promise<Push[]>;
  /** How to ask for one repository. Absent if the forge's API is not asked. */
  lookup?: {
    /** Returns the API's path for a name. The forge redirects from a name that the repository once had. */
    byName(api: Pick<ForgeApi, "base">, repository: RepositoryPath): string;
    byId(id: string): string;
    /** Reads the answer. */
    describe(json: unknown): ListedRepository;
  };
}

/**
 * Returns the profile of the repository or wiki at `url`, from what the forge says of the repository. Returns undefined
 * if it gives no id.
 */
export function profileOf({ profile }: RepositoryInfo, url: string): IdentifiedProfile | undefined {
  const checked = profile && checkedProfile({ ...profile, url });
  if (!checked || !isWikiUrl(url)) return checked;
  const { forge, id, createdAt, visibility } = checked;
  return checkedProfile({ url, forge, id: `${id}.wiki`, createdAt, visibility });
}

export function isWikiUrl(url: string): boolean {
  return /\.wiki(\.git)?\/?$/i.test(url);
}

/** Returns the path of a repository in GitHub's or Gitea's API. */
export function apiPathOf({ owner, name }: RepositoryPath): string {
  return urlOf("/repos", [owner.segments.at(-1)!, name]);
}

export function urlOf(origin: string, segments: readonly string[]): string {
  return [origin, ...segments.map(encodeURIComponent)].join("/");
}

/** Returns the URL of a repository's wiki, on GitHub, GitLab and Gitea. */
export function wikiUrl(url: string): string {
  return url.replace(/(\.git)?\/?$/, ".wiki.git");
}
