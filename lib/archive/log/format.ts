/**
 * The schemas of log entries and the manifest, and the types that they yield. docs/format.md explains the format. A
 * field that a release has stored never changes its meaning.
 *
 * A document's checksum catches accidental damage. The checks here cover only what becomes a path, or a line in one
 * of git's files, and the numbers by which a reader finds its way in the log. Other fields are `unchecked`.
 */
import * as v from "valibot";
import { isOid } from "../../git/object-id.ts";
import { isValidRefName } from "../../git/ref-name.ts";
import type { Head } from "../../git/refs.ts";
import { checkedRecord, unchecked, uncheckedFields } from "./schema-parts.ts";

/** The newest format that this release reads. An archive stays in format 1 until an entry needs more. */
export const formatVersion = 2;

const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const time = v.custom<string>((input) => Number.isFinite(Date.parse(input as string)));
// One check in place of a pipe, since a manifest may hold 100,000 ids.
const oid = v.custom<string>((input) => typeof input === "string" && isOid(input));
const oids = v.array(oid);
const refName = v.pipe(v.string(), v.check(isValidRefName));
export const objectFormatSchema = v.picklist(["sha1", "sha256"]);

const head: v.GenericSchema<Head | null> = v.nullable(
  v.lazy((input) => ("target" in Object(input) ? v.object({ target: refName }) : v.object({ id: oid }))),
);

const fileRecord = v.object({ bytes: count, sha256: unchecked(v.string()) });
/** The size and SHA-256 of a stored file. */
export type FileRecord = v.InferOutput<typeof fileRecord>;

const packRecord = v.object({
  /** `pack-<hex>`. The hex is random, so that no key is used twice. */
  name: v.custom<string>((input) => /^pack-[0-9a-f]{40,64}$/.test(input as string)),
  objects: count,
  pack: fileRecord,
  idx: fileRecord,
  types: fileRecord,
  /** The size that the pack's deltas expand to. Absent if it has none, or an earlier release stored it. */
  expandedBytes: v.optional(count),
});
/** A stored pack and its three files. */
export type PackRecord = v.InferOutput<typeof packRecord>;

const refUpdate = v.object({
  old: v.nullable(oid),
  new: v.nullable(oid),
  /** What `new` finally points at, if it is an annotated tag. */
  peeled: v.optional(oid),
  ...uncheckedFields({
    forced: v.optional(v.literal(true)),
    /** The ref was removed because a refspec excludes it, whether or not the source still has it. */
    excluded: v.optional(v.literal(true)),
    /** Format 2: the id that the source moved the ref from, where that is not `old`. */
    before: v.nullish(oid),
    /** Format 2: the forge did not say what the source moved the ref from. */
    oldUnknown: v.optional(v.literal(true)),
    /** Format 2: the source made no such change. The update only sets the ref's value for this snapshot. */
    silent: v.optional(v.literal(true)),
  }),
});
/** A change to one ref, from the entry before. `old` is null for a new ref, and `new` is null for a removed one. */
export type RefUpdate = v.InferOutput<typeof refUpdate>;

const ref = v.object({ id: oid, peeled: v.optional(oid) });
export const refsSchema = checkedRecord(isValidRefName, ref);
const refsOrNull = checkedRecord(isValidRefName, v.nullable(ref));

const interim = v.object({
  /** The last interim snapshot. */
  number: count,
  time,
  /** The refs that the interim snapshots have moved in order. Null for one that they removed. */
  refs: refsOrNull,
  /** If the last one is out of order: the refs that it sets, for itself alone. */
  outOfOrder: v.optional(refsOrNull),
});
/** The interim snapshots since the latest snapshot. interim.ts explains them. */
export type Interim = v.InferOutput<typeof interim>;

/** How many reports of pushes the state remembers. */
export const maxReports = 200;
/** A line for each report of a push, oldest first, by which a later run recognises a repeat. */
const reports = v.optional(v.array(v.string()));

const droppedCount = v.object({ commits: count, more: v.optional(v.literal(true)) });
/** How many commits a forced update dropped. `more` means that the count was cut short. */
export type DroppedCount = v.InferOutput<typeof droppedCount>;

