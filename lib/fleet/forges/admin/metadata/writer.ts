/**
 * The interface by which a restore writes issues and releases to one kind of forge. A writer only translates.
 * fleet/restore/metadata words each text, and decides what is missing and what to try again.
 */
import type { UploadForm, UploadSource } from "../../upload.ts";
import type { ApiPage, RepositoryPath } from "../../forge.ts";
import type { ItemFolder, ItemName } from "../../metadata/layout.ts";
import type { Comment, Item, Label, Milestone, Protection, Release } from "./model.ts";

/** A signed-in client that waits out rate limits. Paths start at the API's root, and replies are JSON. */
export interface WriterApi {
  base: string;
  get(path: string): Promise<unknown>;
  /** Asks by POST, as GraphQL wants. It changes nothing. */
  query(path: string, body: object): Promise<unknown>;
  /** Yields the members of every page. `next` returns the next page's URL. Default: that of the Link header. */
  list(path: string, next?: (page: ApiPage, seen: number) => string | undefined): AsyncIterable<unknown>;
  /** Keeps the forge's pace. A request that may have taken effect is not repeated. */
  write(method: "POST" | "PUT" | "PATCH" | "DELETE", path: string, body?: object): Promise<unknown>;
  /** Like `write`, with a file as the body. `path` may also be a URL on the API's host for uploads. */
  upload(path: string, file: UploadSource, form?: UploadForm): Promise<unknown>;
}

/** A label or milestone on the forge, with the id by which the API names it. */
export type Live<T> = T & { id: string };

export interface LiveFile {
  name: string;
  /** Absent if the forge does not say. */
  size?: number;
  /** What a link to it in Markdown holds. */
  url: string;
}

/** `files` has those that are attached in full, and is empty on a forge that does not list them. */
export type WithFiles<T> = T & { files: LiveFile[] };
export type LiveItem = WithFiles<Item>;
export type LiveComment = WithFiles<Comment>;
export type LiveRelease = WithFiles<Release>;

export interface NewItem {
  title: string;
  body: string;
  labels: Live<Label>[];
  milestone?: Live<Milestone>;
}

export interface NewIssue extends NewItem {
  /** Given only if the repository `choosesNumbers`. */
  number?: number;
  /** True only if the forge `hasConfidential`. */
  isConfidential: boolean;
}

export interface NewPull extends NewItem {
  head: string;
  base: string;
  isDraft: boolean;
}

/** What an item gets once its comments and files are there. Labels and the milestone are given only if it lacks them. */
export interface ItemEnding extends Partial<Omit<NewItem, "title">> {
  body: string;
  closes: boolean;
  closeReason?: string;
  locks: boolean;
}

export type NewRelease = Pick<Release, "tag" | "name" | "body" | "target" | "isDraft" | "isPrerelease">;

export type Feature = "issues" | "pulls" | "releases";

/** A protection as one forge takes it. */
export interface FittedRule {
  /** The branch, pattern or ruleset. */
  name: string;
  /** The writer's own: where to send what. */
  path: string;
  body: object;
  /** What the forge will not enforce, each as a phrase such as "who may push". */
  lost: string[];
}

/** One repository on the forge. Each write returns what the forge then shows. */
export interface RepositoryWriter {
  /** `choosesNumbers` says that the token may give a new issue any free number. */
  describe(): Promise<{ features: Record<Feature, boolean>; choosesNumbers: boolean }>;
  setFeature(feature: Feature, isOn: boolean): Promise<void>;
  /**
   * Waits for a while, until the forge has read the push in the background. Before that it may refuse pull requests and
   * releases, and `Fixes #1` in an old commit would close the new issue. Absent if the forge does not show it.
   */
  waitForPush?(): Promise<void>;
  /** Whether an author is the token's own account, or administers the repository. Only such a one's text can be a restore's. */
  isTrusted(login: string): Promise<boolean>;

  labels(): AsyncIterable<Live<Label>>;
  /** Returns a label within the forge's limits, such as on its name. No I/O. */
  fitLabel(label: Label): Label;
  createLabel(label: Label): Promise<Live<Label>>;

