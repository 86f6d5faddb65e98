/** Warns, in `sync` and the schedule, of the source specs that are asked for metadata and cannot have any. */
import { isMetadataSet } from "../config/metadata-setting.ts";
import type { Settings } from "../config/settings.ts";
import type { Discovery } from "../discovery/discover.ts";

export async function withMetadataWarnings(
  discoveries: Discovery[],
  settings: Settings,
): Promise<Discovery[]> {
  if (!isMetadataSet(settings)) return discoveries;
  const { withMetadataWarning } = await import("../health/metadata-support.ts");
  return discoveries.map((discovery) => withMetadataWarning(discovery, settings));
}
