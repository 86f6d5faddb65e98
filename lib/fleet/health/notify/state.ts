/** Reads and updates `_notices/state.json`, which holds the problems seen so far and the unfinished syncs. */
import { setTimeout as sleep } from "node:timers/promises";
import * as v from "valibot";
import { noticesFolder } from "../../../archive/log/location.ts";
import { PackvaultError } from "../../../base/errors.ts";
import { jsonOrUndefined } from "../../../base/json.ts";
import type { Store } from "../../../store/store.ts";
import { type NoticeState, noticeStateSchema } from "../../messages/stored.ts";

const stateKey = `${noticesFolder}/state.json`;
const maxRaces = 20;

export const emptyState: NoticeState = { problems: [], notices: [], syncs: [] };

/** A missing or malformed file reads as empty, and every present problem is then reported again. */
export async function readState(store: Store): Promise<{ state: NoticeState; version?: string }> {
  const found = await store.readVersioned(stateKey);
  const json = jsonOrUndefined(found?.data);
  return { state: v.is(noticeStateSchema, json) ? json : emptyState, version: found?.version };
}

/** Merges in the fields that `patch` returns, and returns the result. `patch` is called again after a lost race. */
export async function updateState(
  store: Store,
  patch: (state: NoticeState) => Partial<NoticeState>,
): Promise<NoticeState> {
  for (let races = 0; races <= maxRaces; races++) {
    if (races > 1) await sleep(Math.random() * 20 * races);
    const { state, version } = await readState(store);
    const next = { ...state, ...patch(state) };
    const text = JSON.stringify(next);
    if (text === JSON.stringify(state)) return next;
    const data = Buffer.from(`${text}\n`);
    if (await (version ? store.replace(stateKey, data, version) : store.create(stateKey, data))) return next;
  }
  throw new PackvaultError("conflict", `other runs kept rewriting ${stateKey}`, { retryable: true });
}
