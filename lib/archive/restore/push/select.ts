/** Chooses the snapshot and the refs that a push restores. */
import { PackvaultError } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import { compareRefNames, type RefName } from "../../../git/ref-name.ts";
import type { Refs } from "../../../git/refs.ts";
import { snapshotNumberOf } from "../../log/copied.ts";
import { tipsOf } from "../../log/state.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import { keptSnapshots } from "../../snapshots/kept-snapshots.ts";
import { type OpenSnapshot, openSnapshot } from "../../snapshots/open-snapshot.ts";
import type { PushOptions } from "../push-types.ts";
import { adviceForEmpty, warnIfEmpty } from "../snapshot.ts";

export interface PushSelection {
  /** The snapshot, with all of its refs. */
  snapshot: OpenSnapshot;
  /** The refs to push. */
  refs: Refs;
  /** The refs that were selected, but that forges own. */
  skippedRefs: RefName[];
}

/** The refs that forges create themselves. A forge refuses a push that includes one. */
const forgeOwned =
  /^refs\/(pull|pull-requests|merge-requests|pipelines|environments|keep-around|changes|cache-automerge|for)\//;

/** Selects from `opened`, which is the snapshot that `at` names. Throws unless every name in `refs` matches. */
export async function selectForPush(
  archive: OpenArchive,
  opened: OpenSnapshot,
  { at, refs: patterns = [], mayBeEmpty }: PushOptions,
): Promise<PushSelection> {
  const snapshot = await snapshotWith(archive, opened, patterns, at === undefined);
  const all = snapshot.view.refs;
  const names = patterns.length > 0 ? patterns.flatMap((pattern) => resolve(pattern, all)) : all.keys();
  const sorted = [...new Set(names)].sort(compareRefNames);
  const refs = new Map(sorted.filter((ref) => !forgeOwned.test(ref)).map((ref) => [ref, all.get(ref)!]));
  if (refs.size === 0 && patterns.length > 0) {
    throw new PackvaultError("usage", `${listed(patterns)} selects only refs that forges own`, {
      remedy: "Restore to a directory, and push the commit from there under another name.",
    });
  }
  if (refs.size === 0) await (mayBeEmpty ? warnIfEmpty : assertNeverHadRefs)(archive, snapshot);
  return { snapshot, refs, skippedRefs: sorted.filter((ref) => forgeOwned.test(ref)) };
}

/** Returns the refs that a name or a glob may mean. In a glob, `*` also matches a slash. */
function matching(pattern: string, refs: Refs): RefName[] {
  const prefixes = pattern.startsWith("refs/")
    ? [""]
    : ["refs/heads/", "refs/tags/", ...(/^[^*?]+\//.test(pattern) ? ["refs/"] : [])];
  if (!isGlob(pattern)) return prefixes.map((prefix) => prefix + pattern).filter((name) => refs.has(name));
  const source = pattern.replace(/\*+|[?\\^$.+()[\]{}|]/g, (sign) =>
    sign.startsWith("*") ? ".*" : sign === "?" ? "." : `\\${sign}`,
  );
  const glob = new RegExp(`^(?:${prefixes.join("|")})${source}$`, "su");
  return [...refs.keys()].filter((name) => glob.test(name));
}

/** Like `matching`, but throws for a name that means several refs. */
function resolve(pattern: string, refs: Refs): RefName[] {
  const names = matching(pattern, refs);
  if (names.length === 1 || isGlob(pattern)) return names;
  const meanings = names.map((name) => printable(name)).join(" and ");
  throw new PackvaultError("usage", `${listed([pattern])} names both ${meanings}`, {
    remedy: "Give the full name.",
  });
}

function isGlob(pattern: string): boolean {
  return /[*?]/.test(pattern);
}

/** Returns `opened` if every pattern matches in it. With `mayLookBack`, returns the last snapshot that had them. */
async function snapshotWith(
  archive: OpenArchive,
  opened: OpenSnapshot,
  patterns: readonly string[],
  mayLookBack: boolean,
): Promise<OpenSnapshot> {
  const absent = [...new Set(patterns)].filter((pattern) => matching(pattern, opened.view.refs).length === 0);
  if (absent.length === 0) return opened;
  const found = await lastSnapshotsWith(archive, absent);
  const notFound = (lacked: string[], remedy: string): PackvaultError =>
    new PackvaultError("not-found", `snapshot ${opened.number} has no ref that matches ${listed(lacked)}`, {
      remedy,
    });
  const unknown = absent.filter((pattern) => !found.has(pattern));
  if (unknown.length > 0) throw notFound(unknown, "Nor has any other that is kept: check the name.");

  const numberOf = (pattern: string): number => found.get(pattern) ?? opened.number;
  const numbers = [...new Set(patterns.map(numberOf))];
  if (!mayLookBack || numbers.length > 1) {
    const choices = numbers.map(
      (number) => `${listed(patterns.filter((pattern) => numberOf(pattern) === number))} with --at ${number}`,
    );
    throw notFound(absent, `Restore ${choices.join(", and ")}.`);
  }
  const snapshot = await openSnapshot(archive, numbers[0]);
  const message = `Using snapshot ${snapshot.number} (${snapshot.time}), the last that had ${listed(absent)}`;
  archive.report({ kind: "notice", message });
  return snapshot;
}

/** Returns, for each pattern, the last kept snapshot in which it matches. One that is out of order counts last. */
async function lastSnapshotsWith(archive: OpenArchive, patterns: string[]): Promise<Map<string, number>> {
  const [inOrder, outOfOrder] = [new Map<string, number>(), new Map<string, number>()];
  for await (const { number, view, isOutOfOrder } of keptSnapshots(archive)) {
    if (!view || archive.state.lost.snapshots.includes(number)) continue;
    const found = isOutOfOrder ? outOfOrder : inOrder;
    for (const pattern of patterns)
      if (!found.has(pattern) && matching(pattern, view.refs).length > 0)
        found.set(pattern, snapshotNumberOf(archive.state, number));
    if (inOrder.size === patterns.length) break;
  }
  return new Map([...outOfOrder, ...inOrder]);
}

/** For a snapshot with no refs to push: throws, unless the source has always been empty. */
async function assertNeverHadRefs(archive: OpenArchive, snapshot: OpenSnapshot): Promise<void> {
  const advice = await adviceForEmpty(archive, snapshot, (ref) => !forgeOwned.test(ref));
  if (!advice && tipsOf(snapshot.view).length === 0) return;
  throw new PackvaultError("not-found", `snapshot ${snapshot.number} has no refs to push`, {
    remedy: advice ?? "It has only a detached HEAD or refs that forges own: restore it to a directory.",
  });
}

function listed(patterns: readonly string[]): string {
  return patterns.map((pattern) => `"${printable(pattern, 200)}"`).join(", ");
}
