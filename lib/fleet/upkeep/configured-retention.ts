/** Says which configured rules apply to an archive, and how far the replica lets them reach. Upkeep and `prune` share it. */
import { lastCopiedEntry } from "../../archive/copy/lineage.ts";
import { ignoreDamage } from "../../archive/log/document.ts";
import { parentOfMetadata } from "../../archive/log/location.ts";
import { readEntries } from "../../archive/log/log.ts";
import { loadState } from "../../archive/log/manifest.ts";
import type { State } from "../../archive/log/state.ts";
import { notedCopyEntry, readStatus } from "../../archive/log/status-file.ts";
import type { CommonOptions, Retention } from "../../archive/open/options.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import { messageOf } from "../../base/errors.ts";
import { allFinished } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import { retentionOf } from "../config/retention.ts";
import type { Settings } from "../config/settings.ts";
import { isReplica, openReplica } from "../credentials/replica.ts";

export interface ConfiguredRetention {
  /** With no rule, every snapshot stays. */
  rules: Retention;
  /** The URLs that the rules came from. */
  names?: string[];
  /** The last log entry that the replica has. Later snapshots stay. */
  copiedUpTo?: number;
}

/**
 * The replica has its own rules. Any other store has those of the repository, or none while its copy is not known to be
 * intact. `replica` opens that store.
 */
export async function configuredRetention(
  key: string,
  settings: Settings,
  { store, report }: CommonOptions,
  replica = () => openReplica(settings),
): Promise<ConfiguredRetention> {
  if (await isReplica(store, settings)) return { rules: settings.replica.retention };
  // What expires must not rest on the URL in the status, which has no checksum.
  const { state } = await loadState(store.at(key));
  const ofParent = await namesOfParent(key, store).catch(ignoreDamage);
  if (!ofParent) {
    report?.({ kind: "warning", message: "No snapshot expires, since the log of its repository is damaged" });
    return { rules: {} };
  }
  const names = [...new Set([...(await namesIn(store.at(key), state)), ...ofParent])];
  const rules = retentionOf(settings, names);
  if (!hasRules(rules) || settings.replica.location === undefined) return { rules, names };

  const copied = await replica()
    .then((to) => intactCopyOf(key, state, store, to!))
    .catch((error: unknown) => ({ problem: `cannot be read: ${messageOf(error)}` }));
  if ("upTo" in copied) return { rules, names, copiedUpTo: copied.upTo };
  report?.({
    kind: "warning",
    message: `No snapshot expires, since the copy in the replica ${copied.problem}`,
  });
  return { rules: {}, names };
}

/** A metadata archive has the rules of its repository, whose own log records the renames. */
async function namesOfParent(key: string, store: Store): Promise<string[]> {
  const parent = parentOfMetadata(key);
  return parent ? namesIn(store.at(parent), (await loadState(store.at(parent))).state) : [];
}

/** Returns every URL that the log records. Each change of profile names the entry of the one before. */
async function namesIn(archive: Store, { entry, repository, profile }: State): Promise<string[]> {
  const names = new Set(entry > 0 ? [repository] : []);
  for (let next = profile?.entry ?? 0; next > 0;) {
    const from = next;
    next = 0;
    // It reads past `from` only if that entry is lost. The other entries then give the earlier names.
    for await (const { number, stored } of readEntries(archive, from, 1, -1)) {
      if (!stored) continue;
      names.add(stored.entry.repository);
      if (!stored.entry.profile) continue;
      const { old, new: recorded } = stored.entry.profile;
      for (const { url } of old ? [recorded, old] : [recorded]) names.add(url);
      next = Math.min(old?.entry ?? 0, number - 1);
      break;
    }
  }
  return [...names];
}

/** Returns how far the copy is complete: as far as `copy` has noted, unless the copy's own log ends earlier. */
async function intactCopyOf(
  key: string,
  state: State,
  store: Store,
  replica: Store,
): Promise<{ upTo: number } | { problem: string }> {
  const [status, copyStatus, { state: copy }] = await allFinished([
    readStatus(store, { key }),
    readStatus(replica, { key }),
    loadState(replica.at(key)),
  ]);
  if (copyStatus?.lastVerification?.ok === false) return { problem: "is damaged" };
  const noted = notedCopyEntry(status, replica.location);
  return { upTo: Math.min(noted, lastCopiedEntry(state, copy)) };
}
