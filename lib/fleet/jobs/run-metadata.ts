/** Archives one target's metadata, and names the outcome. The archive function, `sync` and `archive` all use it. */
import { count, printable } from "../../base/text.ts";
import { throwIfAborted } from "../../remote/retry.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import type { MetadataResult } from "../messages/metadata.ts";
import { type Failure, failureOf, type MetadataOutcome } from "../messages/results.ts";
import { archiveMetadata, type MetadataOptions } from "../metadata/run.ts";

/** Returns undefined where `archiveMetadata` does. It throws only if it is interrupted. */
export async function runMetadata(
  target: Target,
  settings: Settings,
  options: MetadataOptions,
): Promise<MetadataOutcome | undefined> {
  try {
    const result = await archiveMetadata(target, settings, options);
    if (!result) return undefined;
    if (result.openGaps > 0) return { status: "failed", error: gapFailure(result), result };
    return { status: result.status, result };
  } catch (error) {
    throwIfAborted(target.options.signal);
    return { status: "failed", error: failureOf(error) };
  }
}

function gapFailure({ gaps, openGaps }: MetadataResult): Failure {
  const { what, reason } = gaps[0]!;
  const first = printable(`${what}: ${reason.replace(/\.$/, "")}`, 700);
  return {
    code: "missing-object",
    message:
      `it has ${count(openGaps, "gap")} (${first}). ` +
      "The next run tries again. If the forge will never give it, packvault acknowledge accepts that.",
  };
}