  /** Yields the open and the closed ones. */
  milestones(): AsyncIterable<Live<Milestone>>;
  createMilestone(milestone: Milestone): Promise<Live<Milestone>>;
  /** Only for a forge that creates each milestone open. Closes it and sets its description, in one request. */
  closeMilestone?(milestone: Live<Milestone>, description: string): Promise<Live<Milestone>>;

  /** Yields the open and the closed items of a folder, in any order. `pull` need only be present or absent. */
  items(folder: ItemFolder): AsyncIterable<LiveItem>;
  item(name: ItemName): Promise<LiveItem>;
  /** The item is open, and has no assignee. */
  createIssue(issue: NewIssue): Promise<LiveItem>;
  /** Makes one write. If that cannot set labels or a milestone, `finishItem` is given them. */
  createPull(pull: NewPull): Promise<LiveItem>;
  /** If this takes several requests, the body goes in the last, since it says that the item is finished. */
  finishItem(item: LiveItem, ending: ItemEnding): Promise<LiveItem>;
  /** Only for a forge that then never gives out the number again. It may throw for a token without the right. */
  deleteIssue?(number: number): Promise<void>;

  /** Yields the plain comments on an item, oldest first. */
  comments(item: ItemName): AsyncIterable<LiveComment>;
  /** `isInternal` is true only if the forge `hasConfidential`. */
  createComment(item: ItemName, body: string, isInternal: boolean): Promise<LiveComment>;
  editComment(item: ItemName, comment: LiveComment, body: string): Promise<void>;
  /** Uploads a file for an item, or for its `comment`. Absent if the forge has no API for that. */
  attach?(item: ItemName, comment: LiveComment | undefined, file: UploadSource): Promise<LiveFile>;

  /** Yields drafts too. */
  releases(): AsyncIterable<LiveRelease>;
  /** The tag exists, unless this is a draft, and must not be created. The release may be a draft until `finishRelease`. */
  createRelease(release: NewRelease): Promise<LiveRelease>;
  /** Returns the name that the forge gives a release's file. Default: the same. */
  fitFileName?(name: string): string;
  /** Also replaces what an upload of that name left behind when it was cut short. */
  addReleaseFile(release: LiveRelease, file: UploadSource): Promise<LiveFile>;
  /** Sets the body and the flags. */
  finishRelease(release: LiveRelease, wanted: NewRelease): Promise<LiveRelease>;

  /** Returns the rules that come nearest, or none if the forge cannot hold it. No I/O. */
  fitProtection(protection: Protection): FittedRule[];
  /** "default" is a rule of that name that the forge makes by itself, and that differs from `rule`. */
  findProtection(rule: FittedRule): Promise<"absent" | "default" | "present">;
  /** Creates a rule, or replaces a default one. Returns what else was lost, such as a team that does not exist. */
  protect(rule: FittedRule): Promise<string[]>;
}

/** The most writes that a forge wants. */
export interface Pace {
  intervalMs: number;
  perHour?: number;
}

export interface ForgeWriter {
  /** What the token needs, as a phrase. */
  rights: string;
  /** Whether pull requests take their numbers from those of issues. If not, they are in `merge-requests`. */
  hasSharedNumbers: boolean;
  /** Whether it has confidential issues and internal comments. */
  hasConfidential: boolean;
  hasDraftReleases: boolean;
  refusesEmptyFiles?: boolean;
  /** Whether two labels cannot differ in letter case alone. */
  ignoresLabelCase?: boolean;
  /** Whether a line that starts with `/` may be a command. */
  hasQuickActions: boolean;
  /** In UTF-16 code units for a title, and in bytes of UTF-8 for the rest. */
  limits: { titleLength: number; bodyBytes: number; releaseBodyBytes: number };
  /** Returns a form of an item's address that the forge does not note on that item. Default: the same. */
  withoutBacklink?(url: string): string;
  /** Default: no pauses. */
  paceOf?(base: string): Pace | undefined;
  open(api: WriterApi, repository: RepositoryPath): RepositoryWriter;
}
