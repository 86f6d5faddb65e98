/** Writes the derived files and the manifest, which show the log's latest state to git and to later runs. */
import { PackvaultError } from "../../base/errors.ts";
import { allFinished, mapParallel } from "../../base/parallel.ts";
import { isSameContent } from "../../base/pieces.ts";
import type { Store } from "../../store/store.ts";
import { derivedFiles, derivedPieces, isCurrent, refFiles } from "./derived-files.ts";
import { encodeManifest } from "./document.ts";
import { manifestKey } from "./keys.ts";
import { rollForward } from "./log.ts";
import type { Published } from "./manifest.ts";
import type { State } from "./state.ts";

const maxRounds = 50;
/**
 * Files that are read and compared even when they should not have changed. They can return to an earlier content, and
 * so to an earlier ETag, which lets a delayed conditional write succeed.
 */
const alwaysCompared = ["HEAD", "shallow", "info/refs"];

interface Write {
  key: string;
  data: Buffer;
  /** The version to be replaced, if the key exists. */
  version: string | undefined;
  /** Set if the version was not read, but is that of the content which was published last. */
  isPresumed?: boolean;
}

/** The writes that would make the derived files show `state`, and the version of the manifest to replace after them. */
export interface Publication {
  state: State;
  writes: Write[];
  manifestVersion: string | undefined;
}

/**
 * Finds the files to write, and their versions. It writes nothing. `published` is what the files showed before, if that
 * is known; those that would not differ from it are not read.
 */
export async function planPublication(
  store: Store,
  state: State,
  published?: Published,
): Promise<Publication> {
  const [writes, manifestVersion] = await allFinished([
    staleFiles(store, state, published),
    published?.version ?? store.stat(manifestKey).then((found) => found?.version),
  ]);
  return { state, writes, manifestVersion };
}

/**
 * Brings the derived files, and then the manifest, up to the end of the log, and returns the state that they now
 * show. That is later than the plan's if another run has committed since.
 *
 * Each round reads the files' versions, checks that its state is still the latest, and writes on condition of those
 * versions. So a write that is delayed cannot replace that of a newer run. Presumed versions need no such check, since
 * they are those of an older state.
 */
export async function publishLatest(store: Store, first: Publication): Promise<State> {
  let latest = first.state;
  for (let round = 0; round < maxRounds; round++) {
    const { state, writes, manifestVersion } = round === 0 ? first : await planPublication(store, latest);
    if (writes.length === 0 || writes.some(({ isPresumed }) => !isPresumed))
      latest = await rollForward(store, state);
    if (latest !== state) continue;
    const refWrites = writes.filter(({ key }) => refFiles.includes(key));
    const otherWrites = writes.filter(({ key }) => !refFiles.includes(key));
    if (!(await writeAll(store, otherWrites)) || !(await writeAll(store, refWrites))) continue;
    // Look again: a newer run may have found a file already right and left it alone, just before we replaced it.
    if (writes.length > 0) latest = await rollForward(store, state);
    if (latest !== state) continue;
    const write = { key: manifestKey, data: encodeManifest(state), version: manifestVersion };
    if (await writeAll(store, [write])) return state;
  }
  throw new PackvaultError(
    "conflict",
    "the data is stored, but other runs kept rewriting the derived files",
    {
      remedy: "The next run finishes them.",
      retryable: true,
    },
  );
}

/** Returns a write for each derived file whose stored content differs from what `state` calls for. */
async function staleFiles(store: Store, state: State, published: Published | undefined): Promise<Write[]> {
  const before = published && derivedPieces(published.state);
  const writes = await mapParallel([...derivedFiles(state)], 8, async ([key, data]): Promise<Write[]> => {
    const old = before?.get(key);
    const isSame = old && isSameContent(old, data);
    if (isSame && !alwaysCompared.includes(key)) return [];
    // A file that has to change is not downloaded. `shallow` is, since an empty one may be absent.
    if (old && !isSame && key !== "shallow") {
      const presumed = published?.hasLikelyVersion ? store.likelyVersion?.(old()) : undefined;
      const version = presumed ?? (await store.stat(key))?.version;
      return [{ key, data, version, isPresumed: presumed !== undefined }];
    }
    const found = await store.readVersioned(key);
    return isCurrent(key, found?.data, data) ? [] : [{ key, data, version: found?.version }];
  });
  return writes.flat();
}

/** Makes the conditional writes. Returns false if another run changed one of the files first. */
async function writeAll(store: Store, writes: Write[]): Promise<boolean> {
  const written = await mapParallel(writes, 8, ({ key, data, version }) =>
    version === undefined ? store.create(key, data) : store.replace(key, data, version),
  );
  return written.every(Boolean);
}
