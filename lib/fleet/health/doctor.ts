/** The `doctor` command: tests the configuration, the source specs, the secrets, the store and the scratch disk. */
import { Scratch } from "../../archive/open/scratch.ts";
import { closest } from "../../base/input.ts";
import { variableOf } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import { configLimitField, generalFields, limitFields, retentionFields } from "../config/fields.ts";
import { type GivenSettings, loadSettings, type Settings, variables } from "../config/settings.ts";
import { readSecret } from "../credentials/secrets.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";
import { discover, type Discovery } from "../discovery/discover.ts";
import { listBranches } from "../discovery/probe.ts";
import { type Check, type DoctorResult, failedCheck, runCheck } from "../messages/results.ts";
import { checkMetadata } from "./doctor-metadata.ts";
import { checkNotices } from "./doctor-notices.ts";
import { checkReplica, checkStore } from "./doctor-store.ts";

/**
 * Tries everything that a run depends on, with real requests. It deletes its test objects if the store allows that.
 */
export async function doctor(given: GivenSettings, access: Access = {}): Promise<DoctorResult> {
  const checks = unknownVariables(given.env ?? process.env);
  let settings: Settings;
  try {
    settings = await loadSettings(given);
  } catch (error) {
    return { ok: false, checks: [...checks, failedCheck("configuration", error)] };
  }
  const { sources } = settings;
  const [found, storeChecks] = await Promise.all([discover(settings, access), checkStore(settings.store)]);
  const specChecks = await mapParallel(found, 8, (each) => checkSpec(each, settings, access));
  const metadataChecks = await checkMetadata(found, settings, access);
  access.signal?.throwIfAborted();
  checks.push(
    sources.length > 0
      ? { name: "configuration", status: "ok", message: count(sources.length, "source") }
      : {
          name: "configuration",
          status: "warning",
          message: "no sources: set PACKVAULT_SOURCES, or use a file",
        },
    ...specChecks,
    ...metadataChecks,
    ...(await checkWebhookSecrets(settings)),
    ...(await checkNotices(settings)),
    ...storeChecks,
    ...(await checkReplica(settings)),
    await runCheck("scratch disk", checkScratch),
  );
  return { ok: checks.every(({ status }) => status !== "failed"), checks };
}

/** Warns of each PACKVAULT_ variable that looks like a misspelt setting. */
function unknownVariables(env: NodeJS.ProcessEnv): Check[] {
  const fields = Object.keys({ ...generalFields, ...limitFields, ...retentionFields, ...configLimitField });
  const known = [
    ...variables,
    "STORAGE_CLASS",
    "LFS_HOSTS",
    ...fields.map((field) => variableOf(field).slice("PACKVAULT_".length)),
  ];
  return Object.keys(env).flatMap((name): Check[] => {
    const suffix = /^PACKVAULT_(.*)/i.exec(name)?.[1];
    // A name that resembles no setting is left alone: it may hold a secret that the configuration refers to.
    const near = suffix && closest(suffix, known);
    if (!near || name === `PACKVAULT_${near}`) return [];
    const message = `${printable(name)} is not a setting. Did you mean PACKVAULT_${near}?`;
    return [{ name: "environment", status: "warning", message }];
  });
}

/**
 * Checks a spec's listing, and that git can read one of its repositories. Most forges grant those rights
 * separately.
 */
async function checkSpec({ report, jobs }: Discovery, settings: Settings, access: Access): Promise<Check> {
  const name = `source: ${report.source}`;
  if (report.error) return failedCheck(name, report.error);
  const sample = [...jobs.values()].findLast(({ optional }) => !optional);
  const check = await runCheck(name, async () => {
    if (sample) await listBranches(resolveTarget(settings, sample.repository, access));
    const listed = count(report.repositories, "repository", "repositories");
    return sample ? `${listed}; git can read ${printable(sample.repository)}` : listed;
  });
  if (check.status === "failed" || !report.warnings) return check;
  return { name, status: "warning", message: [check.message, ...report.warnings].join("; ") };
}

async function checkWebhookSecrets({ webhookSecret, sources, env }: Settings): Promise<Check[]> {
  const references = new Set([webhookSecret, ...sources.map((spec) => spec.webhookSecret)]);
  const given = [...references].filter((reference) => reference !== undefined);
  if (given.length === 0) return [];
  try {
    const isShort = (await Promise.all(given.map((each) => readSecret(each, env)))).some(
      ({ length }) => length < 16,
    );
    const message = isShort ? "shorter than 16 characters, so it may be guessed" : "can be read";
    return [{ name: "webhook secret", status: isShort ? "warning" : "ok", message }];
  } catch (error) {
    // Only the webhook function needs the secret, so the user who runs this may rightly lack access to it.
    return [{ ...failedCheck("webhook secret", error), status: "warning" }];
  }
}

async function checkScratch(): Promise<string> {
  const scratch = new Scratch();
  try {
    await scratch.dir();
    return `${formatBytes(await scratch.freeBytes())} free`;
  } finally {
    await scratch.remove();
  }
}
