/** `doctor`'s checks of metadata: what each source's token may read, and the gaps that the store records. */
import { metadataKeyOf } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { readStatus } from "../../archive/log/status-file.ts";
import { hasCode } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { count, printable } from "../../base/text.ts";
import { openStore } from "../../store/open.ts";
import { isMetadataSet } from "../config/metadata-setting.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";
import type { Discovery } from "../discovery/discover.ts";
import { takeInventory, urlOf } from "../discovery/inventory.ts";
import type { Job } from "../messages/job.ts";
import { metadataStatusOf } from "../messages/metadata.ts";
import { gapPhrases } from "../messages/metadata-health.ts";
import { type Check, failedCheck } from "../messages/results.ts";
import { type Rights, testRights } from "../metadata/rights.ts";
import { findSource, hasMetadata } from "../metadata/source.ts";
import { lackOf, metadataHealthOf } from "./metadata-health.ts";
import { isUnsupported, unsupportedWarning } from "./metadata-support.ts";
import { groupShared, ownerOf } from "./shared-causes.ts";

const maxGapLines = 10;

export async function checkMetadata(
  found: Discovery[],
  settings: Settings,
  access: Access,
): Promise<Check[]> {
  if (!isMetadataSet(settings)) return [];
  const ofSpecs = await mapParallel(found, 8, (each) => checkSpec(each, settings, access));
  const name = "metadata: gaps";
  // If the store cannot be read, its own checks fail.
  const gaps = await checkGaps(found, settings).catch((error: unknown) => ({
    ...failedCheck(name, error),
    status: "warning" as const,
  }));
  return [...ofSpecs.flat(), { name, ...gaps }];
}

/** Tests the token's rights on one of a spec's repositories. */
async function checkSpec(discovery: Discovery, settings: Settings, access: Access): Promise<Check[]> {
  const name = `metadata: ${discovery.report.source}`;
  const unsupported: Check = { name, status: "warning", message: unsupportedWarning };
  if (isUnsupported(discovery, settings)) return [unsupported];
  const sample = [...discovery.jobs.values()].findLast(({ repository }) => hasMetadata(settings, repository));
  if (!sample) return [];
  try {
    const target = resolveTarget(settings, sample.repository, access);
    const source = await findSource(target, settings, sample.sighting?.profile);
    if (!source) return [unsupported];
    const rights = await testRights(source, target, settings);
    const accepted =
      rights.refused.length > 0 ? await acknowledgedLists(sample, settings).catch(() => []) : [];
    return [{ name, ...judge(rights, accepted, printable(sample.repository)) }];
  } catch (error) {
    const check = failedCheck(name, error);
    return [hasCode(error, "unsupported", "rate-limited") ? { ...check, status: "warning" } : check];
  }
}

function judge(
  { readable, off, refused, remedy }: Rights,
  accepted: string[],
  url: string,
): Omit<Check, "name"> {
  const open = refused.filter(({ name }) => !accepted.includes(name));
  const names = (lists: Rights["refused"]): string => lists.map(({ name }) => name).join(", ");
  const lines = [
    ...(open.length > 0 ? [`in ${url}, the token cannot read ${names(open)}`] : []),
    ...gapPhrases(open.map(({ name, problem }) => ({ kind: "list", what: name, reason: problem }))).map(
      (phrase) => printable(phrase),
    ),
    ...(open.length > 0 ? [remedy] : []),
    ...(readable.length > 0
      ? [`${open.length > 0 ? "it" : `in ${url}, the token`} can read ${readable.join(", ")}`]
      : []),
    ...(refused.length > open.length
      ? [`refused, as acknowledged: ${names(refused.filter((each) => !open.includes(each)))}`]
      : []),
    ...(off.length > 0 ? [`not tested, as they are turned off there: ${off.join(", ")}`] : []),
  ];
  return { status: open.length > 0 ? "failed" : "ok", message: lines.join("\n") };
}

/** Returns the names of the lists whose absence from a repository's metadata archive is acknowledged. */
async function acknowledgedLists({ repository }: Job, settings: Settings): Promise<string[]> {
  const store = await openStore(settings.store);
  const status = await readStatus(store, { key: metadataKeyOf(await findArchive(store, repository)) });
  return (metadataStatusOf(status)?.gaps ?? []).flatMap(({ what, acknowledged }) =>
    acknowledged ? what : [],
  );
}

async function checkGaps(found: Discovery[], settings: Settings): Promise<Omit<Check, "name">> {
  const { items } = await takeInventory(await openStore(settings.store), found, settings.staleAfterMs);
  const recorded = items.flatMap((item) => {
    const field = metadataStatusOf(item.metadata?.status);
    return field && metadataHealthOf(item, settings)?.expected
      ? { ...field, url: urlOf(item)!, lack: lackOf(field) }
      : [];
  });
  const acknowledged = recorded.reduce((sum, { acknowledgedGaps }) => sum + acknowledgedGaps, 0);
  const lacking = recorded.filter(({ openGaps }) => openGaps > 0);
  const open = lacking.reduce((sum, { openGaps }) => sum + openGaps, 0);
  const totals = `${count(open, "open gap")} and ${count(acknowledged, "acknowledged gap")} in ${count(recorded.length, "metadata archive")}`;
  const lines = groupShared(lacking, ({ url, lack }) => `${ownerOf(url)} ${lack}`)
    .sort((a, b) => b.length - a.length)
    .map(([first, ...others]) => {
      const { url, gaps } = first!;
      const who = others.length > 0 ? `${url} and ${count(others.length, "other")} lack` : `${url} lacks`;
      return printable(`${who} ${gapPhrases(gaps).slice(0, 2).join(" And ")}`);
    });
  const rest = lines.length > maxGapLines ? ["packvault status lists the rest"] : [];
  return {
    status: open > 0 ? "warning" : "ok",
    message: [totals, ...lines.slice(0, maxGapLines), ...rest].join("\n"),
  };
}
