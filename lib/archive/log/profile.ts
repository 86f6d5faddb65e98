/**
 * A profile is what a forge says of a repository: its id, its name and its settings. The log records each change of
 * it. There is no I/O here.
 */
import { isDeepStrictEqual } from "node:util";
import type { Change, Profile, RecordedProfile } from "./format.ts";
import { archiveKey } from "./location.ts";
import type { State } from "./state.ts";

/** From the most open to the least. */
export const visibilities = ["public", "internal", "private"] as const;

/** The part of a profile that an owner sets, and a restore sets again. */
export const settingNames = ["visibility", "description", "topics", "defaultBranch", "archived"] as const;
export type RepositorySettings = Pick<Profile, (typeof settingNames)[number]>;

/** A profile that has the forge's id. */
export type IdentifiedProfile = Profile & { id: string; forge: string };

const [maxDescriptionLength, maxTopics, maxNameLength] = [2048, 50, 255];

/**
 * Returns a profile made of untrusted fields, without those that are unusable. Returns undefined if it lacks a URL, a
 * forge, or an id that is safe in a key.
 */
export function checkedProfile(fields: Record<string, unknown>): IdentifiedProfile | undefined {
  const { url, forge, createdAt, visibility, description, topics, defaultBranch, archived } = fields;
  const id = Number.isSafeInteger(fields.id) ? String(fields.id) : fields.id;
  // The id "metadata" would give the key of another repository's metadata archive.
  if (typeof id !== "string" || !/^(?!metadata$)[\w-]{1,64}(\.wiki)?$/i.test(id)) return undefined;
  if (typeof url !== "string" || typeof forge !== "string" || forge.length > maxNameLength) return undefined;
  const isName = (text: unknown): text is string =>
    typeof text === "string" && text !== "" && text.length <= maxNameLength;
  // One forge gives the time in several forms, of which some have only whole seconds.
  const seconds = typeof createdAt === "number" ? createdAt : Date.parse(String(createdAt)) / 1000;
  const created = new Date(Math.floor(seconds) * 1000);
  return withoutUndefined({
    url,
    forge,
    id: id.toLowerCase(),
    createdAt: created.getTime() > 0 ? created.toISOString() : undefined,
    visibility: visibilities.find((each) => each === visibility),
    description: typeof description === "string" ? description.slice(0, maxDescriptionLength) : undefined,
    topics: Array.isArray(topics) ? topics.filter(isName).slice(0, maxTopics).sort() : undefined,
    defaultBranch: isName(defaultBranch) ? defaultBranch : undefined,
    archived: typeof archived === "boolean" ? archived : undefined,
  });
}

/**
 * Whether two profiles from one host are of the same repository. The time of creation counts too, since a forge that
 * is set up afresh gives out the same ids again.
 */
export function isSameRepository(a: Profile | undefined, b: Profile | undefined): boolean {
  if (a?.id === undefined || a.id !== b?.id) return false;
  return !a.createdAt || !b.createdAt || a.createdAt === b.createdAt;
}

/** Whether two URLs give one archive key. Letter case counts. */
export function isSameName(a: string, b: string): boolean {
  return a === b || archiveKey(a) === archiveKey(b);
}

/**
 * Whether the archive at a name's own prefix still has that name, so that the name file need not be read. Whoever gives
 * the name to another archive records that in this one's profile.
 */
export function hasKeptName(profile: Profile | undefined, key: string): boolean {
  return !profile || (!profile.gone && archiveKey(profile.url) === key);
}

/** Returns the profile of a repository that exists: `newer`, with what it leaves out taken from `older`. */
export function updatedProfile(older: Profile | undefined, newer: Profile): Profile {
  const { gone, movedTo, ...kept } = withoutStamp(older ?? newer);
  const url = isSameName(kept.url, newer.url) ? kept.url : newer.url;
  return { ...kept, ...withoutUndefined(withoutStamp(newer)), url, gone: undefined, movedTo: undefined };
}

/** Whether two profiles say the same. */
export function isSameProfile(a: RecordedProfile | undefined, b: RecordedProfile | undefined): boolean {
  return isDeepStrictEqual(a && withoutUndefined(withoutStamp(a)), b && withoutUndefined(withoutStamp(b)));
}

/** Whether recording `newer` would change anything. */
export function addsNothing(recorded: Profile | undefined, newer: Profile): boolean {
  return isSameProfile(recorded, updatedProfile(recorded, newer));
}

/** Returns the field by which the entry after `base`, written at `time`, records `profile`, unless `base` has it. */
export function profileChange(base: State, profile: Profile | undefined, time: string): Change["profile"] {
  if (!profile || isSameProfile(base.profile, profile)) return undefined;
  return {
    old: base.profile ?? (base.repository ? { url: base.repository } : null),
    new: { ...withoutUndefined(withoutStamp(profile)), entry: base.entry + 1, time },
  };
}

/**
 * Returns the key for a repository whose name's own prefix is taken: `api@7.git`, or for the `nth` choice after the
 * first `api@7-2.git` and so on. No URL gives such a key, since `@` is encoded.
 */
export function keyWithId({ url, id = "" }: Profile, nth = 1): string {
  return withIdSuffix(archiveKey(url), id, nth);
}

/** Puts `@<id>`, and for an `nth` above 1 `-<nth>`, before a key's `.git` or `.wiki.git`. */
export function withIdSuffix(key: string, id: string, nth: number): string {
  const suffix = `@${repositoryId(id)}${nth > 1 ? `-${nth}` : ""}`;
  return key.replace(/(\.wiki)?\.git$/, (ending) => suffix + ending);
}

/** Returns the id that the forge knows, which for a wiki is its repository's. */
export function repositoryId(id: string): string {
  return id.replace(/\.wiki$/, "");
}

/** Returns the name that a project had before GitLab renamed it to await its deletion, or undefined for any other. */
export function nameBeforeDeletion({ url, forge, id = "" }: Profile): string | undefined {
  const [, name, ownId, ending] =
    /^(.+)-(?:deletion_scheduled|deleted)-(\d+)((?:\.wiki)?(?:\.git)?)$/.exec(url) ?? [];
  return forge === "gitlab" && ownId === repositoryId(id) ? name! + ending : undefined;
}

function withoutStamp({ entry, time, ...profile }: RecordedProfile): Profile {
  return profile;
}

function withoutUndefined<T extends object>(fields: T): T {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;
}
