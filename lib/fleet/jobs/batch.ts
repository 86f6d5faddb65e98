/** Reads a batch of queue messages, and merges the jobs for each repository into one. No I/O. */
import type { SQSRecord } from "aws-lambda";
import { archiveKey } from "../../archive/log/location.ts";
import { isMetadataJob, type Job, type MetadataJob, parseJob } from "../messages/job.ts";

/** All of a batch's messages for one repository. One run serves them all, since it lists the source after the last. */
export interface MergedJob<Kind extends Job = Job> {
  job: Kind;
  records: SQSRecord[];
}

interface ReadMessage<Kind extends Job = Job> {
  job: Kind;
  record: SQSRecord;
}

/** Returns one job for each repository's git data, one for its metadata, and the messages that hold no job. */
export function readBatch(records: SQSRecord[]): {
  jobs: MergedJob[];
  metadataJobs: MergedJob<MetadataJob>[];
  unreadable: { messageId: string; error: unknown }[];
} {
  const byKey = new Map<string, ReadMessage[]>();
  const metadataByKey = new Map<string, ReadMessage<MetadataJob>[]>();
  const unreadable = [];
  for (const record of records) {
    try {
      const job = parseJob(record.body);
      const key = job.missing ? `missing ${job.missing}` : archiveKey(job.repository);
      if (isMetadataJob(job)) append(metadataByKey, `${job.metadata.resumeMs} ${key}`, { job, record });
      else append(byKey, key, { job, record });
    } catch (error) {
      unreadable.push({ messageId: record.messageId, error });
    }
  }
  return {
    jobs: [...byKey.values()].map(merge),
    metadataJobs: [...metadataByKey.values()].map(mergeMetadata),
    unreadable,
  };
}

function append<T>(lists: Map<string, T[]>, key: string, item: T): void {
  lists.set(key, [...(lists.get(key) ?? []), item]);
}

function mergeMetadata(messages: ReadMessage<MetadataJob>[]): MergedJob<MetadataJob> {
  const requests = messages.map(({ job }) => job.metadata);
  const items = new Map(
    requests.flatMap(({ named = [] }) => named).map((item) => [JSON.stringify(item), item]),
  );
  const dueMs = Math.max(...requests.map(({ dueMs = Infinity }) => dueMs));
  return {
    job: {
      repository: messages.at(-1)!.job.repository,
      hop: Math.max(...messages.map(({ job }) => job.hop ?? 0)) || undefined,
      metadata: {
        named: requests.some(({ named }) => named) ? [...items.values()] : undefined,
        dueMs: dueMs < Infinity ? dueMs : undefined,
        resumeMs: requests[0]!.resumeMs,
      },
    },
    records: messages.map(({ record }) => record),
  };
}

function merge(messages: ReadMessage[]): MergedJob {
  const jobs = messages.map(({ job }) => job);
  // A job that was queued again is behind messages whose pushes arrived later, so its pushes are put first.
  const order = ({ job }: ReadMessage): number => job.deliveredMs ?? Number.MAX_VALUE;
  const [sighting] = jobs
    .flatMap((job) => job.sighting ?? [])
    .toReversed()
    .sort((a, b) => b.atMs - a.atMs);
  const withPushes = messages.filter(({ job }) => job.pushes).sort((a, b) => order(a) - order(b));
  const [first] = withPushes;
  return {
    job: {
      repository: jobs.at(-1)!.repository,
      optional: jobs.every(({ optional }) => optional) || undefined,
      hop: Math.max(...jobs.map(({ hop = 0 }) => hop)) || undefined,
      mark: jobs.findLast(({ mark }) => mark !== undefined)?.mark,
      long: jobs.some(({ long }) => long) || undefined,
      sighting,
      missing: jobs[0]!.missing,
      metadata: jobs.every(({ metadata }) => metadata === false) ? false : undefined,
      ...(first && {
        pushes: withPushes.flatMap(({ job }) => job.pushes!),
        deliveredMs: first.job.deliveredMs ?? (Number(first.record.attributes?.SentTimestamp) || undefined),
      }),
    },
    records: messages.map(({ record }) => record),
  };
}

/** Returns how often the most delivered of these messages has been delivered, this time included. */
export function receiveCountOf(records: SQSRecord[]): number {
  return Math.max(...numbersOf(records, "ApproximateReceiveCount"));
}

/** Returns when the earliest of these messages was sent. */
export function firstSentMs(records: SQSRecord[]): number {
  return Math.min(...numbersOf(records, "SentTimestamp"));
}

/** Returns the message groups that a job's messages belong to. */
export function groupsOf({ records }: MergedJob): string[] {
  return records.flatMap(({ attributes }) => attributes?.MessageGroupId ?? []);
}

function numbersOf(records: SQSRecord[], name: "ApproximateReceiveCount" | "SentTimestamp"): number[] {
  return records.map(({ attributes }) => Number(attributes?.[name]) || 1);
}
