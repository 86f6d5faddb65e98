/** Wraps a store so that a test can count, delay or fail its requests. */
import type { Store } from "../../../lib/store/store.ts";

export type Call = { store: Store; method: string; key: string; args: unknown[] };
export type Watcher = (call: Call, perform: () => Promise<unknown>) => Promise<unknown>;

/** A store whose every request passes through `watcher`, which may count, delay or fail it. */
export function watched(store: Store, watcher: Watcher): Store {
  const call = (method: string, key: string, args: unknown[], perform = () => store[method](key, ...args)) =>
    watcher({ store, method, key, args }, perform);
  const plain = [
    "read",
    "readVersioned",
    "stream",
    "stat",
    "folders",
    "write",
    "create",
    "replace",
    "delete",
  ];
  return {
    ...Object.fromEntries(plain.map((method) => [method, (key, ...args) => call(method, key, args)])),
    ...(store.isLocked && { isLocked: (key) => call("isLocked", key, []) }),
    location: store.location,
    likelyVersion: store.likelyVersion?.bind(store),
    at: (prefix) => watched(store.at(prefix), watcher),
    async upload(key, path, options) {
      await options?.ready;
      await call("upload", key, [path, options]);
    },
    async *list(prefix) {
      yield* (await call("list", prefix, [], async () => {
        const found = [];
        for await (const object of store.list(prefix)) found.push(object);
        return found;
      })) as [];
    },
  } as Store;
}

/** The store, and the requests made of it with the bytes that each read. */
export function counted(store: Store) {
  const calls: (Call & { bytes: number })[] = [];
  const watcher: Watcher = async (call, perform) => {
    const result = await perform();
    calls.push({ ...call, bytes: (result?.data ?? result)?.length ?? 0 });
    return result;
  };
  return { store: watched(store, watcher), calls };
}
