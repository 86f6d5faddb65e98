/** Reads the setting `metadata` without loading the code that archives it. */
import type { Settings } from "./settings.ts";

/** Whether it is on anywhere. If so, `hasMetadata` says for which repositories. */
export function isMetadataSet({ metadata, defaults, sources }: Settings): boolean {
  return [metadata, defaults.metadata, ...sources.map((spec) => spec.metadata)].includes(true);
}

/** Returns the settings with it on everywhere. */
export function withMetadata(settings: Settings): Settings {
  const sources = settings.sources.map((spec) => ({ ...spec, metadata: true }));
  return { ...settings, sources, defaults: { ...settings.defaults, metadata: true } };
}
