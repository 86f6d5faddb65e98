/** Restores releases with their files. One that the destination has for the same tag is left as it is. */
import type { Release } from "../../forges/admin/metadata/model.ts";
import type { LiveRelease, NewRelease } from "../../forges/admin/metadata/writer.ts";
import type { StoredJson } from "./archived.ts";
import { ownMarkerOf, type RestoreContext, whyHidden } from "./context.ts";
import { escapeLine, type Referring } from "./escape.ts";
import { type FileHolder, restoreBytes, restoreFiles } from "./files.ts";
import { keyOf, marked, type Progress, withoutMarker } from "./marker.ts";
import { textsOf } from "./text.ts";
import { linkTo, releaseSentences } from "./wording.ts";

/** The file that has the notes of a release, if they are too long for the forge. */
const notesFile = "release-notes.md";

/** A release on the forge. Only one that a restore has yet to finish keeps its text in memory. */
interface Found extends Pick<Release, "id" | "tag" | "isDraft"> {
  key?: string;
  unfinished?: { live: LiveRelease; progress: Progress };
}

export async function restoreReleases(
  context: RestoreContext,
  stored: StoredJson[],
  referring: Referring,
): Promise<void> {
  const { archived, writer, receiver, tally } = context;
  const found: Found[] = [];
  for await (const live of writer.releases()) {
    const { key, progress = "done" } = (await ownMarkerOf(context, live)) ?? {};
    const { id, tag, isDraft } = live;
    found.push({ id, tag, isDraft, key, ...(progress !== "done" && { unfinished: { live, progress } }) });
  }
  // Oldest first, since a forge calls the last one that it gets the latest.
  const releases = stored
    .map((each) => ({ each, release: archived.converter.release(each.json) }))
    .sort((a, b) => Date.parse(a.release.createdAt ?? "") - Date.parse(b.release.createdAt ?? "") || 0);
  // Publishing a draft changes its time.
  const keyFor = ({ id, tag }: Release): string => keyOf(`release ${tag}`, { id });
  const keys = new Set(releases.map(({ release }) => keyFor(release)));
  for (const { each, release } of releases) {
    const key = keyFor(release);
    const own = found.find((live) => live.key === key);
    // On GitHub, drafts may share a tag with each other and with a published release.
    const isSame = (live: Found): boolean =>
      (receiver.isOriginal && live.id === release.id) ||
      (live.tag === release.tag && !keys.has(live.key!) && (release.isDraft || !live.isDraft));
    if (own ?? found.some(isSame)) tally.found("releases", key);
    if (own ? own.unfinished : !found.some(isSame))
      await restoreRelease(context, { ...release, key }, each, own?.unfinished, referring);
  }
}

async function restoreRelease(
  context: RestoreContext,
  release: Release & { key: string },
  stored: StoredJson,
  begun: Found["unfinished"],
  referring: Referring,
): Promise<void> {
  const { archived, forge, writer, receiver, tally } = context;
  const { key, tag, isPrerelease } = release;
  const what = `release ${tag || release.name}`;
  const hidden = whyHidden(context, "releases");
  if (hidden) return tally.gap("withheld", what, hidden);
  if (!begun && !mayCreate(context, release, what)) return;
  const files = await archived.filesOf(stored);
  const links = release.links.filter(({ url }) => !files.some((file) => file.links.includes(url)));
  const how = { hasQuickActions: false, isOnPull: false, ...referring };
  const block = links.map(({ name, url }) => `> Linked: ${linkTo(name, url)}`).join("\n\n");
  const preface = { sentences: releaseSentences(release), block, files: "unnamed" } as const;
  const [notes, ...rest] = textsOf({ ...release, files }, preface, how, forge.limits.releaseBodyBytes);
  const first =
    rest.length > 0 ? `${notes}\n\n> The whole of these notes is in the file \`${notesFile}\`.` : notes!;
  const isDraft = release.isDraft && forge.hasDraftReleases;
  const wanted = (progress: Progress, text: string): NewRelease => ({
    ...{
      tag,
      isDraft,
      isPrerelease,
      name: escapeLine(release.name, how),
      body: marked({ key, progress }, text),
    },
    target: isDraft ? targetOf(context, release) : undefined,
  });

  if (!begun && receiver.hasBranches) await writer.waitForPush?.();
  const create = (): Promise<LiveRelease> => writer.createRelease(wanted("pending", first));
  const live = begun?.live ?? (await tally.orGap(what, () => tally.create("releases", key, create)));
  if (!live) return;
  const holder: FileHolder = {
    ...{ what, files: live.files, fitName: writer.fitFileName?.bind(writer) },
    add: (file) => writer.addReleaseFile(live, file),
  };
  const { text, isWhole } = await restoreFiles(context, files, holder, withoutMarker(live.body));
  const hasNotes =
    rest.length === 0 || (await restoreBytes(context, notesFile, Buffer.from(release.body), holder));
  const ending = wanted(isWhole && hasNotes ? "done" : "lacking", text);
  if (ending.body === live.body) return;
  // Once a release is in its final state, people may have changed its name and flags.
  const kept = begun?.progress === "lacking" && {
    name: live.name,
    isDraft: live.isDraft,
    isPrerelease: live.isPrerelease,
  };
  const ended = await tally.orGap(what, () => writer.finishRelease(live, { ...ending, ...kept }));
  if (ended) tally.wrote(key);
  if (ended && !kept && (ended.tag !== tag || ended.isDraft !== isDraft) && !(isDraft && ended.isDraft))
    tally.gap(
      "failed",
      what,
      `the forge shows it as ${ended.isDraft ? "a draft" : "published"}, for the tag ${ended.tag}`,
    );
}

/** Records a gap if a release cannot be made without creating its tag, or showing a draft to more people. */
function mayCreate(
  { forge, receiver, tally }: RestoreContext,
  { tag, isDraft }: Release,
  what: string,
): boolean {
  if (isDraft && forge.hasDraftReleases) return true;
  const hasTag = receiver.refStatus(`refs/tags/${tag}`) === "present";
  if (isDraft && !hasTag)
    tally.gap("withheld", what, "it is a draft, and the forge has none. Create its tag, and run this again");
  else if (isDraft && !receiver.isPrivate)
    tally.gap(
      "withheld",
      what,
      "it is a draft, and the forge has none. Make the repository private, and run this again",
    );
  else if (!hasTag) tally.gap("missing", what, "the repository lacks its tag. Push that, and run this again");
  else return true;
  return false;
}

/** A forge refuses a draft whose target it does not have. */
function targetOf({ receiver }: RestoreContext, { target = "" }: Release): string | undefined {
  const isThere = /^[0-9a-f]{40,}$/.test(target) || receiver.refStatus(`refs/heads/${target}`) === "present";
  return isThere ? target : undefined;
}