const text = v.optional(v.string());
const pushFields = {
  /** Format 2: the snapshot is not of the source as listed, and does not become the latest. */
  interim: v.optional(v.literal(true)),
  /** Format 2: an interim snapshot whose refs hold for itself alone, since the source had them at an earlier time. */
  outOfOrder: v.optional(v.literal(true)),
  reports,
  ...uncheckedFields({
    /** Format 2: the push that the snapshot is of. */
    push: v.optional(
      v.object({ pusher: text, time: text, id: text, origin: v.picklist(["delivery", "history"]) }),
    ),
    /** Format 2: the pushes whose objects the source would not send. */
    unserved: v.optional(
      v.array(v.object({ ref: refName, new: oid, pusher: text, pushedAt: text, reason: v.string() })),
    ),
    /** For each branch and tag whose forced update dropped commits, how many. */
    dropped: v.optional(v.record(refName, droppedCount)),
  }),
};

const size = v.number();
const lfsRecord = unchecked(
  v.variant("state", [
    v.object({ size, state: v.literal("stored") }),
    v.object({ size, state: v.literal("skipped") }),
    v.object({
      size,
      state: v.literal("missing"),
      /** Why the download failed. Absent if none has been tried. */
      reason: v.optional(v.string()),
      /** The object must not be stored before this time, since a delete of its key may be in flight. */
      notBefore: v.optional(time),
      /** When an operator accepted the object's absence. */
      acknowledged: v.optional(time),
    }),
    v.object({
      size,
      /** A prune retires an object. A sweep moves it on to `deleting` before it deletes the file. */
      state: v.picklist(["retired", "deleting"]),
      at: time,
    }),
  ]),
);
/** What the archive knows of one LFS object. */
export type LfsRecord = v.InferOutput<typeof lfsRecord>;

const submodules = v.object({
  /** The id of HEAD's `.gitmodules`. */
  blob: oid,
  urls: v.array(v.string()),
});
export type Submodules = v.InferOutput<typeof submodules>;

const deepening = v.object({
  ref: refName,
  /** The depth that has been fetched so far. */
  depth: count,
  /** The shallow commits: those whose parents have not arrived. No snapshot can use this history while there are any. */
  cut: oids,
  /** The tips that have been fetched down to those shallow commits. */
  tips: oids,
  /** The names of the packs that hold that history. */
  packs: v.array(v.string()),
});
/** A branch that is being fetched from its tip downward, from a server that sends only advertised ids. */
export type Deepening = v.InferOutput<typeof deepening>;

const stepPlan = v.object({
  /** The split points that are still to be fetched, in order. */
  checkpoints: oids,
  ...uncheckedFields({
    /** The step size: how many split points, blobs or levels of depth the next step takes. */
    stride: v.number(),
    /** The commit whose blobs are being fetched in batches, or `all` for the blobs of the whole request. */
    blobsOf: v.nullable(v.string()),
    deepening: v.nullable(deepening),
  }),
});
/** How a fetch in steps continues. */
export type StepPlan = v.InferOutput<typeof stepPlan>;

const stepState = v.object({
  ...stepPlan.entries,
  startedAt: time,
  /** The number of packs that the steps have stored. */
  steps: count,
  /** The total size of those packs. */
  bytes: count,
  /** The ids whose history the steps have completed. Later steps offer them as haves. */
  tips: oids,
  /** The names of the steps' packs, which no snapshot needs yet. */
  packs: v.array(v.string()),
});
/** An unfinished fetch in steps: its plan, and what it has stored so far. */
export type StepState = v.InferOutput<typeof stepState>;

