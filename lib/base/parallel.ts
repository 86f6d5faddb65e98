/** Runs asynchronous work on a list of items, a few at a time. */

/**
 * Maps `items` with at most `concurrency` calls in flight, and returns the results in order. After a failure it
 * starts no more calls, waits for those that are running, and throws the first error. So the caller's cleanup never
 * runs while a call is still at work.
 */
export async function mapParallel<T, R>(
  items: readonly T[],
  concurrency: number,
  work: (item: T, index: number) => Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  const failures: unknown[] = [];
  let next = 0;
  const workThroughItems = async (): Promise<void> => {
    while (next < items.length && failures.length === 0) {
      const index = next++;
      try {
        results[index] = await work(items[index]!, index);
      } catch (error) {
        failures.push(error);
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(concurrency, items.length) }, workThroughItems));
  if (failures.length > 0) throw failures[0];
  return results;
}

/** Like `Promise.all`, but waits for every promise, and then throws the error of the first in the list that failed. */
export async function allFinished<const T extends readonly unknown[]>(
  promises: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  for (const outcome of await Promise.allSettled(promises))
    if (outcome.status === "rejected") throw outcome.reason;
  return Promise.all(promises);
}
