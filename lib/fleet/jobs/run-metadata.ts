/** Archives one target's metadata, and names the outcome. The archive function, `sync` and `archive` all use it. */
import { count, printable } from "../../base/text.ts";
import { parseRepository } from "../../remote/repository.ts";
import { throwIfAborted } from "../../remote/retry.ts";
import { specFor } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import type { MetadataResult } from "../messages/metadata.ts";
import { type Failure, failureOf, type MetadataOutcome } from "../messages/results.ts";
import { archiveMetadata, type MetadataOptions } from "../metadata/run.ts";
import { NoForge } from "../metadata/source.ts";

/**
 * Returns undefined where `archiveMetadata` does and, with a warning, for a server that has never answered as a forge.
 * It throws only if it is interrupted.
 */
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
    if (error instanceof NoForge)
      return void target.options.report?.({
        kind: "warning",
        message: `no metadata is archived: ${error.message}`,
      });
    return { status: "failed", error: failureOf(error) };
  }
}

/** Returns the same text for repositories that have one source spec, and so one token and one rate limit. */
export function rateLimitOf({ sources }: Settings, url: string): string {
  const repository = parseRepository(url);
  return specFor(sources, repository)?.address.url ?? repository.host;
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
