/** The `verify` operation: checks an archive without contacting its source, and records the outcome. */
import { hasCode, PackvaultError } from "../base/errors.ts";
import { count } from "../base/text.ts";
import type { LfsPointer } from "../git/lfs-pointer.ts";
import { snapshotNumberOf } from "./log/copied.ts";
import { isExpired } from "./log/expiry.ts";
import { lfsKey } from "./log/keys.ts";
import type { ArchiveName } from "./log/location.ts";
import { lostSnapshotsOf } from "./log/state.ts";
import { type ArchiveStatus, StatusFile } from "./log/status-file.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { VerifyOptions } from "./open/options.ts";
import type { Gap, VerifyResult } from "./open/results.ts";
import { gapsOf, saveStatus } from "./open/status.ts";
import { PackGraph } from "./packs/pack-graph.ts";
import { unarchivedSubmodules } from "./snapshots/submodules.ts";
import { findBrokenSnapshots } from "./verify/broken-snapshots.ts";
import { Verification } from "./verify/verification.ts";

/** How far a full verification has come. It is kept in the status, for the next run to resume from. */
type Cursor = NonNullable<ArchiveStatus["verifying"]>;

/** A verification that began longer ago than this is not resumed. */
const maxResumeMs = 7 * 24 * 3600_000;
/** How many runs in a row may reach the deadline without advancing the cursor, before that is an error. */
const maxStalls = 5;
const maxTries = 3;

/** Checks an archive from the store alone, and records the outcome in its status. */
export function verify(name: ArchiveName, options: VerifyOptions): Promise<VerifyResult> {
  const quick = options.quick ?? false;
  return withOpenArchive(name, options, async (archive) => {
    const status = new StatusFile(archive.store);
    const start = startingCursor(quick ? undefined : (await status.read()).verifying, archive);
    const { verification, broken, isFinished } = await verifyUntilDeadline(archive, quick, start);

    const { state } = archive;
    // A pointer without a record is damage only once the packs have been scanned for pointers. Until then, it may be
    // of a form that an earlier release overlooked.
    const unrecorded = [...new Map(verification.unrecordedLfs.map((each) => [each.oid, each])).values()];
    const isScanned = (await status.read()).pointersScanned === true;
    for (const { oid } of isScanned ? unrecorded : [])
      verification.addProblem("lfs", lfsKey(oid), "has a pointer, but no record");
    const overlooked = isScanned ? [] : unrecorded.map(gapOfOverlooked);

    const { problems, checked, soFar } = verification;
    const outcome = problems.length > 0 ? "damaged" : isFinished ? "ok" : "partial";
    const isStalled = soFar === start;
    const cursor = { ...start, ...soFar, stalls: isStalled ? start.stalls + 1 : 0 };
    const verdict = {
      at: cursor.since,
      ok: outcome === "ok",
      quick,
      entry: state.entry,
      problems: problems.length,
    };
    await saveOutcome(
      archive,
      status,
      outcome === "partial" ? undefined : verdict,
      quick ? undefined : cursor,
    );
    if (outcome === "partial" && cursor.stalls > maxStalls) {
      const problem = `${cursor.stalls} verifications in a row ended without finishing a pack or a part of the log`;
      throw new PackvaultError("no-progress", problem, {
        remedy: "Raise the time limit (the function's timeout, or --time-limit).",
      });
    }

    const lost = lostSnapshotsOf(state);
    if (lost.length > 0) archive.warn(`An earlier repair could not save ${count(lost.length, "snapshot")}`);
    const inferred = (state.lost.inferred ?? []).filter((number) => !isExpired(state, number)).length;
    if (inferred > 0)
      archive.warn(
        `The refs of ${count(inferred, "snapshot")} between two lost log entries are partly inferred`,
      );
    return {
      ...archive.located,
      status: outcome,
      quick,
      checked,
      problems,
      brokenSnapshots: [...lost, ...broken]
        .map((entry) => snapshotNumberOf(state, entry))
        .sort((a, b) => a - b),
      gaps: [...overlooked, ...gapsOf(state)],
      unarchivedSubmodules: await unarchivedSubmodules(archive),
    };
  });
}

/** Runs the checks until they finish or time is up. If full checks find damage, it lists the `broken` snapshots. */
async function verifyUntilDeadline(
  archive: OpenArchive,
  quick: boolean,
  start: Cursor,
): Promise<{ verification: Verification; broken: number[]; isFinished: boolean }> {
  let verification = new Verification(archive, start);
  let broken: number[] = [];
  const isFinished = await archive.budget.finishes(async () => {
    for (let tries = 1; ; tries++) {
      await verification.run({ quick });
      // Try again if another run has committed meanwhile: what looks like damage may be its work, seen halfway.
      const mayBeRace = verification.problems.length > 0 && !verification.hasProblem("log");
      if (!mayBeRace || tries === maxTries || !(await archive.refresh())) break;
      verification = new Verification(archive, verification.soFar);
    }
    if (!quick && verification.hasProblem("pack", "connectivity", "log")) broken = await listBroken(archive);
  });
  return { verification, broken, isFinished };
}

function gapOfOverlooked({ oid, size }: LfsPointer): Gap {
  return { kind: "lfs", oid, size, reason: "no run has looked for it yet; run packvault archive" };
}

/** Saves a finished verification's `verdict` in the status, or else the `cursor` of an unfinished full one. */
async function saveOutcome(
  archive: OpenArchive,
  status: StatusFile,
  verdict: ArchiveStatus["lastVerification"],
  cursor: Cursor | undefined,
): Promise<void> {
  try {
    await saveStatus(archive, status, ({ lastVerification: last, verifying }) => {
      // A quick verdict replaces a full one only to report new damage, since a quick check proves less.
      const keepsLast = verdict?.quick && last && !last.quick && (verdict.ok || !last.ok);
      return {
        lastVerification: verdict && !keepsLast ? verdict : last,
        verifying: !cursor ? verifying : verdict ? undefined : cursor,
      };
    });
  } catch (error) {
    // Only warn: the user may have read-only access, and a store whose disk is full can still be intact.
    if (!hasCode(error, "store", "disk-full")) throw error;
    archive.warn(`The outcome was not recorded: ${error.message}`);
  }
}

/** Returns the saved cursor if it is recent and this run has a deadline, or else one that starts afresh. */
function startingCursor(cursor: Cursor | undefined, { now, options }: OpenArchive): Cursor {
  const isFresh = cursor && now().getTime() - Date.parse(cursor.since) < maxResumeMs;
  const mayResume = isFresh && options.deadlineMs !== undefined;
  return mayResume ? cursor : { since: now().toISOString(), packs: [], lfsUpTo: "", stalls: 0 };
}

/** Reads the packs again to find the snapshots that do not restore. If the scratch disk is too small, it only warns. */
async function listBroken(archive: OpenArchive): Promise<number[]> {
  const graph = new PackGraph(archive);
  try {
    await graph.addReadable(archive.state.packs);
  } catch (error) {
    if (!hasCode(error, "too-large")) throw error;
    archive.warn(`The broken snapshots cannot be named: ${error.message}`);
    return [];
  }
  return (await findBrokenSnapshots(archive, graph.objects)).broken;
}