const profile = v.object({
  /** The repository's URL, without credentials. It is the repository's name. */
  url: v.string(),
  /** The kind of forge, such as `github`. */
  forge: text,
  /** The forge's id, which a rename or a transfer keeps. A wiki has its repository's, followed by `.wiki`. */
  id: text,
  createdAt: v.optional(time),
  /** A setting that the forge has not given is absent. */
  visibility: v.optional(v.picklist(["public", "internal", "private"])),
  description: text,
  topics: v.optional(v.array(v.string())),
  defaultBranch: text,
  archived: v.optional(v.boolean()),
  /** The forge no longer has the repository, or no longer shows it to the token. */
  gone: v.optional(v.literal(true)),
  /** With `gone`: it was only renamed to this URL, which has an archive of its own. */
  movedTo: text,
});
/** What a forge says of a repository. profile.ts has the rules. */
export type Profile = v.InferOutput<typeof profile>;

export const recordedProfile = v.object({
  ...profile.entries,
  entry: v.optional(count),
  time: v.optional(time),
});
/** A profile, with the number and time of the log entry that recorded it. */
export type RecordedProfile = v.InferOutput<typeof recordedProfile>;

/** Everything that repairs could not save. */
const lost = v.object({
  /** Log entries that cannot be read, or are not the ones that the next entry follows. */
  entries: v.array(count),
  snapshots: v.array(count),
  /** Snapshots between two lost entries. They restore, but miss any change that one entry made and the other undid. */
  inferred: v.optional(v.array(count)),
  /** The log entries of repairs that could only guess the refs that they started from. */
  guesses: v.optional(v.array(count)),
});

/** Ranges of numbers above `keptFrom` whose snapshots have expired too. Each is a first and a last, and they ascend. */
const expired = v.optional(v.array(v.tuple([count, count])));

const copied = v.object({
  /** The last entry of the original that was copied, and the SHA-256 of its file there. */
  entry: count,
  sha256: v.string(),
  /** The entry that it became here. */
  at: count,
  /** Pairs of an entry here and its snapshot's number. Each difference holds until the next pair. */
  numbers: v.optional(v.array(v.tuple([count, count]))),
});
/** How far a copy has followed its original. copied.ts explains it. */
export type Copied = v.InferOutput<typeof copied>;

const contents = v.object({
  /** Snapshots below this number have expired. */
  keptFrom: count,
  /** Format 2. */
  expired,
  head,
  refs: refsSchema,
  /** The latest snapshot's shallow commits. */
  shallow: oids,
  /** The commits at which the source itself is shallow. */
  shallowSource: oids,
  /** The live packs. */
  packs: v.array(packRecord),
  lfs: checkedRecord(isOid, lfsRecord),
  lost,
  /** Format 2. Absent unless the last snapshot in the log is an interim one. */
  interim: v.optional(interim),
  /** Format 2: the last `maxReports` lines of all entries. */
  reports,
  /** Format 2. Absent until a forge has said something of the repository. */
  profile: v.optional(recordedProfile),
  /** Format 2. Only a copy has it. */
  copied: v.optional(copied),
  ...uncheckedFields({
    /** The latest snapshot, with the `deepened` of its log entry. */
    snapshot: v.nullable(v.object({ number: count, time, deepened: v.optional(v.string()) })),
    submodules: v.nullable(submodules),
    /** The step state, while a fetch in steps is unfinished. */
    progress: v.nullable(stepState),
  }),
});
/** What an archive holds after some log entry. A checkpoint stores exactly this. */
export type Contents = v.InferOutput<typeof contents>;

const viewFields = {
  refs: v.optional(checkedRecord(isValidRefName, refUpdate)),
  head: v.optional(v.object({ old: head, new: head })),
  shallow: v.optional(v.object({ added: oids, removed: oids })),
};
const viewChange = v.object(viewFields);
/** A change to the refs, HEAD and shallow commits. It has the old values too, so that it can be undone. */
export type ViewChange = v.InferOutput<typeof viewChange>;

type EntryKind = "snapshot" | "step" | "lfs" | "compact" | "prune" | "sweep" | "repair" | "profile" | "copy";
const packRecords = v.array(packRecord);

