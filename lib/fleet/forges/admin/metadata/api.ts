/** The client that writers use. It spaces out writes, also those of restores that run at the same time. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Report } from "../../../../base/events.ts";
import { formatDuration, hourMs, minuteMs } from "../../../../base/quantities.ts";
import type { ApiClient } from "../../api.ts";
import { itemsOf, nextLink } from "../../json.ts";
import type { Pace, WriterApi } from "./writer.ts";

interface Waiting {
  report?: Report;
  signal?: AbortSignal;
}

export function writerApi(client: ApiClient, pace?: Pace, waiting: Waiting = {}): WriterApi {
  const { base } = client;
  const paced = pace ? pacer(pace, waiting) : <T>(write: () => Promise<T>): Promise<T> => write();
  return {
    base,
    get: async (path) => (await client.request(base + path)).body,
    query: async (path, body) => (await client.request(base + path, "POST", body)).body,
    list(path, next = nextLink) {
      let seen = 0;
      return itemsOf(client.pages(path, (page) => next(page, (seen += (page.body as unknown[]).length))));
    },
    write: (method, path, body) => paced(() => client.write(base + path, method, body)),
    upload: (path, file, form) =>
      paced(() => client.upload(path.startsWith("/") ? base + path : path, file, form)),
  };
}

/** Returns a function that runs writes one at a time, and no faster than `pace`. */
function pacer(
  { intervalMs, perHour }: Pace,
  { report, signal }: Waiting,
): <T>(write: () => Promise<T>) => Promise<T> {
  /** When each of the latest writes ended. */
  const endsMs: number[] = [];
  let last: Promise<unknown> = Promise.resolve();
  return (write) => {
    const result = last.then(async () => {
      const hourEndsMs = endsMs.length === perHour ? endsMs[0]! + hourMs : 0;
      const waitMs = Math.max((endsMs.at(-1) ?? 0) + intervalMs, hourEndsMs) - Date.now();
      if (waitMs > minuteMs) {
        const message = `waiting ${formatDuration(waitMs)}, since the forge takes ${perHour} writes an hour`;
        report?.({ kind: "notice", message });
      }
      if (waitMs > 0) await sleep(waitMs, undefined, { signal });
      return write().finally(() => {
        if (endsMs.push(Date.now()) > (perHour ?? 1)) endsMs.shift();
      });
    });
    last = result.catch(() => {});
    return result;
  };
}
