/** The steps of upkeep in one store, which is the main one or the replica: verification, retention and the sweep. */
import { loadState } from "../../archive/log/manifest.ts";
import { type ArchiveStatus, readStatus, StatusFile } from "../../archive/log/status-file.ts";
import type { CommonOptions, Retention } from "../../archive/open/options.ts";
import type { PruneResult, VerifyResult } from "../../archive/open/results.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import { sweep } from "../../archive/sweep.ts";
import { verify } from "../../archive/verify.ts";
import { hasCode } from "../../base/errors.ts";
import { type UpkeepField, type UpkeepRecord, upkeepRecordOf } from "../messages/stored.ts";
import { hashOf, mayLapse, pruneDueMs } from "./due.ts";
import { applyRetention } from "./retention.ts";

export type Verdict = Pick<VerifyResult, "status" | "repository" | "problems" | "brokenSnapshots">;

export class KeptArchive {
  private constructor(
    readonly key: string,
    readonly options: CommonOptions,
    /** As of the last step. */
    public status: ArchiveStatus | undefined,
  ) {}

  static async open(key: string, options: CommonOptions): Promise<KeptArchive> {
    return new KeptArchive(key, options, await readStatus(options.store, { key }));
  }

  get isDamaged(): boolean {
    return this.status?.lastVerification?.ok === false;
  }

  /** Returns the repository's URL from the log. What expires must not rest on the status, which has no checksum. */
  async repository(): Promise<string> {
    return (await loadState(this.options.store.at(this.key))).state.repository;
  }

  /** Verifies in full. Throws `not-found` if the folder never held an archive. */
  async verify(): Promise<Verdict> {
    const verdict = await verify({ key: this.key }, this.options).catch((error: unknown) => {
      if (hasCode(error, "damaged")) return this.recordUnreadable(error.message);
      if (hasCode(error, "not-found") && this.status?.summary)
        return this.recordUnreadable("its log is missing");
      throw error;
    });
    await this.refresh();
    return verdict;
  }

  /** Applies the rules, if there are any, and sweeps. Once that is complete, it notes what `pruneDueMs` needs. */
  async prune(rules: Retention): Promise<Pick<PruneResult, "expired" | "swept" | "partial">> {
    const { key, options, status } = this;
    const result = hasRules(rules)
      ? await applyRetention(key, rules, options)
      : { expired: [], kept: 0, swept: await sweep({ key }, options), partial: undefined };
    if (result.partial) return result;
    const pruned = {
      at: new Date().toISOString(),
      verifiedAt: status?.lastVerification?.at,
      entry: status?.summary?.entry,
      rules: hashOf(rules),
      isWaiting: result.swept.waiting.length > 0 || mayLapse(status, rules, result.kept),
    };
    if (pruned.isWaiting || pruneDueMs(status, rules) < Infinity) await this.record({ pruned });
    return result;
  }

  /** Changes fields of upkeep's record in the status. A folder without a status gets none. */
  async record(fields: UpkeepRecord): Promise<void> {
    if (!this.status) return;
    await new StatusFile(this.options.store.at(this.key)).update((status) => {
      const patch: Partial<ArchiveStatus> & UpkeepField = {
        upkeep: { ...upkeepRecordOf(status), ...fields },
      };
      this.status = { ...status, ...patch };
      return patch;
    });
  }

  async refresh(): Promise<void> {
    this.status = await readStatus(this.options.store, { key: this.key });
  }

  /** Records an archive that cannot even be opened as damaged, so that `packvault status` shows it. */
  private async recordUnreadable(message: string): Promise<Verdict> {
    const lastVerification = { at: new Date().toISOString(), ok: false, quick: false, entry: 0, problems: 1 };
    const file = new StatusFile(this.options.store.at(this.key));
    await file.update(() => ({ lastVerification, verifying: undefined }));
    const problems = [{ kind: "log" as const, key: "log/", message }];
    return { status: "damaged", repository: "", problems, brokenSnapshots: [] };
  }
}
