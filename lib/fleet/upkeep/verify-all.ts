/**
 * `verify --all`: verifies every archive under a prefix. A run that reaches its deadline notes in `_verify.json` which
 * archives are intact, so that repeated runs come to an end.
 */
import * as v from "valibot";
import type { VerifyOptions } from "../../archive/open/options.ts";
import type { VerifyResult } from "../../archive/open/results.ts";
import { verify } from "../../archive/verify.ts";
import { messageOf } from "../../base/errors.ts";
import { dayMs } from "../../base/quantities.ts";
import type { Store } from "../../store/store.ts";
import { type VerifyFile, verifyFileSchema } from "../messages/stored.ts";
import { pastMs } from "./due.ts";
import {
  eachArchive,
  type EachArchiveOptions,
  type EachArchiveResult,
  type ListedArchive,
} from "./each-archive.ts";

export interface VerifyAllResult extends Omit<EachArchiveResult<VerifyResult>, "results"> {
  /** The worst that applies. `failed` means that an archive could not be verified. */
  status: "damaged" | "failed" | "partial" | "ok";
  archives: VerifyResult[];
  /** How many archives are left out, because the runs that this one continues found them intact. */
  verifiedEarlier: number;
}

const fileKey = "_verify.json";
/** As for one archive, a verification that began longer ago than this is not resumed. */
const maxResumeMs = 7 * dayMs;

export async function verifyAll(
  under: string | undefined,
  options: VerifyOptions & EachArchiveOptions,
): Promise<VerifyAllResult> {
  const { store, deadlineMs, quick = false } = options;
  const fresh = { under: under ?? "", quick, since: new Date().toISOString(), intact: [] };
  const resumed = deadlineMs === undefined ? undefined : await unfinishedLike(fresh, store);
  const earlier = new Set(resumed?.intact);
  const intact = [...earlier];
  const rank = (archive: ListedArchive): number => (earlier.has(archive.key) ? -2 : urgencyOf(archive));
  const { results, failed, skipped } = await eachArchive(
    under,
    { ...options, rank },
    async ({ key, status }, common) => {
      if (earlier.has(key) && status?.lastVerification?.ok !== false) return undefined;
      const result = await verify({ key }, { ...common, quick });
      if (result.status === "ok") intact.push(key);
      return result;
    },
  );

  const archives = results.filter((result) => result !== undefined);
  const has = (status: VerifyResult["status"]): boolean => archives.some((each) => each.status === status);
  const isPartial = skipped.length > 0 || has("partial");
  if (isPartial || resumed) {
    const file = isPartial ? { ...(resumed ?? fresh), intact } : {};
    await store.write(fileKey, Buffer.from(`${JSON.stringify(file)}\n`)).catch((error: unknown) => {
      options.report?.({ kind: "warning", message: `The progress was not recorded: ${messageOf(error)}` });
    });
  }
  const status = has("damaged") ? "damaged" : failed.length > 0 ? "failed" : isPartial ? "partial" : "ok";
  return { status, archives, failed, skipped, verifiedEarlier: results.length - archives.length };
}

/** An unfinished verification goes first, and then the oldest. */
function urgencyOf({ status }: ListedArchive): number {
  return status?.verifying ? -1 : pastMs(status?.lastVerification?.at);
}

/** Returns the saved progress, if it is recent and of the same command. */
async function unfinishedLike({ under, quick }: VerifyFile, store: Store): Promise<VerifyFile | undefined> {
  try {
    const file = v.parse(verifyFileSchema, JSON.parse(String(await store.read(fileKey))));
    const isRecent = Date.now() - pastMs(file.since) < maxResumeMs;
    return isRecent && file.under === under && file.quick === quick ? file : undefined;
  } catch {
    // Without the file, some archives are only verified twice.
    return undefined;
  }
}