const change = v.object({
  /** Only a `snapshot` records the source's state. A reader accepts kinds that it does not know. */
  kind: v.string() as v.GenericSchema<EntryKind>,
  ...viewFields,
  ...pushFields,
  /** Format 2. An entry of any kind may have it, and one of kind `profile` has nothing else. */
  profile: v.optional(v.object({ old: v.nullable(recordedProfile), new: recordedProfile })),
  /** Format 2: the entry of the original that this one stands for. An entry of kind `copy` only takes its number. */
  copied: v.optional(
    v.object({
      entry: count,
      sha256: v.string(),
      /** The snapshot's number, if that is not `entry`, as in a copy of a copy. */
      number: v.optional(count),
      /** The snapshot had expired or was lost before it could be copied. */
      absent: v.optional(v.literal(true)),
    }),
  ),
  /** Format 2: the whole new list. */
  expired,
  /** The whole new list of commits at which the source itself is shallow. */
  shallowSource: v.optional(oids),
  packs: v.optional(v.object({ added: packRecords, retired: packRecords })),
  /** The new record of each LFS object that changed. Null removes the record. */
  lfs: v.optional(checkedRecord(isOid, v.nullable(lfsRecord))),
  /** The fields of the step plan that change, and `tips` to add. Null abandons the steps so far. */
  step: v.nullish(v.object({ ...v.partial(stepPlan).entries, tips: v.optional(oids) })),
  /** What each lost entry changed, by its number, as a repair worked it out from the entries on both sides. */
  rebuilt: v.optional(checkedRecord(() => true, viewChange)),
  ...uncheckedFields({
    /** A digest of a snapshot's shallow request, by which a later run recognises the same request. */
    deepened: v.optional(v.string()),
    submodules: v.nullish(submodules),
    /** In a snapshot of a metadata archive: how many files it removes. */
    removedFiles: v.optional(count),
    /** In a snapshot of a metadata archive: its history has the commits of snapshots that a purge or damage has cost. */
    replacesEarlier: v.optional(v.literal(true)),
    /** Snapshots below this number have expired. */
    keptFrom: v.optional(count),
    lost: v.optional(lost),
    /** In a sweep: the names of the packs that it deletes. An earlier release left this field out. */
    swept: v.optional(v.array(v.string())),
  }),
});
/** What one log entry changes. A field that is left out stays as it was. */
export type Change = v.InferOutput<typeof change>;

/** The fields that a log entry and the manifest share. */
const header = {
  format: v.pipe(v.number(), v.values([1, formatVersion])),
  /** The log entry's number, from 1. */
  entry: count,
  /** Format 2: some entry up to this one has an earlier time than the one before it. */
  timeFell: unchecked(v.optional(v.literal(true))),
  /** The source's URL, without credentials. */
  repository: v.string(),
  objectFormat: objectFormatSchema,
  /** The latest entry, up to this one, that has a checkpoint; 0 for none. */
  base: count,
};

export const logEntrySchema = v.pipe(
  v.object({
    ...header,
    time,
    /** Format 2: when the entry was written, in a copy. `time` there is that of the original's entry. */
    writtenAt: v.optional(time),
    ...uncheckedFields({
      /** Random, so that a writer recognises its own entry after a lost reply. */
      nonce: v.string(),
      /** The SHA-256 of the previous entry's file. */
      previous: v.nullable(v.string()),
    }),
    ...change.entries,
    /** The whole state after this entry. */
    checkpoint: v.optional(contents),
  }),
  v.check(({ base, entry }) => base <= entry),
);
export type LogEntry = v.InferOutput<typeof logEntrySchema>;

const position = v.object({
  ...header,
  /** The entry's time. Null only in the empty state, which is never stored. */
  time: v.nullable(time),
  ...uncheckedFields({
    /** The SHA-256 of the entry's file. */
    entrySha256: v.nullable(v.string()),
    /** The total size of the entries after `base`, which decides when a checkpoint is due. */
    bytesSinceBase: count,
  }),
});
/** The log entry that a state belongs to. */
export type Position = v.InferOutput<typeof position>;

export const manifestSchema = v.pipe(
  v.object({ ...position.entries, ...contents.entries }),
  v.check(({ base, entry, time }) => base <= entry && time !== null),
);
export type Manifest = v.InferOutput<typeof manifestSchema>;
