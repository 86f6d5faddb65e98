/** The part of `doctor` that tests the store and the replica, including the conditional writes that commits rely on. */
import { randomBytes } from "node:crypto";
import { assertApart } from "../../archive/copy/lineage.ts";
import { printable } from "../../base/text.ts";
import { probeKey } from "../../store/keys.ts";
import { openStore } from "../../store/open.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { assertReachable, openReplica } from "../credentials/replica.ts";
import { type Check, runCheck } from "../messages/results.ts";

const racingWrites = 8;

export function checkStore(location: string): Promise<Check[]> {
  return checkOpened("store", () => openStore(location));
}

/** Tests the replica as the store is tested, if one is set. */
export async function checkReplica(settings: Settings): Promise<Check[]> {
  if (settings.replica.location === undefined) return [];
  return checkOpened("replica", async () => {
    const replica = (await openReplica(settings))!;
    // A store that does not open fails a check of its own.
    const store = await openStore(settings.store).catch(() => undefined);
    if (store) await assertApart(store, replica);
    await assertReachable(replica);
    return replica;
  });
}

/**
 * Tests a store with objects of its own, then deletes them. Each test needs the one before, so a failure ends
 * them.
 */
async function checkOpened(role: string, open: () => Promise<Store>): Promise<Check[]> {
  const key = `_doctor-${randomBytes(8).toString("hex")}`;
  let store!: Store;
  let isWritten = false;
  const steps: [string, () => Promise<string>][] = [
    [
      `${role}: list`,
      async () => {
        store = await open();
        await store.folders("");
        return printable(store.location);
      },
    ],
    [
      `${role}: write and read`,
      async () => {
        const data = randomBytes(64);
        isWritten = await store.create(`${key}-a`, data);
        return checkRange(store, `${key}-a`, data);
      },
    ],
    [`${role}: create-only writes`, () => checkCreateOnly(store, `${key}-a`, `${key}-b`)],
    [`${role}: conditional replace`, () => checkReplace(store, `${key}-a`)],
  ];
  const checks: Check[] = [];
  for (const [name, step] of steps) {
    checks.push(await runCheck(name, step));
    if (checks.at(-1)!.status === "failed") break;
  }
  // Deleting what was never written would prove nothing.
  if (!isWritten) return checks;
  const deletion = await runCheck(`${role}: delete`, async () => {
    const outcomes = await Promise.all([`${key}-a`, `${key}-b`, probeKey].map((name) => store.delete(name)));
    return outcomes.includes("locked") ? `Object Lock is on, and keeps the test objects ${key}-*` : "allowed";
  });
  const message = `${deletion.message} Only prune and sweep need this. The test objects ${key}-* may remain.`;
  return [...checks, deletion.status === "ok" ? deletion : { ...deletion, status: "warning", message }];
}

async function checkRange(store: Store, key: string, data: Buffer): Promise<string> {
  const part = await store.read(key, { offset: 8, length: 16 });
  if (!part?.equals(data.subarray(8, 24))) throw new Error("a range of what was written does not read back");
  return "a range of what was written reads back";
}

/**
 * Tests If-None-Match, on which the log's commit point relies. Some S3 services accept the header and ignore it.
 */
async function checkCreateOnly(store: Store, existing: string, fresh: string): Promise<string> {
  const data = randomBytes(64);
  const overwrote = (await store.create(existing, data)) || (await store.read(existing))?.equals(data);
  const wins = await Promise.all(
    Array.from({ length: racingWrites }, () => store.create(fresh, randomBytes(64))),
  );
  if (overwrote || wins.filter(Boolean).length > 1) {
    throw new Error(
      "the store ignores If-None-Match, so runs at the same time would lose snapshots. Use another.",
    );
  }
  return `an existing key is refused, and ${racingWrites} racing writes had one winner`;
}

/** Tests If-Match, which keeps a slow run from replacing newer derived files. */
async function checkReplace(store: Store, key: string): Promise<string> {
  const { version } = (await store.readVersioned(key))!;
  const [first, second] = [
    await store.replace(key, randomBytes(64), version),
    await store.replace(key, randomBytes(64), version),
  ];
  if (!first || second)
    throw new Error("the store does not honour If-Match, so a slow run could publish old refs.");
  return "an outdated version is refused";
}
