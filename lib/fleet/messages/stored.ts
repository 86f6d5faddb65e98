/**
 * Schemas for the JSON that lib/fleet keeps in the store. Losing any of it only causes repeated work or a late
 * notice, so the readers treat what does not match as absent. They test with `v.is`, which keeps unknown fields.
 */
import * as v from "valibot";
import { recordedProfile } from "../../archive/log/format.ts";

/** `_maintain.json`: the jobs that the maintain function has queued or, without a queue, how far it is in its lap. */
export const maintainFileSchema = v.object({
  /** When each job that may not have ended was queued, by its archive's key. */
  queued: v.optional(v.record(v.string(), v.string())),
  /** When the lap began. Absent between laps. */
  startedAt: v.optional(v.string()),
  /** When the last lap that swept began. */
  sweptAt: v.optional(v.string()),
  /** The key of the archive to take next. */
  next: v.optional(v.string()),
  /** How often work on `next` began and never ended, which means that the function was killed. */
  tries: v.optional(v.number()),
});
export type MaintainFile = v.InferOutput<typeof maintainFileSchema>;

/** `_verify.json`: the keys of the archives that an unfinished `verify --all` has found intact. */
export const verifyFileSchema = v.object({
  under: v.string(),
  quick: v.boolean(),
  since: v.string(),
  intact: v.array(v.string()),
});
export type VerifyFile = v.InferOutput<typeof verifyFileSchema>;

/** The field in an archive's `status.json` from which upkeep knows what is due. */
const upkeepSchema = v.object({
  upkeep: v.object({
    /** Set while a verification runs, so it stays if the process is killed. */
    startedAt: v.optional(v.string()),
    /** When upkeep last came to its end, with or without a failure. */
    endedAt: v.optional(v.string()),
    /** The last complete retention and sweep, with the verification, the log entry and a hash of the rules that it saw. */
    pruned: v.optional(
      v.object({
        at: v.string(),
        verifiedAt: v.optional(v.string()),
        entry: v.optional(v.number()),
        rules: v.string(),
        /** The URLs that those rules came from, if the repository has had several. */
        names: v.optional(v.array(v.string())),
        /** Whether time alone may let it expire or delete more. */
        isWaiting: v.boolean(),
      }),
    ),
    /** The copy in the replica, so that the timer need not read that store. */
    replica: v.optional(
      v.object({
        location: v.string(),
        /** The last log entry that it has. */
        entry: v.number(),
        isDamaged: v.boolean(),
        /** When its own upkeep is due, under the settings that have this hash. */
        dueAt: v.string(),
        settings: v.string(),
      }),
    ),
  }),
});
export type UpkeepField = v.InferOutput<typeof upkeepSchema>;
export type UpkeepRecord = UpkeepField["upkeep"];

export function upkeepRecordOf(status: unknown): UpkeepRecord {
  return v.is(upkeepSchema, status) ? status.upkeep : {};
}

/** A problem that the schedule function has seen. `subject` and `kind` are those of a `FleetProblem`. */
export const seenProblemSchema = v.object({
  subject: v.string(),
  kind: v.string(),
  /** For a problem of metadata, which of them it is. */
  cause: v.optional(v.string()),
  /** When the problem was first seen. */
  sinceMs: v.pipe(v.number(), v.finite()),
  /** Whether a notice has named it. */
  isSent: v.optional(v.boolean()),
});
export type SeenProblem = v.InferOutput<typeof seenProblemSchema>;

/** `_schedule.json`. Each item is tested against `seenProblemSchema` separately, so a bad one loses no other. */
export const scheduleFileSchema = v.object({ problems: v.array(v.unknown()) });

/** The text of one POST to the `notify` URL. */
const noticeSchema = v.object({
  /** The name of its file in `_notices/outbox/`. */
  id: v.pipe(v.string(), v.regex(/^[\w-]+$/)),
  text: v.string(),
  createdMs: v.pipe(v.number(), v.minValue(0), v.maxValue(8e15)),
});
export type Notice = v.InferOutput<typeof noticeSchema>;

/** A file in `_notices/outbox/` that is not yet sent. */
export const unsentNoticeSchema = v.object({
  ...noticeSchema.entries,
  /** Set while a process is sending it. */
  sending: v.optional(v.object({ owner: v.string(), sinceMs: v.number() })),
  /** When the server said to try again. */
  retryAtMs: v.optional(v.number()),
});
export type UnsentNotice = v.InferOutput<typeof unsentNoticeSchema>;

/** `_notices/state.json`. */
export const noticeStateSchema = v.object({
  problems: v.array(seenProblemSchema),
  /** The notices of new problems, until the outbox has them. */
  notices: v.array(noticeSchema),
  /** The syncs that have begun and not ended. */
  syncs: v.array(v.object({ owner: v.string(), startedMs: v.number() })),
});
export type NoticeState = v.InferOutput<typeof noticeStateSchema>;

/** The field that alerts add to an archive's `status.json`. */
export const defaultBranchesSchema = v.object({
  defaultBranches: v.object({
    /** The last log entry that was read. */
    upTo: v.number(),
    /** Every branch that HEAD has named up to that entry. */
    refs: v.array(v.string()),
  }),
});
export type DefaultBranchesField = v.InferOutput<typeof defaultBranchesSchema>;

/** The fields in an archive's `status.json` from which the schedule knows what it may skip. */
const checkFieldsSchema = v.object({
  /** The mark that the forge's listing showed before the last scheduled job that succeeded. */
  activityMark: v.optional(v.string()),
  /** When this repository's wiki was last found not to exist. */
  wikiAbsentAt: v.optional(v.string()),
});
export type CheckFields = v.InferOutput<typeof checkFieldsSchema>;

export function checkFieldsOf(status: unknown): CheckFields {
  return v.is(checkFieldsSchema, status) ? status : {};
}

/** `_checks.json`: the jobs of the last pass that are not yet queued. Each job is tested by `readJob`. */
export const checksFileSchema = v.object({
  checks: v.array(v.object({ dueMs: v.pipe(v.number(), v.finite()), job: v.unknown() })),
});

/** The field that a rollback adds to an archive's `status.json` until it is complete. */
export const rollbackSchema = v.object({
  rollback: v.object({
    url: v.string(),
    snapshot: v.number(),
    profile: recordedProfile,
    /** When it began, and the snapshot of what it overwrites, once there is one. */
    startedMs: v.number(),
    preserved: v.optional(v.number()),
  }),
});
export type RollbackField = v.InferOutput<typeof rollbackSchema>;

/** The field in which rollbacks note their latest forced updates, each as `<old id> <new id>`, which are no losses. */
const rolledBackSchema = v.object({ rolledBack: v.array(v.string()) });
export type RolledBackField = v.InferOutput<typeof rolledBackSchema>;

export function rolledBackOf(status: unknown): string[] {
  return v.is(rolledBackSchema, status) ? status.rolledBack : [];
}
