/** `packvault log --all`: merges the logs of many archives into one timeline. */
import { isDeepStrictEqual } from "node:util";
import { type RecentChanges, recentChanges } from "../../archive/recent-changes.ts";
import { isSameName, nameBeforeDeletion, settingNames } from "../../archive/log/profile.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { archivesUnder } from "../../archive/restore/select-archives.ts";
import { dropsHistory } from "../../archive/snapshots/describe-updates.ts";
import { hasCode } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { isBranchOrTag } from "../../git/ref-name.ts";
import { matchesRef } from "../../git/refspec.ts";
import { failureOf } from "../messages/results.ts";
import type { Mark, Timeline, TimelineEvent } from "../messages/timeline.ts";

export interface TimelineOptions extends CommonOptions {
  since?: Date;
  /** Only the snapshots that changed a matching ref. */
  ref?: string;
  limit?: number;
  onProgress?(done: number, total: number): void;
}

/** How many logs are read at once. */
export const parallelLogs = 16;

/** Returns what happened under an owner's URL or a prefix, newest first. An unreadable log does not stop the rest. */
export async function timeline(under: string | undefined, options: TimelineOptions): Promise<Timeline> {
  const { store, since, ref, limit, signal, report, onProgress } = options;
  const { keys } = await archivesUnder(under ?? "", options);
  const failed: Timeline["failed"] = [];
  let done = 0;
  const found = await mapParallel(keys, parallelLogs, async (key) => {
    try {
      const read = await recentChanges(key, {
        ...options,
        report: (event) =>
          event.kind === "warning" && report?.({ ...event, message: `${printable(key)}: ${event.message}` }),
      });
      return ref === undefined
        ? [...profileEvents(read), ...snapshotEvents(read)]
        : snapshotEvents(read, ref);
    } catch (error) {
      if (signal?.aborted) throw error;
      // A prefix with only the record of a failure has no log.
      if (!hasCode(error, "not-found"))
        failed.push({ location: store.at(key).location, error: failureOf(error) });
      return [];
    } finally {
      onProgress?.(++done, keys.length);
    }
  });
  const events = found.flat().sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
  return { since: since?.toISOString() ?? null, events: events.slice(0, limit), failed };
}

function snapshotEvents({ snapshots, location }: RecentChanges, ref?: string): TimelineEvent[] {
  return snapshots.flatMap((snapshot): TimelineEvent[] => {
    const changes = snapshot.changes.filter((change) => ref === undefined || matchesRef(change.ref, ref));
    if (ref !== undefined && changes.length === 0) return [];
    // Forges move and delete other refs by themselves.
    const losses = changes.filter((change) => dropsHistory(change) && isBranchOrTag(change.ref));
    const marks = new Set(losses.map(({ kind }): Mark => (kind === "forced" ? "rewrite" : "deletion")));
    return [{ kind: "snapshot", ...snapshot, changes, location, marks: [...marks] }];
  });
}

/** Returns the renames, disappearances and changes of settings, newest first. */
export function profileEvents({ profileChanges, location }: RecentChanges): TimelineEvent[] {
  return profileChanges.flatMap(({ old, new: profile }, nth): TimelineEvent[] => {
    const event = { time: profile.time!, repository: profile.url, location, marks: [] };
    if (profile.movedTo)
      return [{ ...event, kind: "renamed", repository: profile.movedTo, from: profile.url }];
    if (profile.gone) {
      // A repository that is then found under another name had only been renamed.
      const wasRenamed = !isSameName(profileChanges[nth - 1]?.new.url ?? profile.url, profile.url);
      return wasRenamed ? [] : [{ ...event, kind: "vanished", marks: ["vanished"] }];
    }
    if (!old) return [];
    const isRenamed = !isSameName(old.url, profile.url);
    const settings = settingNames
      .filter((name) => old[name] !== undefined && !isDeepStrictEqual(old[name], profile[name]))
      .map((name) => ({ name, old: old[name], new: profile[name] }));
    const marks: Mark[] = nameBeforeDeletion(profile) ? ["scheduled-deletion"] : [];
    return [
      ...(isRenamed ? [{ ...event, kind: "renamed" as const, from: old.url, marks }] : []),
      ...(old.gone && !isRenamed ? [{ ...event, kind: "returned" as const }] : []),
      ...(settings.length > 0 ? [{ ...event, kind: "settings" as const, settings }] : []),
    ];
  });
}
