/** Decides which repositories should have a metadata archive, and says so of a source that cannot have any. */
import { isMetadataSet } from "../config/metadata-setting.ts";
import type { Settings } from "../config/settings.ts";
import type { Discovery } from "../discovery/discover.ts";
import { type InventoryItem, urlOf } from "../discovery/inventory.ts";
import { readerOf } from "../forges/metadata/readers.ts";
import { hasMetadata, mayHaveMetadata } from "../metadata/source.ts";
import { isExpected } from "./repository-health.ts";

/** Whether a repository should have a current metadata archive. */
export function expectsMetadata(item: InventoryItem, settings: Settings): boolean {
  const url = urlOf(item);
  if (url === undefined || !isExpected(item) || (item.isLost && !item.job)) return false;
  const { sources, defaults, metadata } = settings;
  // With no source specs, every archive in the store is expected.
  if (sources.length === 0 && item.metadata) return defaults.metadata ?? metadata ?? true;
  const { forge } = item.job?.sighting?.profile ?? item.status?.summary?.profile ?? {};
  return isMetadataSet(settings) && hasMetadata(settings, url) && isReadable(forge);
}

export const unsupportedWarning =
  "its issues and releases are not archived: metadata works only for GitHub, GitLab and Gitea, over HTTP or HTTPS";

/** Whether metadata is set for a source whose address or kind of forge does not allow it. */
export function isUnsupported({ spec, jobs }: Discovery, settings: Settings): boolean {
  if (!(spec.metadata ?? settings.metadata)) return false;
  const [first] = jobs.values();
  return !mayHaveMetadata(spec) || !isReadable(first?.sighting?.profile.forge);
}

/** Returns the discovery, with a warning in its report if it `isUnsupported`. */
export function withMetadataWarning(discovery: Discovery, settings: Settings): Discovery {
  if (!isUnsupported(discovery, settings)) return discovery;
  const { report } = discovery;
  return { ...discovery, report: { ...report, warnings: [...(report.warnings ?? []), unsupportedWarning] } };
}

/** A kind of forge that is not known yet may turn out to be readable. */
function isReadable(forge: string | undefined): boolean {
  return forge === undefined || readerOf(forge) !== undefined;
}
