/** The interface that says what to read of one kind of forge's issues and releases. fleet/metadata does the reading. */
import type { ApiPage, RepositoryPath } from "../forge.ts";
import type { ItemFolder, ListFolder, PartKind } from "./layout.ts";

/** One repository's API. Paths start at the repository. */
export interface RepositoryApi {
  get(path: string, headers?: Record<string, string>): Promise<unknown>;
  /** Returns the items of every page of a list. */
  all(path: string): Promise<unknown[]>;
}

/** Something that a token may lack the right to read. */
export interface Readable {
  /** What a gap calls it. */
  name: string;
  /** The path of a list, with any query but that for paging. */
  path: string;
  /** Whether the repository has the feature, by its JSON. If not, a refusal is no gap. Default: it has. */
  isOn?(repository: unknown): boolean;
}

/** What is stored of an item, for deciding which requests it needs. */
export interface StoredItem {
  /** Whether the item's own JSON is new, or has changed, or a webhook has named it. */
  isChanged: boolean;
  count(kind: PartKind): number;
}

/** For each kind that is present, all of an item's parts of that kind. Stored parts of the other kinds stay. */
export type ItemParts = Partial<Record<PartKind, unknown[]>>;

/** A list of issues or pull requests that can be limited to those that have changed. */
export interface ItemFeed extends Readable {
  folder: ItemFolder;
  /** The field with an item's number. */
  numberField: string;
  /** Returns the path of one item. */
  itemPath(number: number): string;
  readParts(api: RepositoryApi, number: number, json: unknown, stored: StoredItem): Promise<ItemParts>;
  /** For a feed of both kinds: a list of each, to test its right. The feed leaves out a kind that it may not show. */
  rights?: { issues: Readable; pulls: Readable };
}

/** A list of the comments on all items that can be limited to those that have changed. */
export interface PartFeed extends Readable {
  kind: PartKind;
  /** Returns the number of a comment's item, which is in `issues`. */
  numberOf(json: unknown): number | undefined;
  /** Read only after another feed has shown a change, and not in a full pass, where `readParts` covers it. */
  isSecondary?: boolean;
}

export type Feed = ItemFeed | PartFeed;

/** A list that is always read whole. */
export interface WholeList extends Readable {
  folder: ListFolder;
  /** The field that names a member's file. */
  idField: string;
  /** Reads the members, if that is more than getting every page of `path`. */
  read?(api: RepositoryApi): Promise<unknown[]>;
}

/** An attachment, or one of a release's files. */
export interface ForgeFile {
  /** Tells it from the other files of the same JSON, and changes if its content does. */
  key: string;
  name: string;
  size?: number;
  sha256?: string;
  /** Whether the JSON lists it as a file of its own. If not, the text only links to it. */
  isListed: boolean;
  /** Each way in which the text spells a link to it. */
  links: string[];
  /** Where to download it. The token goes only to the origins of the repository and the API. */
  url: string;
  /** Asks for a signed link to it, for when `url` is refused. That link is a secret. */
  signedUrl?(api: RepositoryApi): Promise<string | undefined>;
}

/** Where a repository is. */
export interface ForgePlace {
  /** Its URL, without `.git`. */
  web: string;
  /** The API's root, and the repository's URL in the API. */
  base: string;
  api: string;
  /** The forge's id, if it is known. */
  id?: string;
}

/** How far a list has been read. */
export interface PagePosition {
  query: string;
  /** How many items came before this page, and how many the list had then. */
  seen: number;
  total?: number;
}

export interface MetadataReader {
  /** What the token needs, as a phrase. */
  rights: string;
  repositoryPath(base: string, repository: RepositoryPath): string;
  /** The query for the first page, with the most items that the forge allows. */
  firstPage: string;
  /** The parameter that limits a feed to what has changed from a time on. */
  sinceParameter: string;
  /** Returns where a list goes on after `page`, which was at `position`. */
  nextPage(page: ApiPage, position: PagePosition): PagePosition | undefined;
  /** Comments come before their items, whose counts then show which have lost any. At most two are not secondary. */
  feeds: Feed[];
  /** The first page of the first list is the third request of a quiet run. */
  lists: WholeList[];
  /** For how long after a change another may leave `updated_at` as it is. */
  settleMs: number;
  /** Matches the fields that change by themselves, each as a path such as `pull.base.sha`. */
  volatile: RegExp;
  /** Returns the folders that a repository shows to its members at most, by its JSON. Default: none. */
  membersOnly?(repository: unknown): (ItemFolder | ListFolder)[];
  /** Returns the files that stored JSON lists or links to, on the forge's own host. */
  filesOf(json: unknown, place: ForgePlace): ForgeFile[];
}
